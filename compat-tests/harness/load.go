package harness

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

const (
	loadPrefix     = "load/"
	maxLoadWrites  = 500_000
	maxLoadTime    = 5 * time.Minute
	loadRPCTimeout = time.Second
)

// Ledger remembers every acknowledged write of the loads that it has run.
type Ledger struct {
	t T

	mu    sync.Mutex
	sent  int
	acked map[string]int64 // The revision that each key was acknowledged at.

	lastAck      time.Time
	longestPause time.Duration
}

// NewLedger returns an empty ledger.
func NewLedger(t T) *Ledger { return &Ledger{t: t, acked: map[string]int64{}} }

// Write starts writers on each member, which run until stop is called. Each
// sends at most one write per interval, and shrugs off errors: a write that
// failed may or may not have happened.
func (l *Ledger) Write(members []*Member, writersEach int, interval time.Duration) (stop func()) {
	var writers []func(context.Context)
	for _, m := range members {
		for range writersEach {
			writers = append(writers, func(ctx context.Context) { l.writeOne(ctx, m) })
		}
	}
	return Repeat(l.t, interval, writers...)
}

// writeOne puts a key that is never written again, so that nothing can hide
// its loss, and overwrites another, so that compaction has work to do.
func (l *Ledger) writeOne(ctx context.Context, m *Member) {
	l.mu.Lock()
	l.sent++
	n := l.sent
	l.mu.Unlock()
	if n > maxLoadWrites {
		return
	}

	ctx, cancel := context.WithTimeout(ctx, loadRPCTimeout)
	defer cancel()
	key := fmt.Sprintf("%s%07d", loadPrefix, n)
	resp, err := m.Txn(ctx, &pb.TxnRequest{Success: []*pb.RequestOp{
		PutOp(&pb.PutRequest{Key: []byte(key), Value: []byte(valueOf(key))}),
		PutOp(&pb.PutRequest{Key: fmt.Appendf(nil, "churn/%d", n%16), Value: []byte(valueOf(key))}),
	}})
	if err == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.acked[key] = resp.Header.Revision
		if !l.lastAck.IsZero() {
			l.longestPause = max(l.longestPause, time.Since(l.lastAck))
		}
		l.lastAck = time.Now()
	}
}

// LongestPause is the longest time between two acknowledgements, by any members.
func (l *Ledger) LongestPause() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.longestPause
}

func valueOf(key string) string { return strings.Repeat(key, 8) }

func (l *Ledger) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.acked)
}

// AwaitMore waits until n more writes have been acknowledged.
func (l *Ledger) AwaitMore(n int) {
	l.t.Helper()
	target := l.count() + n
	Eventually(l.t, fmt.Sprintf("%d more writes", n), func() error {
		if missing := target - l.count(); missing > 0 {
			return fmt.Errorf("%d are missing", missing)
		}
		return nil
	})
}

// Verify checks that every member has every acknowledged write, applied once
// and at the acknowledged revision, and that their hashes agree. Writers must
// have stopped.
func (l *Ledger) Verify(c *Cluster) {
	l.t.Helper()
	for _, m := range c.Members {
		stored := map[string]int64{}
		for _, kv := range m.MustRange(Prefix(loadPrefix)).Kvs {
			if kv.Version != 1 || string(kv.Value) != valueOf(string(kv.Key)) {
				l.t.Fatalf("%s holds a repeated or damaged write: %v", m.Name, kv)
			}
			stored[string(kv.Key)] = kv.ModRevision
		}
		for key, revision := range l.acked {
			if stored[key] != revision {
				l.t.Fatalf("%s was acknowledged at revision %d, but %s has it at %d (0 is lost)", key, revision, m.Name, stored[key])
			}
		}
	}
	c.AwaitEqualHashes()
}

// Repeat runs each job over and over in a goroutine of its own, at most once
// per interval, until stop is called, t ends or five minutes have passed.
func Repeat(t T, interval time.Duration, jobs ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithTimeout(context.Background(), maxLoadTime)
	var running sync.WaitGroup
	for _, job := range jobs {
		running.Go(func() {
			tick := time.Tick(interval)
			for ctx.Err() == nil {
				job(ctx)
				select {
				case <-tick:
				case <-ctx.Done():
				}
			}
		})
	}
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}
