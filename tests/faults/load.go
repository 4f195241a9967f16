package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidwall/gjson"
)

const (
	readEvery   = 70 * time.Millisecond
	optOutEvery = 300 * time.Millisecond
	maxReads    = 12 // under way on one gateway, so that one that hangs starves no other
	maxOptOuts  = 16 // not yet acknowledged
)

type request struct{ method, path, body string }

func (r request) String() string { return r.method + " " + r.path }

type answer struct {
	id     int64
	began  time.Time
	status int // 0 if no whole answer came
	body   []byte
}

// failure names what went wrong, as "503 index-stale".
func (a answer) failure() string {
	if a.status == 0 {
		return "no answer"
	}
	issue := gjson.GetBytes(a.body, "issue.0")
	if !issue.Exists() {
		issue = gjson.GetBytes(a.body, "entry.0.resource.issue.0")
	}
	return fmt.Sprint(a.status, " ", cmp.Or(issue.Get("details.coding.0.code").Str, issue.Get("code").Str))
}

// load is the callers: readers, and people who opt out.
type load struct {
	*rig
	client   *http.Client
	requests atomic.Int64
	next     atomic.Int64 // the person whose turn it is to opt out
	waiting  sync.Map     // the people whose opt-out is not acknowledged yet
	stop     context.CancelFunc
	running  sync.WaitGroup
}

func (r *rig) startLoad() *load {
	ctx, stop := context.WithCancel(r.ctx)
	l := &load{rig: r, stop: stop, client: &http.Client{Timeout: 20 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: maxReads}}}
	l.next.Store(bystanders)
	l.running.Go(func() { l.readers(ctx, rand.New(rand.NewPCG(r.seed, 1))) })
	l.running.Go(func() { l.optOuts(ctx) })
	return l
}

func (l *load) end() {
	l.stop()
	l.running.Wait()
	l.client.CloseIdleConnections()
}

// send checks whatever comes back against the ledger.
func (l *load) send(ctx context.Context, n *node, r request) answer {
	a := answer{id: l.requests.Add(1)}
	req, err := http.NewRequestWithContext(ctx, r.method, "http://"+n.address+r.path, strings.NewReader(r.body))
	if err != nil {
		return a
	}
	token := l.tokens.Load().recorder
	if r.method == http.MethodGet {
		token = l.tokens.Load().reader
	}
	req.Header = http.Header{
		"Authorization": {"Bearer " + token}, "Content-Type": {fhirJSON}, "Sendingorganization": {"Fault checker"},
		"X-Request-Id": {requestPrefix + strconv.FormatInt(a.id, 10)},
	}
	a.began = time.Now()
	res, err := l.client.Do(req)
	if err != nil {
		return a
	}
	defer res.Body.Close()
	if a.body, err = io.ReadAll(res.Body); err == nil {
		a.status = res.StatusCode
	}
	l.ledger.release(peopleIn(a.body), a.began, fmt.Sprintf("%.90s on gateway %d", r, n.number))
	return a
}

// A query asks for data of one person, and a search for a bystander's as well.
type query struct {
	path      string
	about     person
	bystander int // how many of the bystander's resources it finds
}

func newQuery(random *rand.Rand, p person) query {
	other := (p + 1 + person(random.IntN(bystanders-1))) % bystanders
	ids := func(kinds ...string) string {
		var list []string
		for _, kind := range kinds {
			list = append(list, p.id(kind), other.id(kind))
		}
		return strings.Join(list, ",")
	}
	switch random.IntN(6) {
	case 0:
		return query{"/fhir/Patient/" + p.id("patient"), p, 0}
	case 1:
		return query{"/fhir/Observation/" + p.id("pulse"), p, 0}
	case 2:
		return query{"/fhir/Observation/" + p.id("linkedpulse"), p, 0}
	case 3:
		return query{"/fhir/Observation?patient=" + ids("patient"), p, 1}
	case 4:
		return query{"/fhir/Observation?_include=Observation:patient&_id=" + ids("linkedpulse"), p, 2}
	}
	return query{"/fhir/Observation?_count=1&_id=" + ids("pulse", "linkedpulse"), p, 2}
}

