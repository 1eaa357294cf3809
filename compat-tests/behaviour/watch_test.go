package behaviour

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

func TestPeriodicProgressNotices(t *testing.T) {
	m := startOne(t, "--watch-progress-notify-interval=200ms")
	w := watch(t.Context(), t, m, &pb.WatchCreateRequest{Key: []byte("quiet")})
	w.create(&pb.WatchCreateRequest{Key: []byte("quiet"), WatchId: 7, ProgressNotify: true})

	for range 3 {
		for revision := m.MustPut("elsewhere", "v"); ; {
			resp := w.next()
			if resp.WatchId != 7 || len(resp.Events) > 0 || resp.Canceled || resp.Header.Revision > revision {
				t.Fatalf("got %v, want a notice for watcher 7 up to revision %d", resp, revision)
			}
			if resp.Header.Revision == revision {
				break
			}
		}
	}
}

func TestNoProgressBeforeAFutureStart(t *testing.T) {
	m := startOne(t)
	w := watch(t.Context(), t, m, &pb.WatchCreateRequest{Key: []byte("k"), StartRevision: 3})
	harness.Check(t, w.Send(harness.RequestProgress()))
	w.create(&pb.WatchCreateRequest{Key: []byte("other")}) // Its reply shows that the request was handled.

	m.MustPut("k", "too early")
	m.MustPut("k", "first")
	if resp := w.next(); len(resp.Events) != 1 || resp.Events[0].Kv.ModRevision != 3 {
		t.Fatalf("got %v, want the event of revision 3", resp)
	}
}

func TestWatchOutlivesHalfClose(t *testing.T) {
	m := startOne(t)
	w := watch(t.Context(), t, m, &pb.WatchCreateRequest{Key: []byte("k")})
	harness.Check(t, w.CloseSend())
	m.MustPut("k", "v")
	if resp := w.next(); len(resp.Events) != 1 {
		t.Fatalf("got %v, want one event", resp)
	}
}

func TestFragments(t *testing.T) {
	m := startOne(t)
	for i := range 5 {
		m.MustPut(fmt.Sprint("k/", i), strings.Repeat("v", 900<<10))
	}
	open := func(fragment bool) watchStream {
		return watch(t.Context(), t, m, &pb.WatchCreateRequest{Key: []byte("k/"), RangeEnd: []byte("k0"), PrevKv: true, Fragment: fragment})
	}
	whole, split := open(false), open(true)
	harness.Check(t, harness.ErrorOf(m.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: []byte("k/"), RangeEnd: []byte("k0")})))

	// A fragment holds up to 2 MiB.
	for w, want := range map[watchStream][]int{whole: {5}, split: {2, 2, 1}} {
		var got []int
		for more := true; more; {
			resp := w.next()
			got, more = append(got, len(resp.Events)), resp.Fragment
		}
		if !slices.Equal(got, want) {
			t.Errorf("got responses of %v events, want %v", got, want)
		}
	}
}
