package loads

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"chainfire/compat-tests/harness"
)

const leasedPrefix = "leased/"

// grantLeases grants the leases with ids from 1 to count, each with one key.
func (t *trial) grantLeases(m *harness.Member, count, seconds int) {
	t.Helper()
	harness.Concurrently(t, 256, count, func(i int) error {
		id, began := int64(i+1), time.Now()
		if _, err := m.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{ID: id, TTL: int64(seconds)}); err != nil {
			return err
		}
		_, err := m.Put(t.Context(), &pb.PutRequest{Key: key(leasedPrefix, i), Lease: id})
		if harness.SameError(err, rpctypes.ErrGRPCLeaseNotFound) && time.Since(began).Seconds() >= float64(seconds) {
			return nil // On a slow machine, a short lease can expire before it has its key.
		}
		return err
	})
}

func leasedKeys(m *harness.Member) int {
	count := harness.Prefix(leasedPrefix)
	count.CountOnly = true
	return int(m.MustRange(count).Count)
}

// renewAll renews the leases of grantLeases on one stream, and fails if any is gone.
func renewAll(ctx context.Context, m *harness.Member, count int) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := m.LeaseKeepAlive(ctx)
	if err != nil {
		return err
	}
	go func() {
		// Recv reports why a stream broke.
		for id := 1; id <= count && stream.Send(&pb.LeaseKeepAliveRequest{ID: int64(id)}) == nil; id++ {
		}
	}()
	for range count {
		if resp, err := stream.Recv(); err != nil {
			return err
		} else if resp.TTL <= 0 {
			return fmt.Errorf("lease %d is gone", resp.ID)
		}
	}
	return nil
}

// keepSession grants one lease and renews it through every member, until the function that it
// returns is called. That fails the test if the lease is gone, and logs the slowest renewal.
func (t *trial) keepSession(c *harness.Cluster) (end func()) {
	t.Helper()
	// A test shares its machine, and may be starved for a few seconds.
	t.grantLeases(c.Members[0], 1, choose(15, 3))
	var mu sync.Mutex
	var slowest time.Duration
	var jobs []func(context.Context)
	for _, m := range c.Members {
		jobs = append(jobs, func(ctx context.Context) {
			began := time.Now()
			_ = renewAll(ctx, m, 1) // A lease that is lost stays lost.
			mu.Lock()
			defer mu.Unlock()
			slowest = max(slowest, time.Since(began))
		})
	}
	stop := harness.Repeat(t, 200*time.Millisecond, jobs...)
	return func() {
		t.Helper()
		stop()
		harness.Check(t, renewAll(t.Context(), c.Leader(), 1))
		t.Logf("the slowest renewal took %v", slowest)
	}
}

func TestRenewalsDuringSlowTxns(t *testing.T) {
	run(t, func(t *trial) {
		c := t.start(3)
		leader := c.Leader()
		slow := t.slowTxn(leader)
		defer t.keepSession(c)()
		t.measure(func() {
			harness.Eventually(t, "a renewal to overtake the Txns that were committed before it", func() error {
				burst := t.sendTxns(t.Context(), leader, slow, size(20, 60))
				overtook := false
				for !overtook && !burst.isAnswered() {
					committed := leader.MustStatus().RaftIndex
					err := renewAll(t.Context(), c.Others(leader)[0], 1)
					overtook = err == nil && leader.MustStatus().RaftAppliedIndex+2 < committed
					time.Sleep(10 * time.Millisecond)
				}
				burst.wait()
				t.awaitApplied(c)
				if !overtook && t.isChainfire {
					makeSlower(slow)
					return errors.New("each waited for them")
				}
				return nil
			})
		})
	})
}

func TestRenewalsDuringALargeDelete(t *testing.T) {
	run(t, func(t *trial) {
		c := t.start(3)
		leader, keys := c.Leader(), size(10_000, 500_000)
		t.fill(leader, "k/", keys, 10)
		t.awaitApplied(c)
		defer t.keepSession(c)()
		t.measure(func() {
			all := harness.Prefix("k/")
			_, err := leader.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: all.Key, RangeEnd: all.RangeEnd})
			if !harness.IsUnavailable(err) { // It may outlast the server's timeout.
				harness.Check(t, err)
			}
			t.awaitApplied(c)
		})
		if left := leader.MustRange(harness.Prefix("k/")).Count; left != 0 {
			t.Errorf("%d keys are left", left)
		}
	})
}

func TestIdleLeasesWriteNothing(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		// The TTL grows with the time that the grants take.
		leases, ttl := size(200, 100_000), time.Duration(size(30, 100))*time.Second
		began := time.Now()
		t.grantLeases(m, leases, int(ttl.Seconds()))
		before := m.MustStatus().RaftIndex
		t.measure(func() { time.Sleep(ttl / 8) })
		// From half of its TTL on, Chainfire checkpoints a lease.
		written := m.MustStatus().RaftIndex - before
		if took := time.Since(began); took >= ttl/2 {
			t.Skipf("the load took %v, so checkpoints were due", took)
		}
		if written > 0 {
			t.Errorf("%d entries were written for leases that are not yet late", written)
		}
	})
}

// A fleet of clients dies at once.
func TestLeasesThatExpireTogether(t *testing.T) {
	run(t, func(t *trial) {
		c := t.start(3)
		leader, ttl := c.Leader(), choose(3*time.Second, 20*time.Second)
		t.grantLeases(leader, size(1_500, 20_000), int(ttl.Seconds()))
		t.measure(func() {
			time.Sleep(ttl)
			for left := leasedKeys(leader); left > 0; left = leasedKeys(leader) {
				harness.Eventually(t, "more leases to expire", func() error {
					time.Sleep(200 * time.Millisecond)
					if leasedKeys(leader) == left {
						return fmt.Errorf("%d are left", left)
					}
					return nil
				})
			}
		})
		c.AwaitEqualHashes()
	})
}

// A rolling restart moves the leadership while every lease is renewed through a follower.
func TestRenewalsAcrossChangesOfLeader(t *testing.T) {
	run(t, func(t *trial) {
		c := t.start(3)
		leases := size(1_200, 20_000)
		// The TTL grows with the time that the grants take.
		t.grantLeases(c.Leader(), leases, size(120, 120))
		t.measure(func() {
			for range choose(1, 3) {
				old := c.Leader()
				harness.Eventually(t, "a transfer of leadership", func() error {
					return harness.ErrorOf(c.Leader().MoveLeader(t.Context(), &pb.MoveLeaderRequest{TargetID: c.Others(old)[0].ID}))
				})
				// By then Chainfire has checkpointed every lease, and each renewal must undo that.
				time.Sleep(2 * time.Second)
				before := old.MustStatus().RaftIndex
				harness.Eventually(t, "a renewal of every lease", func() error { return renewAll(t.Context(), old, leases) })
				if written := int(old.MustStatus().RaftIndex - before); written > leases/2 {
					t.Errorf("%d renewals wrote %d entries", leases, written)
				}
			}
		})
		if left := leasedKeys(c.Leader()); left != leases {
			t.Errorf("%d of %d leases are left", left, leases)
		}
	})
}
