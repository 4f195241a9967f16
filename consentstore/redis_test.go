package consentstore_test

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/consentstore/storetest"
	"github.com/consentgate/consentgate/internal/redisurl"
	"github.com/consentgate/consentgate/internal/testrig"
)

func suite(t *testing.T, address string) {
	storetest.Run(t, func(t *testing.T) consentstore.Store { return open(t, address) })
}

func deny(patient string) []consentstore.Record {
	return []consentstore.Record{{ID: patient, Terms: "deny", Subject: []string{"Patient/" + patient}}}
}

func indexKey(server *testrig.Redis) any { return server.Do("KEYS", "*:index").([]any)[0] }

func TestRedis(t *testing.T) {
	t.Parallel()
	suite(t, testrig.StartRedis(t).URL+"/3")
}

func TestRedisWithTLSAndTheDocumentedUser(t *testing.T) {
	t.Parallel()
	server := testrig.SecureRedis(t).Start(t)
	suite(t, server.URL)
	wantNoRefusals(t, server)

	for option, cause := range map[string]string{"ca_file": "unknown authority", "cert_file key_file": "", "password": "WRONGPASS"} {
		u, err := url.Parse(server.URL)
		check(t, err)
		options := u.Query()
		for name := range strings.FieldsSeq(option) {
			options.Del(name)
		}
		if u.RawQuery = options.Encode(); option == "password" {
			u.User = url.UserPassword("consentgate", "wrong")
		}
		if _, _, err := open(t, u.String()).Lookup(t.Context(), nil); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("without the %s: %v", option, err)
		}
	}
}

func wantNoRefusals(t *testing.T, servers ...*testrig.Redis) {
	t.Helper()
	for _, server := range servers {
		if log := server.Do("ACL", "LOG").([]any); len(log) > 0 {
			t.Errorf("the documented user lacks a right: %v", log)
		}
	}
}

func TestEveryListedCommandIsNeeded(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	use := func() error {
		store, ctx := open(t, "redis://gateway:x@"+server.Addr), t.Context()
		server.Do("FLUSHALL")
		server.Do("SCRIPT", "FLUSH")
		lease, errLease := store.Lease(ctx, "a", time.Minute)
		_, errMark := store.Mark(ctx, "a", time.Minute)
		_, errLock := store.Lock(ctx, []string{"a"}, "a", time.Minute)
		_, errUnlock := store.Lock(ctx, []string{"a"}, "a", 0)
		return errors.Join(errLease, errMark, errLock, errUnlock, store.Advance(ctx, lease, "here"), store.Put(ctx, deny("1")), store.Each(ctx, func(string) {}))
	}
	for _, missing := range append([]string{"ping"}, redisurl.Commands...) {
		rules := []any{"ACL", "SETUSER", "gateway", "reset", "on", ">x", "~consentgate:*"}
		for _, command := range redisurl.Commands {
			rules = append(rules, "+"+command)
		}
		server.Do(append(rules, "-"+missing)...)
		if err := use(); (err == nil) != (missing == "ping") {
			t.Errorf("without %s: %v", missing, err)
		}
	}
}

