package loads

import (
	"bytes"
	"context"
	"fmt"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"

	"chainfire/compat-tests/harness"
)

// watchers are spread over streams, each with a connection of its own. Watcher i has the id i+1.
type watchers struct {
	t       *trial
	count   int
	streams []pb.Watch_WatchClient
	// early holds each stream's responses that came while others of its watchers were being created.
	early [][]*pb.WatchResponse
}

// watch creates count watchers, and waits until the server has them all.
func (t *trial) watch(m *harness.Member, streams, count int, request func(i int) *pb.WatchCreateRequest) *watchers {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	t.Cleanup(cancel)
	w := &watchers{t: t, count: count, early: make([][]*pb.WatchResponse, streams)}
	for range streams {
		stream, err := harness.Dial(t, m.ClientAddr).Watch(ctx)
		harness.Check(t, err)
		w.streams = append(w.streams, stream)
	}
	harness.Concurrently(t, streams, streams, func(s int) error {
		for i := s; i < count; i += streams {
			create := request(i)
			create.WatchId = int64(i + 1)
			if err := w.streams[s].Send(harness.CreateWatch(create)); err != nil {
				return err
			}
			for {
				resp, err := w.streams[s].Recv()
				if err != nil {
					return err
				}
				if resp.Created && !resp.Canceled {
					break
				}
				w.early[s] = append(w.early[s], resp)
			}
		}
		return nil
	})
	return w
}

// expect waits until each watcher has had that many events. isRight judges watcher i's event n.
func (w *watchers) expect(events int, isRight func(i, n int, event *mvccpb.Event) bool) {
	w.t.Helper()
	streams, seen := len(w.streams), make([]int, w.count)
	harness.Concurrently(w.t, streams, streams, func(s int) (err error) {
		for due := (w.count - s + streams - 1) / streams * events; due > 0; {
			var resp *pb.WatchResponse
			if early := w.early[s]; len(early) > 0 {
				resp, early[0], w.early[s] = early[0], nil, early[1:]
			} else if resp, err = w.streams[s].Recv(); err != nil {
				return err
			}
			if resp.Canceled {
				return fmt.Errorf("a watcher was cancelled: %v", resp)
			}
			i := int(resp.WatchId - 1)
			for _, event := range resp.Events {
				if seen[i] == events || !isRight(i, seen[i], event) {
					return fmt.Errorf("event %d of watcher %d is %v", seen[i], i, event)
				}
				seen[i]++
				due--
			}
		}
		return nil
	})
}

func watchPrefix(prefix string) *pb.WatchCreateRequest {
	all := harness.Prefix(prefix)
	return &pb.WatchCreateRequest{Key: all.Key, RangeEnd: all.RangeEnd}
}

// isDeletionOf is whether an event deletes key number i of those that fill put under k/.
func isDeletionOf(i int, event *mvccpb.Event) bool {
	return event.Type == mvccpb.Event_DELETE && bytes.Equal(event.Kv.Key, key("k/", i))
}

func TestWatchersOfOneKeyEachResumeFarBack(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		keys, versions := size(200, 5_000), 45
		for range versions {
			t.fill(m, "k/", keys, 100)
		}
		t.measure(func() {
			t.watch(m, 10, keys, func(i int) *pb.WatchCreateRequest {
				return &pb.WatchCreateRequest{Key: key("k/", i), StartRevision: 1}
			}).expect(versions, func(i, n int, event *mvccpb.Event) bool {
				return bytes.Equal(event.Kv.Key, key("k/", i)) && event.Kv.Version == int64(n+1)
			})
		})
	})
}

// After a restart, every client of a prefix resumes from where it was.
func TestWatchersOfOnePrefixResumeAfterARestart(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		keys := choose(300, 2_000)
		t.fill(m, "k/", keys, 256)
		m.Stop()
		m.Start()
		t.measure(func() {
			t.watch(m, 10, size(20, 500), func(int) *pb.WatchCreateRequest {
				request := watchPrefix("k/")
				request.StartRevision = 1
				return request
			}).expect(keys, func(_, _ int, event *mvccpb.Event) bool { return len(event.Kv.Value) == 256 })
		})
	})
}

// After a restart no value is cached, and Kubernetes' watchers all ask for the previous one.
func TestPreviousValuesThatAreNotCached(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		watched := size(500, 10_000)
		t.fill(m, "k/", 10*watched, 256)
		m.Stop()
		m.Start()
		w := t.watch(m, 10, watched, func(i int) *pb.WatchCreateRequest {
			return &pb.WatchCreateRequest{Key: key("k/", i), PrevKv: true}
		})
		t.measure(func() {
			t.deletePrefix(m, "k/")
			w.expect(1, func(i, _ int, event *mvccpb.Event) bool {
				return isDeletionOf(i, event) && bytes.Equal(event.PrevKv.GetValue(), harness.RandomValue(i, 256))
			})
		})
	})
}

func TestWatchersOfALargeDelete(t *testing.T) { watchALargeDelete(t, false) }

func TestWatchersResumeBeforeALargeDelete(t *testing.T) { watchALargeDelete(t, true) }

func watchALargeDelete(t *testing.T, resume bool) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		keys := size(3_000, 200_000)
		revision := t.fill(m, "k/", keys, 100)
		t.measure(func() {
			if resume {
				t.deletePrefix(m, "k/")
			}
			w := t.watch(m, 20, 20, func(int) *pb.WatchCreateRequest {
				request := watchPrefix("k/")
				request.StartRevision = revision + 1
				return request
			})
			if !resume {
				t.deletePrefix(m, "k/")
			}
			w.expect(keys, func(_, n int, event *mvccpb.Event) bool { return isDeletionOf(n, event) })
		})
	})
}

// The ranges all start at one key, and each ends somewhere else. Most writes reach none of them.
func TestWatchersOfNestedRanges(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		count := size(300, 10_000)
		t.measure(func() {
			w := t.watch(m, 10, count, func(i int) *pb.WatchCreateRequest {
				return &pb.WatchCreateRequest{Key: []byte("k/"), RangeEnd: key("k/", i+1)}
			})
			t.fill(m, "other/", count, 16)
			t.fill(m, "k/", 1, 16)
			w.expect(1, func(_, _ int, event *mvccpb.Event) bool { return bytes.Equal(event.Kv.Key, key("k/", 0)) })
		})
	})
}
