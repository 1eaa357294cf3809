package loads

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"chainfire/compat-tests/harness"
)

// slowTxn fills a prefix, and returns a Txn that every member is slow to apply: it compares each
// value there several times, and then puts one key.
func (t *trial) slowTxn(m *harness.Member) *pb.TxnRequest {
	t.Helper()
	t.fill(m, "compared/", choose(5_000, 20_000), 10)
	all := harness.Prefix("compared/")
	txn := &pb.TxnRequest{Success: []*pb.RequestOp{harness.PutOp(&pb.PutRequest{Key: []byte("slow")})}}
	for i := range 6 {
		txn.Compare = append(txn.Compare, &pb.Compare{
			Key: all.Key, RangeEnd: all.RangeEnd, Target: pb.Compare_VALUE, Result: pb.Compare_NOT_EQUAL,
			TargetUnion: &pb.Compare_Value{Value: key("other", i)},
		})
	}
	return txn
}

// makeSlower doubles the compares of a slowTxn, as far as a server allows. A load calls it when the
// machine was too fast to show what the load looks for.
func makeSlower(txn *pb.TxnRequest) {
	const maxTxnOps = 128
	if 2*len(txn.Compare) <= maxTxnOps {
		txn.Compare = append(txn.Compare, txn.Compare...)
	}
}

// burst is a number of Txns that were sent at once.
type burst struct {
	running                     sync.WaitGroup
	pending, succeeded, refused atomic.Int64
}

// sendTxns does not wait for the answers. A Txn may time out, be refused or be cancelled.
func (t *trial) sendTxns(ctx context.Context, m *harness.Member, txn *pb.TxnRequest, count int) *burst {
	b := &burst{}
	b.pending.Store(int64(count))
	for range count {
		b.running.Go(func() {
			defer b.pending.Add(-1)
			switch _, err := m.Txn(ctx, txn); {
			case err == nil:
				b.succeeded.Add(1)
			// etcd gives it the code Unknown.
			case rpctypes.ErrorDesc(err) == rpctypes.ErrTooManyRequests.Error():
				b.refused.Add(1)
			case ctx.Err() == nil && !harness.IsUnavailable(err):
				t.Errorf("a Txn failed: %v", err)
			}
		})
	}
	return b
}

func (b *burst) isAnswered() bool { return b.pending.Load() == 0 }

func (b *burst) wait() { b.running.Wait() }

// awaitApplied waits, for as long as they advance, until all members have applied what the leader
// has committed.
func (t *trial) awaitApplied(c *harness.Cluster) {
	t.Helper()
	committed := c.Leader().MustStatus().RaftIndex
	for _, m := range c.Members {
		for applied := uint64(0); applied < committed; {
			harness.Eventually(t, m.Name+" to apply more entries", func() error {
				before := applied
				if applied = m.MustStatus().RaftAppliedIndex; applied == before {
					return fmt.Errorf("it is at %d of %d", applied, committed)
				}
				return nil
			})
			if applied < committed {
				time.Sleep(50 * time.Millisecond)
			}
		}
	}
}

func TestSlowTxnsAreAnsweredOneByOne(t *testing.T) {
	const fewestSteps = 6
	run(t, func(t *trial) {
		c := t.start(1)
		m, txns := c.Members[0], size(20, 60)
		slow := t.slowTxn(m)
		t.measure(func() {
			harness.Eventually(t, "the answers to a burst to come in steps", func() error {
				burst, steps := t.sendTxns(t.Context(), m, slow, txns), map[int64]bool{}
				// The answers that are in when two polls agree make one step.
				for before := int64(0); !burst.isAnswered(); time.Sleep(time.Millisecond) {
					now := burst.succeeded.Load()
					if now == before {
						steps[now] = true
					}
					before = now
				}
				t.awaitApplied(c)
				// How many Txns succeed before the request timeout depends on the machine.
				if succeeded := int(burst.succeeded.Load()); len(steps) < max(fewestSteps, succeeded/3) {
					makeSlower(slow)
					return fmt.Errorf("%d of %d succeeded, in %d steps", succeeded, txns, len(steps))
				}
				return nil
			})
		})
	})
}

// Clients give up on their writes and send more, faster than those can be applied. Each round has
// slow Txns, which hold up the applier, and then puts, which lengthen the backlog.
func TestAbandonedWritesAreRefused(t *testing.T) {
	const limit, putsInARound = 5_000, 1_000
	run(t, func(t *trial) {
		c := t.start(1)
		m := c.Members[0]
		slow := t.slowTxn(m)
		put := &pb.TxnRequest{Success: slow.Success}
		// abandon returns whether any of the writes was refused.
		abandon := func(txn *pb.TxnRequest, count int) bool {
			ctx, cancel := context.WithCancel(t.Context())
			target := m.MustStatus().RaftIndex + uint64(count)
			burst := t.sendTxns(ctx, m, txn, count)
			defer burst.wait()
			defer cancel()
			harness.Eventually(t, "the writes to be committed or refused", func() error {
				if index := m.MustStatus().RaftIndex; index < target && burst.refused.Load() == 0 {
					return fmt.Errorf("%d are not", target-index)
				}
				return nil
			})
			return burst.refused.Load() > 0
		}
		t.measure(func() {
			// Chainfire refuses writes once a backlog has lasted for a heartbeat interval. With at
			// most one round in each interval, no machine gets far past the limit before that.
			heartbeats := time.Tick(100 * time.Millisecond)
			slowTxns, expected := size(30, 30), 0
			for ; !abandon(slow, slowTxns) && !abandon(put, putsInARound); <-heartbeats {
				status := m.MustStatus()
				backlog := int(status.RaftIndex) - int(status.RaftAppliedIndex)
				if backlog > 3*limit || slowTxns > limit {
					t.Fatalf("no write was refused, with %d entries unapplied and %d slow Txns in a round", backlog, slowTxns)
				}
				// The load doubles until the applier gets through less than half of it.
				if expected += putsInARound / 2; backlog < expected {
					slowTxns, expected = 2*slowTxns, backlog
				}
			}
			t.Logf("writes were refused with %d slow Txns in a round", slowTxns)
			t.awaitApplied(c)
		})
		harness.Eventually(t, "a write to be taken again", func() error { return harness.ErrorOf(m.Txn(t.Context(), put)) })
	})
}
