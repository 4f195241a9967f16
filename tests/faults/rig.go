package main

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/internal/sample/issuer"
)

const (
	gateways  = 3
	pollEvery = 25 * time.Millisecond
	// patience is how long anything may take. It is far more than a healthy
	// machine needs, since no verdict is about speed.
	patience = 90 * time.Second
	// strain is a wait that suggests that the machine cannot carry the load.
	strain = 5 * time.Second
)

// setup describes a rig.
type setup struct {
	dir, binary string
	seed        uint64
	staleness   time.Duration
	layout      layout
	// skewed is whether the binary lets its clock be set.
	skewed bool
	// yielding thins the load out during a long wait, for a machine that has other work.
	yielding bool
	// unshared gives each gateway an index of its own, which breaks the guarantee.
	unshared bool
}

// rig is the gateways, all that they depend on, and the load.
type rig struct {
	setup
	ctx      context.Context
	random   *rand.Rand
	ledger   ledger
	load     *load
	strained atomic.Bool

	nodes                      []*node
	redis                      redisGroup
	server                     *fhirServer
	issuer                     *issuer.Issuer
	sink                       auditSink
	issuerService, sinkService service
	tokens                     atomic.Pointer[tokens]
	newcomers                  atomic.Int64 // the people who opted out with no record on the server
}

type tokens struct{ reader, recorder string }

// startRig returns once the load is being served. The caller stops the rig even after an error.
func startRig(ctx context.Context, s setup) (r *rig, err error) {
	r = &rig{setup: s, ctx: ctx, random: rand.New(rand.NewPCG(s.seed, 0)), server: newFHIRServer()}
	r.ledger.acknowledged = map[person]time.Time{}
	for _, s := range r.services() {
		if s.address, err = freeAddress(); err != nil {
			return r, err
		}
	}
	if r.issuer, err = issuer.New(r.issuerService.url()); err != nil {
		return r, err
	}
	r.issuerService.handler, r.sinkService.handler = r.issuer, &r.sink
	r.issueTokens(0)

	r.server.skew.Store(int64(-time.Hour))
	for p := range person(bystanders + ahead) {
		if err := r.enrol(p); err != nil {
			return r, err
		}
	}
	r.server.skew.Store(0)
	for _, s := range r.services() {
		if err := s.start(); err != nil {
			return r, err
		}
	}

	var store *redisGroup
	if !s.unshared {
		store = &r.redis
		if err := store.start(s.dir, s.layout); err != nil {
			return r, err
		}
	}
	for range gateways {
		if err := r.addNode(store); err != nil {
			return r, err
		}
	}
	for _, n := range r.nodes {
		if err := n.Await(n.ready); err != nil {
			return r, err
		}
	}
	r.load = r.startLoad()
	return r, r.heal()
}

func (r *rig) services() []*service {
	return []*service{&r.server.service, &r.issuerService, &r.sinkService}
}

// enrol writes a person's records straight to the FHIR server.
func (r *rig) enrol(p person) error {
	for _, resource := range p.resources() {
		if err := r.server.store.Put([]byte(resource)); err != nil {
			return err
		}
	}
	return nil
}

// issueTokens gives the load new tokens, from an issuer whose clock is off by offset.
func (r *rig) issueTokens(offset time.Duration) {
	now := time.Now().Add(offset)
	token := func(roles ...string) string {
		return r.issuer.Token(map[string]any{
			"sub": roles[0], "aud": publicURL, "roles": roles,
			"iat": now.Unix(), "nbf": now.Unix(), "exp": now.Add(2 * maxDuration).Unix(),
		})
	}
	r.tokens.Store(&tokens{token("Reader"), token("ConsentRecorder")})
}

// await reports whether a condition came to hold within a limit.
func (r *rig) await(limit time.Duration, condition func() bool) bool {
	defer r.strained.Store(false)
	for began := time.Now(); !condition(); {
		waited := time.Since(began)
		if waited > limit || !pause(r.ctx, min(pollEvery+waited/20, 10*pollEvery)) {
			return false
		}
		if r.yielding && waited > strain {
			r.strained.Store(true)
		}
	}
	return true
}

func (r *rig) stop() {
	if r.load != nil {
		r.load.end()
	}
	for _, n := range r.nodes {
		n.stop()
	}
	r.redis.stop()
	for _, s := range r.services() {
		s.stop()
	}
}
