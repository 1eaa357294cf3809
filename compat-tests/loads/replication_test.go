package loads

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// bulkFlags keep a busy machine from causing elections.
var bulkFlags = []string{"--election-timeout=3000"}

func snapshotsSent(m *harness.Member) int { return strings.Count(m.Output(), "sent database snapshot") }

// overwrite puts that many values of 256 KiB, on 16 keys.
func (t *trial) overwrite(m *harness.Member, mebibytes int) {
	t.Helper()
	value := harness.RandomValue(0, mib/4)
	harness.Concurrently(t, 8, 4*mebibytes, func(i int) error {
		return harness.ErrorOf(m.Put(t.Context(), &pb.PutRequest{Key: key("large/", i%16), Value: value}))
	})
}

// wantSentOnce fails if the work makes the leader send the follower much more than that many MiB,
// or more than that many snapshots.
func (t *trial) wantSentOnce(leader, follower *harness.Member, mebibytes, snapshots int, work func()) {
	t.Helper()
	sent := func() float64 {
		series := fmt.Sprintf(`etcd_network_peer_sent_bytes_total{To="%x"}`, follower.ID)
		return harness.Scrape(t, leader.ClientURL())[series] / mib
	}
	before := sent()
	work()
	got := sent() - before
	t.Logf("%.0f MiB were sent to a follower that lacked %d", got, mebibytes)
	if t.isChainfire && (got > 1.1*float64(mebibytes) || snapshotsSent(leader) > snapshots) {
		t.Errorf("the follower should have been sent each write once, and at most %d snapshots", snapshots)
	}
}

func TestFollowerThatIsFarBehindInTheLog(t *testing.T) {
	run(t, func(t *trial) {
		c := t.start(3, append(bulkFlags, "--max-wals=1")...)
		leader, behind := c.Leader(), size(48, 200)
		follower := c.Others(leader)[0]
		follower.Kill()
		t.overwrite(leader, behind)
		snapshots := 0
		if behind > 256 {
			snapshots = 1 // Chainfire keeps no more log than that for a follower that is disconnected.
		}
		t.measure(func() {
			t.wantSentOnce(leader, follower, behind, snapshots, func() {
				follower.Start()
				t.awaitApplied(c)
			})
		})
		c.AwaitEqualHashes()
	})
}

// The follower needs a snapshot, and the log grows by 20 MB a second while that travels.
func TestFollowerReturnsUnderSteadyWrites(t *testing.T) {
	run(t, func(t *trial) {
		c := t.start(3, append(bulkFlags, "--snapshot-count=10", "--snapshot-catchup-entries=10", "--max-wals=1")...)
		leader := c.Leader()
		follower := c.Others(leader)[0]
		follower.Kill()
		t.fill(leader, "k/", size(400, 25_000), 40_000)

		value := harness.RandomValue(0, choose(5_000, 100_000))
		var written atomic.Int64
		write := func(ctx context.Context) {
			resp, err := leader.Put(ctx, &pb.PutRequest{Key: []byte("hot"), Value: value})
			if err == nil && written.Add(1)%1000 == 0 {
				_, _ = leader.Compact(ctx, &pb.CompactionRequest{Revision: resp.Header.Revision}) // It only saves space.
			}
		}
		stop := harness.Repeat(t, 20*time.Millisecond, write, write, write, write)
		// etcd trims its log only every hundred entries.
		harness.Eventually(t, "the log to move on", func() error {
			if n := written.Load(); n < 250 {
				return fmt.Errorf("%d writes", n)
			}
			return nil
		})
		t.measure(func() {
			follower.Launch()
			began := time.Now()
			for !strings.Contains(follower.Output(), "ready to serve client requests") {
				if snapshotsSent(leader) > 2 || time.Since(began) > 4*time.Minute {
					t.Fatalf("the follower does not serve, after %d snapshots", snapshotsSent(leader))
				}
				time.Sleep(100 * time.Millisecond)
			}
			t.Logf("it served after %v and %d writes", time.Since(began), written.Load())
			stop()
			t.awaitApplied(c)
		})
		if t.isChainfire && snapshotsSent(leader) != 1 {
			t.Errorf("it was sent %d snapshots, want 1", snapshotsSent(leader))
		}
		c.AwaitEqualHashes()
	})
}

