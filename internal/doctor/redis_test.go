package doctor

import (
	"strconv"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/redisurl"
	"github.com/consentgate/consentgate/internal/testrig"
)

func examineRedis(t *testing.T, url string) *Report {
	t.Helper()
	address, err := redisurl.Parse(url)
	if err != nil {
		t.Fatal(err)
	}
	r, client := new(Report), address.Client()
	defer client.Close()
	r.Redis(t.Context(), client)
	return r
}

func TestEachFaultOfARedisIsNamed(t *testing.T) {
	const sound = "--requirepass secret-1 --appendonly yes "
	user := func(rules string) string { return "--user gate on >secret-2 " + rules + " " }
	all := "+" + strings.Join(redisurl.Commands, " +")
	for name, c := range map[string]struct {
		args, login string
		want        []string
	}{
		"sound":            {sound, ":secret-1@", nil},
		"a wrong password": {sound, ":secret-3@", []string{"failure: WRONGPASS"}},
		"as it comes":      {"", "", []string{"warning: saves nothing", "warning: without a password"}},
		"snapshots":        {"--requirepass secret-1 --save 60 1", ":secret-1@", nil},
		"evicting":         {sound + "--maxmemory-policy allkeys-lru", ":secret-1@", []string{"warning: allkeys-lru"}},
		"full":             {sound + "--maxmemory 1", ":secret-1@", []string{"warning: of its maxmemory"}},
		"a replica":        {sound + "--replicaof 127.0.0.1 0", ":secret-1@", []string{"failure: is a replica"}},
		"a Cluster's node": {sound + "--cluster-enabled yes --cluster-port " + strconv.Itoa(testrig.FreePort(t)), ":secret-1@", []string{"failure: part of a Cluster"}},
		"enough rights":    {sound + user("~consentgate:* "+all), "gate:secret-2@", nil},
		"too few rights":   {sound + user("~consentgate:* "+all+" -hset -time"), "gate:secret-2@", []string{"failure: consentgate: time, hset."}},
		"other keys":       {sound + user("~other:* "+all), "gate:secret-2@", []string{"failure: hget, hmget, hset"}},
		"no scripts":       {sound + user("~* +@all -eval"), "gate:secret-2@", []string{"failure: runs no script"}},
		"default left on":  {user("~consentgate:* " + all), "gate:secret-2@", []string{"warning: does not tell this user", "warning: without a password"}},
	} {
		t.Run(name, func(t *testing.T) {
			r := examineRedis(t, "redis://"+c.login+testrig.StartRedis(t, strings.Fields(c.args)...).Addr)
			if wantProblems(t, r, c.want...); strings.Contains(text(r), "secret-") {
				t.Errorf("the report holds a password:\n%s", text(r))
			}
		})
	}
}

func TestEveryCommandOfTheStoreIsAskedAbout(t *testing.T) {
	server := testrig.StartRedis(t, strings.Fields("--user gate on >secret ~other:* +eval +info")...)
	got := text(examineRedis(t, "redis://gate:secret@"+server.Addr))
	for _, command := range redisurl.Commands {
		if command != "eval" && command != "info" && !strings.Contains(got, " "+command+",") && !strings.Contains(got, " "+command+".") {
			t.Errorf("%s is not among the denied:\n%s", command, got)
		}
	}
}

func TestSentinelsLeadToTheMasterAndEveryMasterOfAClusterIsChecked(t *testing.T) {
	for name, c := range map[string]struct {
		start   func(testing.TB) *testrig.RedisGroup
		masters int
	}{"Sentinel": {testrig.StartRedisSentinel, 1}, "Cluster": {testrig.StartRedisCluster, 3}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := examineRedis(t, c.start(t).URL)
			if got := text(r); r.ExitStatus() == 1 || strings.Count(got, "is a master") != c.masters {
				t.Errorf("got\n%s", got)
			}
		})
	}
}