func TestRedisNoticesEveryLoss(t *testing.T) {
	t.Parallel()
	// Each saves what it needs, and returns the loss.
	for name, prepare := range map[string]func(*testing.T, *testrig.Redis) func(){
		"flush": func(_ *testing.T, server *testrig.Redis) func() { return func() { server.Do("FLUSHALL") } },
		"eviction": func(t *testing.T, server *testrig.Redis) func() {
			return func() {
				server.Do("CONFIG", "SET", "maxmemory-policy", "allkeys-random", "maxmemory", "1")
				eventually(t, "the index is evicted", func() bool { return server.Do("DBSIZE") == int64(0) })
				server.Do("CONFIG", "SET", "maxmemory", "0")
			}
		},
		"restart from a snapshot": func(_ *testing.T, server *testrig.Redis) func() {
			server.Do("SAVE")
			return func() {
				server.Stop()
				server.Start()
			}
		},
		"DEBUG RELOAD of a snapshot": func(_ *testing.T, server *testrig.Redis) func() {
			server.Do("SAVE")
			return func() { server.Do("DEBUG", "RELOAD", "NOSAVE") }
		},
		"RESTORE of the key": func(_ *testing.T, server *testrig.Redis) func() {
			dump := server.Do("DUMP", indexKey(server))
			return func() { server.Do("RESTORE", indexKey(server), 0, dump, "REPLACE") }
		},
	} {
		t.Run(name, func(t *testing.T) {
			server := testrig.StartRedis(t, "--enable-debug-command", "local")
			writer, reader := open(t, server.URL), open(t, server.URL)
			lease := advance(t, writer)
			lose := prepare(t, server)
			check(t, writer.Put(t.Context(), deny("1")))
			lose()

			// The reader never saw what was lost, and learns of it through the writer.
			for _, store := range []consentstore.Store{writer, reader} {
				if _, status, err := store.Lookup(t.Context(), []string{"Patient/1"}); err != nil || status.Complete {
					t.Errorf("after the loss: %+v, %v", status, err)
				}
			}
			check(t, writer.Put(t.Context(), deny("2")))
			if err := writer.Advance(t.Context(), lease, "further"); !errors.Is(err, consentstore.ErrLost) {
				t.Errorf("a lease from before the loss: %v", err)
			}
			heal(t, writer)
		})
	}
}

func TestAFullRedisRefusesAPutWhole(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	store, optOut := open(t, server.URL), storetest.OptOut(1)
	lease := advance(t, store)
	check(t, store.Put(t.Context(), deny("1")))
	before := server.Do("DUMP", indexKey(server))
	server.Do("CONFIG", "SET", "maxmemory", "1")
	for _, err := range []error{store.Put(t.Context(), []consentstore.Record{optOut}), store.Advance(t.Context(), lease, "further")} {
		if err == nil || !strings.Contains(err.Error(), "OOM") {
			t.Errorf("a write: %v", err)
		}
	}
	if server.Do("DUMP", indexKey(server)) != before {
		t.Error("the index has changed")
	}
	if found, _, err := store.Lookup(t.Context(), []string{"Patient/1", optOut.Named[0]}); err != nil || len(found) != 1 {
		t.Errorf("a look-up: %v, %v", found, err)
	}
}

func TestALookUpGivesUpOnARedisThatDoesNotAnswer(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	store := open(t, server.URL+"?timeout=200ms")
	heal(t, store)
	server.Do("CLIENT", "PAUSE", time.Hour.Milliseconds())
	for _, keys := range [][]string{{"Patient/1"}, {"urn:x|1"}, slices.Repeat([]string{"Patient/1"}, 500)} {
		if _, status, err := store.Lookup(t.Context(), keys); err == nil || status.Complete {
			t.Errorf("%+v, %v", status, err)
		}
	}
	check(t, store.Close())
	if _, _, err := store.Lookup(context.Background(), nil); err == nil {
		t.Error("a closed Store answers")
	}
}

func TestSettingRedisClockBackDoesNotMakeTheIndexYounger(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	store := open(t, server.URL)
	// An index that is ahead of the clock is what a step back leaves.
	advance(t, store)
	server.Do("HINCRBY", indexKey(server), "fresh", 300)
	for began := time.Now(); time.Since(began) < 400*time.Millisecond; time.Sleep(20 * time.Millisecond) {
		_, first, err := store.Lookup(t.Context(), nil)
		check(t, err)
		time.Sleep(20 * time.Millisecond)
		if _, second, _ := store.Lookup(t.Context(), nil); second.Age < first.Age {
			t.Fatalf("the age went from %s to %s", first.Age, second.Age)
		}
	}
}

func TestAPlainOptOutTakesUnder500Bytes(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	store, records := open(t, server.URL), make([]consentstore.Record, 5000)
	for i := range records {
		records[i] = storetest.OptOut(i)
	}
	check(t, store.Put(t.Context(), records))
	if each := server.Do("MEMORY", "USAGE", indexKey(server), "SAMPLES", 0).(int64) / int64(len(records)); each > 480 { // marks take the rest
		t.Errorf("%d bytes", each)
	}
	for _, r := range records[:50] {
		found, _, err := store.Lookup(t.Context(), r.Keys())
		if err != nil || len(found) != len(r.Keys()) {
			t.Fatal(found, err)
		}
	}
}
