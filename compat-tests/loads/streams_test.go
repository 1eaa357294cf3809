package loads

import (
	"context"
	"fmt"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"chainfire/compat-tests/harness"
)

// sendAhead sends all requests without waiting for the responses, which it reads meanwhile.
func (t *trial) sendAhead(count int, send func(i int) error, receive func(i int) error) {
	t.Helper()
	var group errgroup.Group
	for _, step := range []func(int) error{send, receive} {
		group.Go(func() error {
			for i := range count {
				if err := step(i); err != nil {
					return fmt.Errorf("message %d: %w", i, err)
				}
			}
			return nil
		})
	}
	harness.Check(t, group.Wait())
}

func TestWatchCreationsOnOneStream(t *testing.T) {
	run(t, func(t *trial) {
		stream, err := t.start(1).Members[0].Watch(t.Context())
		harness.Check(t, err)
		t.measure(func() {
			t.sendAhead(size(60_000, 100_000), func(i int) error {
				return stream.Send(harness.CreateWatch(&pb.WatchCreateRequest{Key: key("k/", i)}))
			}, func(i int) error {
				resp, err := stream.Recv()
				if err == nil && (!resp.Created || resp.Canceled || resp.WatchId != int64(i)) {
					return fmt.Errorf("got %v", resp)
				}
				return err
			})
		})
	})
}

// Each renewal is a frame of a few bytes, and the client sends them faster than a leader confirms them.
func TestRenewalsAheadOfTheServer(t *testing.T) {
	run(t, func(t *trial) {
		c := t.start(3)
		leader := c.Leader()
		lease, err := leader.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{ID: 1, TTL: 600})
		harness.Check(t, err)
		stream, err := leader.LeaseKeepAlive(t.Context())
		harness.Check(t, err)
		t.measure(func() {
			t.sendAhead(size(60_000, 500_000), func(int) error {
				return stream.Send(&pb.LeaseKeepAliveRequest{ID: lease.ID})
			}, func(int) error {
				resp, err := stream.Recv()
				if err == nil && resp.TTL != lease.TTL {
					return fmt.Errorf("got %v", resp)
				}
				return err
			})
		})
	})
}

// After a restart, etcd's client renews all of its leases at once, on one stream.
func TestOneClientsLeasesAcrossARestart(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		// The client gives a lease up unless its first renewal comes within about the dial timeout.
		client, err := clientv3.New(clientv3.Config{Endpoints: []string{m.ClientAddr}, DialTimeout: harness.Timeout, Logger: zap.NewNop()})
		harness.Check(t, err)
		defer client.Close()
		ttl := choose[int64](15, 30)
		renewals := make([]<-chan *clientv3.LeaseKeepAliveResponse, size(2_000, 50_000))
		harness.Concurrently(t, 256, len(renewals), func(i int) error {
			lease, err := client.Grant(t.Context(), ttl)
			if err == nil {
				// A context that cannot be cancelled spares the client a goroutine for each lease.
				renewals[i], err = client.KeepAlive(context.Background(), lease.ID)
			}
			return err
		})
		t.measure(func() {
			m.Stop()
			for _, renewed := range renewals {
				for len(renewed) > 0 {
					<-renewed
				}
			}
			m.Start()
			for i, renewed := range renewals {
				if <-renewed == nil {
					t.Fatalf("lease %d was lost", i)
				}
			}
		})
	})
}
