package programs

import (
	"fmt"
	"net/http"
	"testing"

	"chainfire/compat-tests/harness"
)

func startStore(t *testing.T) *harness.Cluster { return harness.StartWithTLS(t, 3) }

// acrossLeaderKills runs work on the whole cluster, then right after the leader
// is killed, and again after that member has returned and the next leader is
// killed. A round's name is a valid DNS label.
func acrossLeaderKills(t *testing.T, store *harness.Cluster, work func(round string), programs ...*harness.Process) {
	t.Helper()
	work("healthy")
	for _, round := range []string{"first-kill", "second-kill"} {
		old := store.Leader()
		old.Kill()
		work(round)
		old.Start()
	}
	expectRunning(t, programs...)
}

func expectRunning(t *testing.T, programs ...*harness.Process) {
	t.Helper()
	for _, p := range programs {
		if p.Exited() {
			t.Errorf("a program has ended:\n%s", p.Tail(logTailLines))
		}
	}
}

// put writes through a member that is up, once there is a leader.
func put(t *testing.T, store *harness.Cluster, key, value string) {
	t.Helper()
	leader(store).MustPut(key, value)
}

func leader(store *harness.Cluster) *harness.Member {
	var running []*harness.Member
	for _, m := range store.Members {
		if !m.Exited() {
			running = append(running, m)
		}
	}
	return store.LeaderAmong(running)
}

// send repeats a request until it succeeds, as a program's users would during
// an election. An attempt that failed may have had its effect, so a status that
// says so counts as success.
func send(t *testing.T, api API, method, path, body string, alreadyDone ...int) {
	t.Helper()
	harness.Eventually(t, method+" "+path, func() error {
		_, err := api.Do(method, path, body)
		for _, code := range alreadyDone {
			if HasStatus(err, code) {
				return nil
			}
		}
		return err
	})
}

func expect(t *testing.T, api API, path, want string) {
	t.Helper()
	harness.Eventually(t, "GET "+path, func() error { return api.Expect(path, want) })
}

func expectNotFound(t *testing.T, api API, path string) {
	t.Helper()
	harness.Eventually(t, path+" to be gone", func() error {
		if body, err := api.Do(http.MethodGet, path, ""); !HasStatus(err, http.StatusNotFound) {
			return fmt.Errorf("got %.200q and error %v", body, err)
		}
		return nil
	})
}

// expectKeys shows that a program does keep its state in the cluster.
func expectKeys(t *testing.T, store *harness.Cluster, prefix string) {
	t.Helper()
	if leader(store).MustRange(harness.Prefix(prefix)).Count == 0 {
		t.Errorf("no key starts with %s", prefix)
	}
}
