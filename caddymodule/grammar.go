package caddymodule

import (
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/dustin/go-humanize"
)

// A parser reads the rest of a line whose first word the Dispenser is at. Its
// errors never quote a value that could be a secret.
type parser func(*caddyfile.Dispenser) error

type grammar map[string]parser

// block reads the block that follows, if there is one.
func (g grammar) block(d *caddyfile.Dispenser) error {
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		parse, ok := g[d.Val()]
		if !ok {
			return d.Errf("%q is none of %s", d.Val(), strings.Join(slices.Sorted(maps.Keys(g)), ", "))
		}
		if err := parse(d); err != nil {
			return err
		}
	}
	return nil
}

// block reads a block that has nothing before its brace.
func block(g grammar) parser {
	return func(d *caddyfile.Dispenser) error {
		if name := d.Val(); d.NextArg() {
			return d.Errf("%s takes a block, and no value", name)
		}
		return g.block(d)
	}
}

func flag(to *bool) parser {
	return func(d *caddyfile.Dispenser) error {
		if name := d.Val(); d.NextArg() {
			return d.Errf("%s takes no value; leave it out to turn it off", name)
		}
		*to = true
		return nil
	}
}

// twice is for a second value, which would replace the first in silence.
func twice(d *caddyfile.Dispenser, what string) error { return d.Errf("%s is given twice", what) }

func word(to *string) parser {
	return func(d *caddyfile.Dispenser) error {
		if *to != "" {
			return twice(d, d.Val())
		}
		if name := d.Val(); !d.AllArgs(to) || *to == "" {
			return d.Errf("%s takes one value", name)
		}
		return nil
	}
}

func words(to *[]string) parser {
	return func(d *caddyfile.Dispenser) error {
		name, args := d.Val(), d.RemainingArgs()
		if len(args) == 0 {
			return d.Errf("%s takes one or more values", name)
		}
		*to = append(*to, args...)
		return nil
	}
}

func pair(to *map[string]string) parser {
	return func(d *caddyfile.Dispenser) error {
		name, key, value := d.Val(), "", ""
		if !d.AllArgs(&key, &value) {
			return d.Errf("%s takes two values", name)
		}
		if _, given := (*to)[key]; given {
			return twice(d, name+" "+key)
		}
		if *to == nil {
			*to = map[string]string{}
		}
		(*to)[key] = value
		return nil
	}
}

func positive[T ~int | ~int64](to *T, example string, read func(string) (int64, error)) parser {
	return func(d *caddyfile.Dispenser) error {
		name, text := d.Val(), ""
		if *to != 0 {
			return twice(d, name)
		}
		if err := word(&text)(d); err != nil {
			return err
		}
		n, err := read(text)
		if err != nil || n <= 0 {
			return d.Errf("%s takes %s, not %q", name, example, text)
		}
		*to = T(n)
		return nil
	}
}

func duration(to *caddy.Duration) parser {
	return positive(to, "a duration such as 5s", func(text string) (int64, error) {
		d, err := caddy.ParseDuration(text)
		return int64(d), err
	})
}

func size(to *int64) parser {
	return positive(to, "a size such as 64MiB", func(text string) (int64, error) {
		n, err := humanize.ParseBytes(text)
		return int64(min(n, math.MaxInt64)), err
	})
}

func count(to *int) parser {
	return positive(to, "a whole number above zero", func(text string) (int64, error) { return strconv.ParseInt(text, 10, 32) })
}
