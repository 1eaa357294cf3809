package behaviour

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"

	"chainfire/compat-tests/harness"
)

// lease is a lease with one key attached.
type lease struct {
	id  int64
	key string
	ttl time.Duration
	// asked is a time before the server began to count.
	asked time.Time
}

func grant(t *testing.T, m *harness.Member, key string, seconds int64) lease {
	t.Helper()
	asked := time.Now()
	resp, err := m.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{TTL: seconds})
	harness.Check(t, err)
	harness.Check(t, harness.ErrorOf(m.Put(t.Context(), &pb.PutRequest{Key: []byte(key), Lease: resp.ID})))
	return lease{resp.ID, key, time.Duration(seconds) * time.Second, asked}
}

func (l lease) aliveOn(m *harness.Member) bool { return m.MustRange(key(l.key)).Count == 1 }

func (l lease) awaitExpiry(t *testing.T, m *harness.Member) {
	t.Helper()
	harness.Eventually(t, "the lease of "+l.key+" to expire", func() error {
		if l.aliveOn(m) {
			return errors.New("its key is there")
		}
		return nil
	})
}

func (l lease) wantFullLife(t *testing.T) {
	t.Helper()
	if lived := time.Since(l.asked); lived < l.ttl {
		t.Fatalf("a lease of %v ended after %v", l.ttl, lived)
	}
}

// keepAlive renews the lease through each of the members, whenever it answers.
func (l lease) keepAlive(t *testing.T, members ...*harness.Member) (stop func()) {
	var jobs []func(context.Context)
	for _, m := range members {
		jobs = append(jobs, func(ctx context.Context) {
			ctx, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()
			_, _ = m.KeepAliveOnce(ctx, l.id)
		})
	}
	return harness.Repeat(t, 300*time.Millisecond, jobs...)
}

func TestLeaseExpires(t *testing.T) {
	c := start(t, 3)
	follower := c.Others(c.Leader())[0]
	l := grant(t, follower, "k", 3)
	w := watch(t.Context(), t, follower, &pb.WatchCreateRequest{Key: []byte(l.key)})

	if resp := w.next(); len(resp.Events) != 1 || resp.Events[0].Type != mvccpb.Event_DELETE {
		t.Fatalf("got %v, want the key's deletion", resp)
	}
	l.wantFullLife(t)
	if lived := time.Since(l.asked); lived > 3*l.ttl {
		t.Errorf("a lease of %v ended only after %v", l.ttl, lived)
	}
	for _, m := range c.Members {
		if l.aliveOn(m) {
			t.Errorf("%s still has the key", m.Name)
		}
		if resp, err := m.LeaseTimeToLive(t.Context(), &pb.LeaseTimeToLiveRequest{ID: l.id}); resp.GetTTL() != -1 {
			t.Errorf("TimeToLive on %s gave %v and error %v, want TTL -1", m.Name, resp, err)
		}
		if resp, err := m.KeepAliveOnce(t.Context(), l.id); err != nil || resp.TTL != 0 {
			t.Errorf("KeepAlive on %s gave %v and error %v, want TTL 0", m.Name, resp, err)
		}
	}
}

func TestLeaseThroughFollowers(t *testing.T) {
	c := start(t, 3)
	followers := c.Others(c.Leader())
	l := grant(t, followers[0], "k", 60)
	remaining := func() int64 {
		resp, err := followers[1].LeaseTimeToLive(t.Context(), &pb.LeaseTimeToLiveRequest{ID: l.id, Keys: true})
		if err != nil || resp.GrantedTTL != 60 || len(resp.Keys) != 1 || string(resp.Keys[0]) != l.key {
			t.Fatalf("TimeToLive gave %v and error %v", resp, err)
		}
		return resp.TTL
	}

	harness.Eventually(t, "the TTL to run down", func() error {
		if ttl := remaining(); ttl > 56 {
			return fmt.Errorf("it is %d", ttl)
		}
		return nil
	})
	if resp, err := followers[0].KeepAliveOnce(t.Context(), l.id); resp.GetTTL() != 60 {
		t.Fatalf("KeepAlive gave %v and error %v", resp, err)
	}
	if ttl := remaining(); ttl <= 56 {
		t.Fatalf("the TTL is %d after a renewal", ttl)
	}
}

func TestLeaseExpiresAfterRestart(t *testing.T) {
	m := startOne(t)
	l := grant(t, m, "k", 4)
	m.Kill()
	m.Start()
	l.awaitExpiry(t, m)
	l.wantFullLife(t)
}

// In the two tests below, leases that nobody renews serve as clocks: when one
// has expired, the kept lease would have too.

func TestKeptLeaseSurvivesElections(t *testing.T) {
	c := start(t, 3)
	kept := grant(t, c.Leader(), "kept", 4)
	stop := kept.keepAlive(t, c.Members...)

	for range 3 {
		moveLeader(t, c)
	}
	old := c.Leader()
	clock := grant(t, old, "clock", 5)
	old.Kill()
	leader := c.LeaderAmong(c.Others(old))
	clock.awaitExpiry(t, leader)
	clock.wantFullLife(t)
	if !kept.aliveOn(leader) {
		t.Fatal("the kept lease expired")
	}

	stop()
	kept.awaitExpiry(t, leader)
}

func TestKeptLeaseSurvivesPausedLeader(t *testing.T) {
	c := start(t, 3)
	old := c.Leader()
	kept := grant(t, old, "kept", 4)
	kept.keepAlive(t, c.Others(old)...)
	clock := grant(t, old, "clock", 5)

	// The old leader wakes to find the kept lease long overdue by its own books.
	old.Pause()
	clock.awaitExpiry(t, c.LeaderAmong(c.Others(old)))
	old.Resume()

	grant(t, c.Leader(), "second clock", 2).awaitExpiry(t, old)
	if !kept.aliveOn(old) {
		t.Fatal("the kept lease expired")
	}
}

func TestDeadLeaseExpiresDespiteElections(t *testing.T) {
	onlyChainfire(t)
	c := start(t, 3)
	dead := grant(t, c.Leader(), "dead", 6)

	for elections := time.Tick(2 * time.Second); dead.aliveOn(c.Members[0]); moveLeader(t, c) {
		if lived := time.Since(dead.asked); lived > harness.Timeout {
			t.Fatalf("a lease of %v is alive after %v", dead.ttl, lived)
		}
		<-elections
	}
	dead.wantFullLife(t)
}
