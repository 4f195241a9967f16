package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/tidwall/gjson"
)

// export measures the memory that filtering a download adds.
func (b *bench) export(ctx context.Context) error {
	// A new process, since the other rows leave memory behind that it could use.
	n, err := b.startGateway(ctx, b.server.base, b.redis, "")
	if err != nil {
		return err
	}
	defer n.Kill()
	before, err := n.memory("VmRSS")
	if err != nil {
		return err
	}
	header, _, err := b.get(ctx, n.origin+"/fhir/$export", http.StatusAccepted, io.Discard)
	if err != nil {
		return err
	}
	var manifest bytes.Buffer
	if _, _, err := b.get(ctx, header.Get("Content-Location"), http.StatusOK, &manifest); err != nil {
		return err
	}

	start := time.Now()
	file, w := io.Pipe()
	defer file.Close()
	go func() {
		_, _, err := b.get(ctx, gjson.GetBytes(manifest.Bytes(), "output.0.url").Str, http.StatusOK, w)
		w.CloseWithError(err)
	}()
	lines, released, leaked := bufio.NewScanner(file), 0, 0
	for ; lines.Scan(); released++ {
		if bytes.Contains(lines.Bytes(), []byte(withheldMark)) {
			leaked++
		}
	}
	if err := lines.Err(); err != nil {
		return err
	}
	seconds, size := time.Since(start).Seconds(), uint64(b.server.repeats*len(b.server.block))
	if want := b.server.repeats * blockLines * 9 / 10; released != want || leaked > 0 {
		return fmt.Errorf("the export has %d lines, %d of them withheld ones, and should have %d", released, leaked, want)
	}
	peak, err := n.memory("VmHWM")
	if err != nil {
		return err
	}
	fmt.Println("| Row | Size | Filtered at | Resident before | Peak | Added |\n| --- | --- | --- | --- | --- | --- |")
	fmt.Printf("| `export` | %s | %s/s | %s | %s | %s |\n", humanize.IBytes(size), humanize.IBytes(uint64(float64(size)/seconds)),
		humanize.IBytes(before), humanize.IBytes(peak), humanize.IBytes(max(peak, before)-before))
	return nil
}
