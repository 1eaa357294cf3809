package loads

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"

	"chainfire/compat-tests/harness"
)

func TestAConnectionForEachWatcher(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		count := size(100, 5_000)
		t.measure(func() {
			w := t.watch(m, count, count, func(int) *pb.WatchCreateRequest { return watchPrefix("k/") })
			const puts = 10
			for n := range puts {
				m.MustPut("k/", fmt.Sprint(n))
			}
			w.expect(puts, func(_, n int, event *mvccpb.Event) bool { return string(event.Kv.Value) == fmt.Sprint(n) })
		})
	})
}

// A program that gives each watch a context of its own gets a stream for each.
func TestWatchStreamsComeAndGo(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		open := size(200, 10_000)
		t.measure(func() {
			for range 3 {
				ctx, cancelAll := context.WithCancel(t.Context())
				harness.Concurrently(t, 64, open, func(i int) error {
					stream, err := m.Watch(ctx)
					if err != nil {
						return err
					}
					_ = stream.Send(harness.CreateWatch(&pb.WatchCreateRequest{Key: key("k/", i)})) // Recv reports why a stream broke.
					return harness.ErrorOf(stream.Recv())
				})
				cancelAll()
			}
			harness.Eventually(t, "the watchers to go", func() error {
				if left := harness.Scrape(t, m.ClientURL())["etcd_debugging_mvcc_watcher_total"]; left != 0 {
					return fmt.Errorf("%v are left", left)
				}
				return nil
			})
		})
	})
}

// Scripts call curl once for each request.
func TestAConnectionForEachJSONRequest(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		client := http.Client{Timeout: harness.Timeout, Transport: &http.Transport{DisableKeepAlives: true}}
		puts := size(200, 10_000)
		t.measure(func() {
			harness.Concurrently(t, 16, puts, func(int) error {
				resp, err := client.Post(m.ClientURL()+"/v3/kv/put", "application/json", strings.NewReader(`{"key":"YQ==","value":"dg=="}`))
				if err != nil {
					return err
				}
				defer resp.Body.Close()
				return harness.ErrorOf(io.Copy(io.Discard, resp.Body))
			})
		})
		if got := m.MustRange(&pb.RangeRequest{Key: []byte("a")}).Kvs[0].Version; got != int64(puts) {
			t.Errorf("%d puts were stored, want %d", got, puts)
		}
	})
}