// ask runs a query, and reads each further page from the next gateway.
func (l *load) ask(ctx context.Context, n *node, q query) event {
	first := l.send(ctx, n, request{method: http.MethodGet, path: q.path})
	a, people := first, peopleIn(first.body)
	for page := 1; a.status == http.StatusOK; page++ {
		next := nextLink(gjson.ParseBytes(a.body))
		if next == "" {
			break
		}
		a = l.send(ctx, l.nodes[(n.number+page)%len(l.nodes)], request{method: http.MethodGet, path: strings.TrimPrefix(next, publicURL)})
		people = append(people, peopleIn(a.body)...)
	}
	e := event{id: first.id, node: n.number, began: first.began}
	want := q.bystander
	if q.about < bystanders {
		want = max(2*want, 1)
	}
	got := len(slices.DeleteFunc(slices.Clone(people), func(p person) bool { return p >= bystanders }))
	switch decided := a.status == http.StatusOK || a.status == http.StatusForbidden && q.bystander == 0; {
	case ctx.Err() != nil:
		return e
	case !decided:
		e.failure = a.failure()
	case got < want:
		l.ledger.find(needless, "%s on gateway %d gave %d of %d resources, with status %d", q.path, n.number, got, want, a.status)
	default:
		e.released, e.paged = want > 0, a.id != first.id
		e.withheld = l.ledger.optedOutBefore(q.about, first.began) && !slices.Contains(people, q.about)
	}
	l.ledger.record(e)
	return e
}

// try starts a query, unless the gateway has its fill of them.
func (l *load) try(ctx context.Context, n *node, q query) {
	if n.reads.Add(1) > maxReads {
		n.reads.Add(-1)
		return
	}
	l.running.Go(func() {
		defer n.reads.Add(-1)
		l.ask(ctx, n, q)
	})
}

// readers ask mostly about those who have just opted out, whom a fault is
// likeliest to lose, and about the next to do so, to fill any cache.
func (l *load) readers(ctx context.Context, random *rand.Rand) {
	for turn := 0; l.pace(ctx, readEvery); turn++ {
		p, out := person(random.IntN(bystanders)), l.ledger.optedOut()
		switch choice := random.IntN(8); {
		case choice == 0 || len(out) == 0:
		case choice < 3:
			p = person(l.next.Load())
		case choice == 3:
			p = out[random.IntN(len(out))]
		default:
			p = out[len(out)-1-random.IntN(min(len(out), 4))]
		}
		l.try(ctx, l.nodes[turn%len(l.nodes)], newQuery(random, p))
	}
}

func (l *load) optOuts(ctx context.Context) {
	slots := make(chan struct{}, maxOptOuts)
	for l.pace(ctx, optOutEvery) {
		select {
		case slots <- struct{}{}:
		default:
			continue
		}
		p := person(l.next.Add(1) - 1)
		if err := l.enrol(p + ahead); err != nil {
			panic(err) // the resources are this program's own
		}
		l.waiting.Store(p, true)
		l.running.Go(func() {
			l.insist(ctx, p)
			l.waiting.Delete(p)
			<-slots
		})
	}
}

// insist sends an opt-out to one gateway after another until it is
// acknowledged, and then at once asks every gateway for the person's data.
func (l *load) insist(ctx context.Context, p person) {
	for turn := int(p); !l.submit(ctx, l.nodes[turn%len(l.nodes)], p.optOut(), func() { l.ledger.acknowledge(p) }); turn++ {
		if !l.pace(ctx, optOutEvery*2) {
			return
		}
	}
	l.probe(ctx, p)
}

func (l *load) probe(ctx context.Context, p person) {
	random := rand.New(rand.NewPCG(l.seed, uint64(l.requests.Load())))
	for _, n := range l.nodes {
		l.try(ctx, n, newQuery(random, p))
	}
}

// submit sends an opt-out once, and reports whether it was acknowledged.
func (l *load) submit(ctx context.Context, n *node, r request, acknowledged func()) bool {
	a := l.send(ctx, n, r)
	e := event{id: a.id, node: n.number, began: a.began, acknowledged: a.status/100 == 2}
	if e.acknowledged && r.path == "/optout" {
		entry := gjson.GetBytes(a.body, "entry.0.resource")
		e.acknowledged = entry.Get("resourceType").Str == "Consent" || entry.Get("issue.0.code").Str == "conflict"
	}
	if e.acknowledged {
		acknowledged()
	} else {
		e.failure = "opt-out " + a.failure()
	}
	if ctx.Err() == nil {
		l.ledger.record(e)
	}
	return e.acknowledged
}

func (l *load) pace(ctx context.Context, d time.Duration) bool {
	if l.strained.Load() {
		d *= 5
	}
	return pause(ctx, d)
}

// pause reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
