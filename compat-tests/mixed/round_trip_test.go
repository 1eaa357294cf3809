package mixed

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"chainfire/compat-tests/harness"
)

func TestThereAndBackAndThereAgain(t *testing.T) {
	forEachRelease(t, func(t *testing.T, minor string) {
		c := startWithAuth(t, minor, 3, "--heartbeat-interval=100", "--strict-reconfig-check")
		writersEach, interval, writesPerStep := 1, 50*time.Millisecond, 20
		if *full {
			writersEach, interval, writesPerStep = 4, 10*time.Millisecond, 200
		}
		keepLeaseAlive(c)
		watchers := watchOnEachMember(c)
		client := c.clientOf("root", c.ClientURLs()...)
		ledger := harness.NewLedger(t)
		stopWriting := ledger.Write(c.Members, writersEach, interval)

		// The leader moves first in one round, and last in the next.
		moveAll := func(leaderFirst bool, move func(*harness.Member)) {
			leader := c.Leader()
			order := append(c.Others(leader), leader)
			if leaderFirst {
				order[0], order[2] = order[2], order[0]
			}
			for _, m := range order {
				ledger.AwaitMore(writesPerStep)
				move(m)
				harness.Eventually(t, "etcd's client to log in again", func() error {
					ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
					defer cancel()
					return harness.ErrorOf(client.Get(ctx, "leased"))
				})
			}
			revision := watchers.awaitRevision(c.Leader().MustStatus().Header.Revision)
			must(c.Leader().Compact(t.Context(), &pb.CompactionRequest{Revision: revision}))
		}
		moveAll(false, (*harness.Member).Swap)
		moveAll(true, func(m *harness.Member) { m.RollBack(c.etcd) })
		moveAll(true, (*harness.Member).Swap)
		harness.Check(t, c.Finalize(c.Members[0]))
		ledger.AwaitMore(writesPerStep)
		stopWriting()

		ledger.Verify(c.Cluster)
		watchers.awaitRevision(c.Leader().MustStatus().Header.Revision)
		for _, m := range c.Members {
			if valueOf(m, "leased") == "" {
				t.Errorf("the lease has ended on %s", m.Name)
			}
		}
		pause := ledger.LongestPause()
		t.Logf("the longest pause in writes was %v", pause.Round(time.Millisecond))
		if *full && pause >= 3*time.Second {
			t.Errorf("writes paused for %v", pause)
		}
	})
}

// keepLeaseAlive attaches the key "leased" to a lease, which it renews through every member.
func keepLeaseAlive(c *cluster) {
	lease := must(c.Leader().LeaseGrant(c.t.Context(), &pb.LeaseGrantRequest{TTL: 5})).ID
	must(c.Leader().Put(c.t.Context(), &pb.PutRequest{Key: []byte("leased"), Value: []byte("v"), Lease: lease}))
	for _, m := range c.Members {
		harness.Repeat(c.t, 200*time.Millisecond, func(ctx context.Context) {
			ctx, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()
			if renewed, err := m.KeepAliveOnce(ctx, lease); err == nil && renewed.TTL <= 0 {
				c.t.Errorf("%s says that the lease has ended", m.Name)
			}
		})
	}
}

// watchers has one watcher on each member, which resumes whenever its stream ends.
type watchers struct {
	t *testing.T
	// reached is the last revision that each has seen.
	reached map[string]*atomic.Int64
}

// Each write of a ledger changes one key under "churn/", so a watcher must see every revision.
func watchOnEachMember(c *cluster) watchers {
	w := watchers{c.t, map[string]*atomic.Int64{}}
	for _, m := range c.Members {
		reached, churn := new(atomic.Int64), harness.Prefix("churn/")
		reached.Store(m.MustRange(churn).Header.Revision)
		w.reached[m.Name] = reached
		harness.Repeat(c.t, 50*time.Millisecond, func(ctx context.Context) {
			// An open stream holds up a stop of etcd for 7 s.
			ctx, cancel := context.WithTimeout(ctx, streamLifetime())
			defer cancel()
			stream, err := m.Watch(ctx)
			if err != nil {
				return
			}
			// Recv reports why a stream broke.
			_ = stream.Send(harness.CreateWatch(&pb.WatchCreateRequest{Key: churn.Key, RangeEnd: churn.RangeEnd, StartRevision: reached.Load() + 1}))
			for response, err := stream.Recv(); err == nil; response, err = stream.Recv() {
				if response.Canceled {
					c.t.Errorf("%s cancelled the watcher: %v", m.Name, response)
				}
				for _, event := range response.Events {
					if previous := reached.Swap(event.Kv.ModRevision); event.Kv.ModRevision != previous+1 {
						c.t.Errorf("%s sent revision %d after %d", m.Name, event.Kv.ModRevision, previous)
					}
				}
			}
		})
	}
	return w
}

func streamLifetime() time.Duration {
	if *full {
		return time.Hour
	}
	return 500 * time.Millisecond
}

func (w watchers) awaitRevision(revision int64) int64 {
	w.t.Helper()
	for name, reached := range w.reached {
		harness.Eventually(w.t, "the watcher on "+name, func() error {
			return expect(reached.Load() >= revision, "it is at revision %d of %d", reached.Load(), revision)
		})
	}
	return revision
}

// clientOf is etcd's own client, which logs in with a password. Its certificate names no user.
func (c *cluster) clientOf(user string, endpoints ...string) *clientv3.Client {
	config := clientv3.Config{Endpoints: endpoints, Username: user, Password: user, TLS: c.Authority.ClientTLS("nobody"), Logger: zap.NewNop()}
	client := must(clientv3.New(config))
	c.t.Cleanup(func() { client.Close() })
	return client
}
