package behaviour

import (
	"context"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// gentle is the interval of a background load that leaves room for other tests.
const gentle = 10 * time.Millisecond

func start(t *testing.T, size int, flags ...string) *harness.Cluster {
	t.Helper()
	t.Parallel()
	return harness.Start(t, size, flags...)
}

func startOne(t *testing.T, flags ...string) *harness.Member {
	t.Helper()
	return start(t, 1, flags...).Members[0]
}

func onlyChainfire(t *testing.T) {
	t.Helper()
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("etcd does not promise this")
	}
}

func key(name string) *pb.RangeRequest { return &pb.RangeRequest{Key: []byte(name)} }

// moveLeader hands leadership to another member.
func moveLeader(t *testing.T, c *harness.Cluster) {
	t.Helper()
	harness.Eventually(t, "a transfer of leadership", func() error {
		leader := c.Leader()
		return harness.ErrorOf(leader.MoveLeader(t.Context(), &pb.MoveLeaderRequest{TargetID: c.Others(leader)[0].ID}))
	})
}

// watchStream is a Watch stream on which any error fails the test.
type watchStream struct {
	pb.Watch_WatchClient
	t *testing.T
}

// watch opens a stream with one watcher, whose id is 0.
func watch(ctx context.Context, t *testing.T, m *harness.Member, req *pb.WatchCreateRequest) watchStream {
	t.Helper()
	ctx, cancel := context.WithTimeout(ctx, 2*harness.Timeout)
	t.Cleanup(cancel)
	stream, err := m.Watch(ctx)
	harness.Check(t, err)
	w := watchStream{stream, t}
	w.create(req)
	return w
}

func (w watchStream) create(req *pb.WatchCreateRequest) {
	w.t.Helper()
	harness.Check(w.t, w.Send(harness.CreateWatch(req)))
	if resp := w.next(); !resp.Created || resp.Canceled {
		w.t.Fatalf("got %v, want a new watcher", resp)
	}
}

func (w watchStream) next() *pb.WatchResponse {
	w.t.Helper()
	resp, err := w.Recv()
	harness.Check(w.t, err)
	return resp
}

// firstWatchError is the error, if any, that meets a new stream's first watcher.
func firstWatchError(ctx context.Context, m *harness.Member) error {
	ctx, cancel := context.WithTimeout(ctx, harness.Timeout)
	defer cancel()
	stream, err := m.Watch(ctx)
	if err != nil {
		return err
	}
	_ = stream.Send(harness.CreateWatch(&pb.WatchCreateRequest{Key: []byte("k")})) // Recv reports why a stream broke.
	return harness.ErrorOf(stream.Recv())
}
