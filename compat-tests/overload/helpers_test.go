package overload

import (
	"context"
	"fmt"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"chainfire/compat-tests/harness"
)

const (
	mib      = 1 << 20
	inFlight = "chainfire_response_bytes_in_flight"
)

func start(t *testing.T, size int, flags ...string) *harness.Cluster {
	t.Helper()
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("etcd has no such limit")
	}
	return harness.Start(t, size, flags...)
}

func overLimit(what, flag string, limit int) error {
	return status.Errorf(codes.ResourceExhausted, "chainfire: too many %s: --%s is %d", what, flag, limit)
}

func awaitMetric(t *testing.T, m *harness.Member, series string, holds func(float64) bool) {
	t.Helper()
	harness.Eventually(t, series, func() error {
		if value, ok := harness.Scrape(t, m.ClientURL())[series]; !ok || !holds(value) {
			return fmt.Errorf("it is %v (present: %v)", value, ok)
		}
		return nil
	})
}

func isZero(value float64) bool { return value == 0 }

// putEach puts keys under k/, each in a revision of its own.
func putEach(t *testing.T, m *harness.Member, keys, valueBytes int) {
	t.Helper()
	harness.Concurrently(t, max(1, min(256, 4*mib/valueBytes)), keys, func(i int) error {
		put := &pb.PutRequest{Key: fmt.Appendf(nil, "k/%07d", i), Value: harness.RandomValue(i, valueBytes)}
		return harness.ErrorOf(m.Put(t.Context(), put))
	})
}

// narrow gives a connection whose streams take 64 KiB and no more until they are read.
func narrow(t *testing.T, m *harness.Member) harness.Client {
	return harness.Dial(t, m.ClientAddr, grpc.WithStaticStreamWindowSize(64<<10), grpc.WithStaticConnWindowSize(16*mib))
}

// watch opens a stream with one watcher of k/, and reads the first answer.
func watch(ctx context.Context, c harness.Client, from int64) (pb.Watch_WatchClient, error) {
	stream, err := c.Watch(ctx)
	if err != nil {
		return nil, err
	}
	// Recv reports why a stream broke.
	_ = stream.Send(harness.CreateWatch(&pb.WatchCreateRequest{Key: []byte("k/"), RangeEnd: []byte("k0"), StartRevision: from}))
	return stream, harness.ErrorOf(stream.Recv())
}

// endure runs a load, during which the member must keep a short lease alive
// and grow by no more than the given memory.
func endure(t *testing.T, m *harness.Member, growthMiB int, load func()) {
	t.Helper()
	const ttl = 5
	lease, err := m.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{TTL: ttl})
	harness.Check(t, err)
	stream, err := harness.Dial(t, m.ClientAddr).LeaseKeepAlive(t.Context())
	harness.Check(t, err)

	var slowest time.Duration
	done := make(chan struct{})
	var renewing errgroup.Group
	renewing.Go(func() error {
		for isLast := false; !isLast; {
			select {
			case <-done:
				isLast = true
			case <-time.After(100 * time.Millisecond):
			}
			began := time.Now()
			_ = stream.Send(&pb.LeaseKeepAliveRequest{ID: lease.ID})
			if resp, err := stream.Recv(); resp.GetTTL() != ttl {
				return fmt.Errorf("the lease was lost: %v, %v", resp, err)
			}
			slowest = max(slowest, time.Since(began))
		}
		return nil
	})

	m.ResetPeakMemory()
	before, began := int(m.MemoryMiB("VmRSS")), time.Now()
	load()
	close(done)
	harness.Check(t, renewing.Wait())
	peak := int(m.MemoryMiB("VmHWM"))
	t.Logf("took %v; memory was %d MiB and peaked at %d MiB; the slowest keep-alive took %v", time.Since(began).Round(time.Second), before, peak, slowest)
	if peak-before > growthMiB {
		t.Errorf("memory grew by %d MiB, want at most %d", peak-before, growthMiB)
	}
}