func TestLargePutsThroughAFollower(t *testing.T) {
	run(t, func(t *trial) {
		c := t.start(3, append(bulkFlags, "--election-timeout=10000")...)
		follower, puts := c.Others(c.Leader())[0], size(64, 160)
		value, neighbour := harness.RandomValue(0, 1_500_000), harness.Dial(t, follower.ClientAddr)
		stop := harness.Repeat(t, 10*time.Millisecond, func(ctx context.Context) {
			if _, err := neighbour.Put(ctx, &pb.PutRequest{Key: []byte("small")}); err != nil && ctx.Err() == nil {
				t.Errorf("another client's put failed: %v", err)
			}
		})
		defer stop()
		t.measure(func() {
			harness.Concurrently(t, min(puts, 160), puts, func(i int) error {
				return harness.ErrorOf(follower.Put(t.Context(), &pb.PutRequest{Key: key("large/", i), Value: value}))
			})
		})
	})
}

// Every read makes the leader send a round of heartbeats, which the follower goes on answering.
func TestFollowerWhoseLogHangs(t *testing.T) {
	run(t, func(t *trial) {
		c := t.start(3, bulkFlags...)
		leader, behind := c.Leader(), size(48, 200)
		follower := c.Others(leader)[0]
		segments, err := filepath.Glob(filepath.Join(follower.DataDir, "member", "wal", "0*"))
		harness.Check(t, err)
		strace := harness.Spawn(t, harness.Binary("strace").Command("-f", "-p", fmt.Sprint(follower.Pid()), "-P", segments[len(segments)-1],
			"-e", "trace=fdatasync", "-e", "inject=fdatasync:delay_enter=300s"))
		harness.Eventually(t, "the follower's sync to hang", func() error {
			leader.MustPut("k", "v")
			if !strings.Contains(strace.Output(), "fdatasync(") {
				return fmt.Errorf("strace says %q", strace.Output())
			}
			return nil
		})

		received := func() float64 {
			series := fmt.Sprintf(`etcd_network_peer_received_bytes_total{From="%x"}`, leader.ID)
			return harness.Scrape(t, follower.ClientURL())[series] / mib
		}
		t.measure(func() {
			t.wantSentOnce(leader, follower, behind, 0, func() {
				t.overwrite(leader, behind)
				harness.Concurrently(t, 4, size(1_000, 20_000), func(int) error {
					return harness.ErrorOf(leader.Range(t.Context(), &pb.RangeRequest{Key: []byte("k")}))
				})
				if got := received(); t.isChainfire && got > 36 {
					t.Errorf("the follower was sent %.0f MiB that it could not write", got)
				}
				strace.Signal(syscall.SIGTERM)
				t.awaitApplied(c)
			})
		})
		c.AwaitEqualHashes()
	})
}

// A follower on an overcommitted machine runs only now and then, while small writes go on.
func TestFollowerThatKeepsPausing(t *testing.T) {
	run(t, func(t *trial) {
		c := t.start(3, bulkFlags...)
		leader, value := c.Leader(), harness.RandomValue(0, 4096)
		follower, rounds, puts := c.Others(leader)[0], size(3, 10), choose(512, 4096)
		t.measure(func() {
			t.wantSentOnce(leader, follower, rounds*puts*len(value)/mib, 0, func() {
				for range rounds {
					follower.Pause()
					harness.Concurrently(t, 64, puts, func(i int) error {
						return harness.ErrorOf(leader.Put(t.Context(), &pb.PutRequest{Key: key("k/", i), Value: value}))
					})
					follower.Resume()
					t.awaitApplied(c)
				}
			})
		})
		c.AwaitEqualHashes()
	})
}
