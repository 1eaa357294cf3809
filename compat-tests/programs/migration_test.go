package programs

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"chainfire/compat-tests/harness"
)

// Three members go from etcd to Chainfire, back, and forward again, one at a time, and the migration
// is finalized. The controller manager exits if it cannot renew its lease for 10 s.
func TestKubernetesDuringMigration(t *testing.T) {
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("only Chainfire migrates")
	}
	for _, release := range harness.SharableReleases {
		t.Run(release, func(t *testing.T) {
			etcd := harness.EtcdRelease(t, release)
			store := etcd.StartWithTLS(t, 3)
			k := StartKubernetes(t, store, "--etcd-compaction-interval=5s")
			work, writer := kubernetesWork(t, k), startWriter(t, k.API)
			work("etcd")

			convertAll := func(round string, convert func(*harness.Member)) {
				for _, m := range store.Members {
					store.MakeLeader(m) // The worst case: every step needs a new leader.
					convert(m)
					writer.awaitMore()
				}
				work(round)
			}
			convertAll("forward", (*harness.Member).Swap)
			convertAll("back", func(m *harness.Member) { m.RollBack(etcd) })
			convertAll("forward-again", (*harness.Member).Swap)
			harness.Check(t, store.Finalize(store.Members[0]))
			work("finalized")

			writer.finish()
			expectRunning(t, k.APIServer, k.ControllerManager)
		})
	}
}

// writer creates config maps through the API server. It sends several at a time, since a write
// that etcd loses in a change of leader takes 7 s to fail, while others succeed.
type writer struct {
	t    *testing.T
	api  API
	stop func()
	sent atomic.Int64

	mu           sync.Mutex
	acknowledged []string
	latest       time.Time
	longestPause time.Duration
}

const publicConfigMaps = "/api/v1/namespaces/kube-public/configmaps"

func startWriter(t *testing.T, api API) *writer {
	w := &writer{t: t, api: api, latest: time.Now()}
	w.stop = harness.Repeat(t, 200*time.Millisecond, w.write, w.write, w.write, w.write)
	return w
}

func (w *writer) write(context.Context) {
	name, start := fmt.Sprint("write-", w.sent.Add(1)), time.Now()
	_, err := w.api.Do(http.MethodPost, publicConfigMaps, fmt.Sprintf(`{"metadata": {"name": %q}}`, name))
	if err != nil {
		w.t.Logf("%s failed after %v: %.200v", name, time.Since(start).Round(time.Millisecond), err)
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.acknowledged = append(w.acknowledged, name)
	w.longestPause, w.latest = max(w.longestPause, time.Since(w.latest)), time.Now()
}

func (w *writer) count() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.acknowledged)
}

func (w *writer) awaitMore() {
	target := w.count() + 20
	harness.Eventually(w.t, "more writes", func() error {
		if missing := target - w.count(); missing > 0 {
			return fmt.Errorf("%d are missing", missing)
		}
		return nil
	})
}

// finish checks that no acknowledged write is lost, and logs the longest pause.
func (w *writer) finish() {
	w.awaitMore()
	w.stop()
	objects, err := list(w.api, publicConfigMaps)
	harness.Check(w.t, err)
	stored := map[string]bool{}
	for _, o := range objects {
		stored[o.Metadata.Name] = true
	}
	for _, name := range w.acknowledged {
		if !stored[name] {
			w.t.Errorf("%s was acknowledged, and is lost", name)
		}
	}
	w.t.Logf("%d writes, with a longest pause of %v", len(w.acknowledged), w.longestPause.Round(time.Millisecond))
}
