package auth

import (
	"context"
	"errors"
	"fmt"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3election/v3electionpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3lock/v3lockpb"

	"chainfire/compat-tests/harness"
)

func session(t *testing.T, m *harness.Member) *concurrency.Session {
	t.Helper()
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{m.ClientURL()}})
	harness.Check(t, err)
	t.Cleanup(func() { client.Close() })
	s, err := concurrency.NewSession(client)
	harness.Check(t, err)
	return s
}

func awaitContenders(ctx context.Context, t *testing.T, m *harness.Member, name string, want int64) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint(want, " contenders"), func() error {
		resp, err := m.Range(ctx, harness.Prefix(name+"/"))
		if err == nil && resp.Count != want {
			return fmt.Errorf("there are %d", resp.Count)
		}
		return err
	})
}

// begin runs a call that may block.
func begin(call func() error) <-chan error {
	outcome := make(chan error, 1)
	go func() { outcome <- call() }()
	return outcome
}

func lock(ctx context.Context, m *harness.Member, name string, lease int64) <-chan error {
	return begin(func() error {
		return harness.ErrorOf(v3lockpb.NewLockClient(m.Conn).Lock(ctx, &v3lockpb.LockRequest{Name: []byte(name), Lease: lease}))
	})
}

func stillWaiting(t *testing.T, outcome <-chan error) {
	t.Helper()
	if len(outcome) > 0 {
		t.Fatalf("a contender went out of turn: %v", <-outcome)
	}
}

func TestLockAlternatesWithTheClientRecipe(t *testing.T) {
	c := start(t, 3)
	ctx, m, other := t.Context(), c.Members[0], c.Members[1]
	first, third := concurrency.NewMutex(session(t, m), "l"), concurrency.NewMutex(session(t, m), "l")
	harness.Check(t, first.Lock(ctx))
	lease := grant(ctx, t, m, 60)
	second := lock(ctx, other, "l", lease)
	awaitContenders(ctx, t, m, "l", 2)
	last := begin(func() error { return third.Lock(ctx) })
	awaitContenders(ctx, t, m, "l", 3)

	stillWaiting(t, second)
	harness.Check(t, first.Unlock(ctx))
	harness.Check(t, <-second)
	harness.Check(t, <-lock(ctx, m, "l", lease)) // The holder may ask again.
	stillWaiting(t, last)
	harness.Check(t, harness.ErrorOf(v3lockpb.NewLockClient(m.Conn).Unlock(ctx, &v3lockpb.UnlockRequest{Key: fmt.Appendf(nil, "l/%x", lease)})))
	harness.Check(t, <-last)
}

func TestWaiterLeavesNoKey(t *testing.T) {
	onlyChainfire(t) // With auth on, etcd's own removal is refused for naming no user.
	m := start(t, 1).Members[0]
	guard(t, m)
	owner := logIn(t, m, "owner")
	harness.Check(t, <-lock(owner, m, "k/l", 0))

	ctx, leave := context.WithCancel(owner)
	lock(ctx, m, "k/l", grant(owner, t, m, 3600))
	campaign := &v3electionpb.CampaignRequest{Name: []byte("k/l"), Lease: grant(owner, t, m, 3600)}
	go v3electionpb.NewElectionClient(m.Conn).Campaign(ctx, campaign)
	awaitContenders(owner, t, m, "k/l", 3)
	leave()
	awaitContenders(owner, t, m, "k/l", 1)
}

// A call that is given up may remove its key late, when a retry has come to rely on it.
func TestAbandonedCallLeavesTheKeyOfItsRetry(t *testing.T) {
	onlyChainfire(t)
	ctx, m := t.Context(), start(t, 1).Members[0]
	holder, waiter := grant(ctx, t, m, 60), grant(ctx, t, m, 60)
	harness.Check(t, <-lock(ctx, m, "l", holder))
	abandoned, leave := context.WithCancel(ctx)
	lock(abandoned, m, "l", waiter)
	awaitContenders(ctx, t, m, "l", 2)
	retry := lock(ctx, m, "l", waiter)
	harness.Eventually(t, "the retry", func() error {
		resp, err := m.Range(ctx, &pb.RangeRequest{Key: fmt.Appendf(nil, "l/%x", waiter)})
		if err == nil && resp.Kvs[0].Version != 2 {
			return errors.New("it has not written the key")
		}
		return err
	})

	// When this one's key has gone, the server has seen the cancellation.
	lock(abandoned, m, "l", grant(ctx, t, m, 60))
	awaitContenders(ctx, t, m, "l", 3)
	leave()
	awaitContenders(ctx, t, m, "l", 2)
	harness.Check(t, harness.ErrorOf(m.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: holder})))
	harness.Check(t, <-retry)
}

func TestWaiterWithoutALeaseGetsNoLock(t *testing.T) {
	ctx, m := t.Context(), start(t, 1).Members[0]
	holder, waiter := grant(ctx, t, m, 60), grant(ctx, t, m, 60)
	harness.Check(t, <-lock(ctx, m, "l", holder))
	outcome := lock(ctx, m, "l", waiter)
	awaitContenders(ctx, t, m, "l", 2)
	for _, id := range []int64{waiter, holder} {
		harness.Check(t, harness.ErrorOf(m.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: id})))
	}
	harness.WantError(t, <-outcome, errors.New("mutex: session is expired"))
}

func TestElectionAlternatesWithTheClientRecipe(t *testing.T) {
	m := start(t, 1).Members[0]
	ctx, cancel := context.WithTimeout(t.Context(), harness.Timeout)
	defer cancel()
	service, name := v3electionpb.NewElectionClient(m.Conn), &v3electionpb.LeaderRequest{Name: []byte("e")}
	harness.WantError(t, harness.ErrorOf(service.Leader(ctx, name)), concurrency.ErrElectionNoLeader)
	observer, err := service.Observe(ctx, name)
	harness.Check(t, err)
	observe := func(want string) {
		t.Helper()
		if resp, err := observer.Recv(); err != nil || string(resp.Kv.Value) != want {
			t.Fatalf("observed %v, %v; want %s", resp, err, want)
		}
	}

	won, err := service.Campaign(ctx, &v3electionpb.CampaignRequest{Name: name.Name, Lease: grant(ctx, t, m, 60), Value: []byte("one")})
	harness.Check(t, err)
	observe("one")
	rival := concurrency.NewElection(session(t, m), "e")
	outcome := begin(func() error { return rival.Campaign(ctx, "three") })
	awaitContenders(ctx, t, m, "e", 2)
	proclaim := &v3electionpb.ProclaimRequest{Leader: won.Leader, Value: []byte("two")}
	harness.Check(t, harness.ErrorOf(service.Proclaim(ctx, proclaim)))
	observe("two")

	stillWaiting(t, outcome)
	harness.Check(t, harness.ErrorOf(service.Resign(ctx, &v3electionpb.ResignRequest{Leader: won.Leader})))
	harness.Check(t, <-outcome)
	observe("three")
	harness.WantError(t, harness.ErrorOf(service.Proclaim(ctx, proclaim)), concurrency.ErrElectionNotLeader)
}
