package behaviour

import (
	"fmt"
	"slices"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"chainfire/compat-tests/harness"
)

func TestGrowAndShrinkUnderWrites(t *testing.T) {
	c := start(t, 1)
	ledger := harness.NewLedger(t)
	underWrites := func(via *harness.Member, change func()) {
		t.Helper()
		stop := ledger.Write([]*harness.Member{via}, 2, gentle)
		ledger.AwaitMore(20)
		change()
		ledger.AwaitMore(20)
		stop()
		ledger.Verify(c)
		wantVoters(t, c)
	}
	removeAndAwaitExit := func(m, via *harness.Member) {
		t.Helper()
		c.Remove(m, via)
		if code := m.AwaitExit(); code != 0 {
			t.Fatalf("the removed %s exited with %d, want 0:\n%s", m.Name, code, m.Tail(10))
		}
	}

	first := c.Members[0]
	underWrites(first, func() {
		learner := c.Add(true)
		learner.Start()
		c.Promote(learner, first)
	})
	underWrites(first, func() { c.Add(false).Start() })

	leader := c.Leader()
	follower := c.Others(leader)[0]
	underWrites(follower, func() { removeAndAwaitExit(leader, follower) })

	leader = c.Leader()
	follower = c.Others(leader)[0]
	underWrites(leader, func() { removeAndAwaitExit(follower, follower) })

	leader.Kill()
	leader.Start()
	ledger.Verify(c)
	wantVoters(t, c)
}

func TestNewMemberJoinsFromSnapshot(t *testing.T) {
	c := start(t, 1, shortLog...)
	first := c.Members[0]
	ledger := harness.NewLedger(t)
	stop := ledger.Write(c.Members, 8, gentle)
	ledger.AwaitMore(500)

	learner := c.Add(true)
	learner.Start()
	learner.AwaitOutput(snapshotLine)
	c.Promote(learner, first)
	stop()
	ledger.Verify(c)
	wantVoters(t, c)
}

func TestIDsEqualEtcds(t *testing.T) {
	t.Parallel()
	c := harness.Etcd(t).Start(t, 3, "--initial-cluster-token=some-token")
	want := listMembers(t, c.Members[0])
	for _, m := range c.Members {
		m.Destroy()
		m.Binary = harness.Server(t)
	}
	c.StartAll()

	got := listMembers(t, c.Members[0])
	got.Header.RaftTerm = want.Header.RaftTerm
	if !proto.Equal(got, want) {
		t.Fatalf("got %v\nwant %v", got, want)
	}
}

func TestMemberUpdate(t *testing.T) {
	c := start(t, 3)
	leader := c.Leader()
	moved := c.Others(leader)[0]
	update := func(id uint64, url string) error {
		return harness.ErrorOf(leader.MemberUpdate(t.Context(), &pb.MemberUpdateRequest{ID: id, PeerURLs: []string{url}}))
	}
	moved.Stop()
	moved.PeerAddr = harness.ReserveAddr(t)

	harness.WantError(t, update(moved.ID, leader.PeerURL()), rpctypes.ErrGRPCPeerURLExist)
	if leader.Binary.IsChainfire(t) { // etcd panics.
		harness.WantError(t, update(moved.ID, "no-scheme"), rpctypes.ErrGRPCMemberBadURLs)
	}
	harness.WantError(t, update(unknownMember, moved.PeerURL()), rpctypes.ErrGRPCMemberNotFound)
	harness.Check(t, update(moved.ID, moved.PeerURL()))

	moved.Start()
	moved.MustPut("k", "v")
	wantVoters(t, c)
}

const unknownMember = 0x1234

func TestStrictReconfiguration(t *testing.T) {
	c := start(t, 3)
	leader := c.Leader()
	followers := c.Others(leader)
	add := func(url string) error {
		return harness.ErrorOf(leader.MemberAdd(t.Context(), &pb.MemberAddRequest{PeerURLs: []string{url}}))
	}
	remove := func(id uint64) error {
		return harness.ErrorOf(leader.MemberRemove(t.Context(), &pb.MemberRemoveRequest{ID: id}))
	}

	// The leader has not been connected to any restarted member for five seconds.
	for _, m := range followers {
		m.Stop()
		m.Start()
	}
	harness.WantError(t, add("http://"+harness.ReserveAddr(t)), rpctypes.ErrGRPCUnhealthy)
	harness.WantError(t, remove(followers[0].ID), rpctypes.ErrGRPCUnhealthy)

	c.Add(false)
	harness.WantError(t, add("no-scheme"), rpctypes.ErrGRPCMemberBadURLs)
	harness.WantError(t, remove(unknownMember), rpctypes.ErrGRPCMemberNotFound)
}

func TestReconfigurationNeedsStartedMembers(t *testing.T) {
	c := start(t, 1)
	first := c.Members[0]
	c.Add(false) // Never started.

	// etcd's table of errors says FailedPrecondition, but its server sends Unknown.
	want := status.Error(codes.Unknown, rpctypes.ErrMemberNotEnoughStarted.Error())
	_, err := first.MemberAdd(t.Context(), &pb.MemberAddRequest{PeerURLs: []string{"http://" + harness.ReserveAddr(t)}})
	harness.WantError(t, err, want)
	_, err = first.MemberRemove(t.Context(), &pb.MemberRemoveRequest{ID: first.ID})
	harness.WantError(t, err, want)
}

func TestLearnerRestrictions(t *testing.T) {
	c := start(t, 1)
	ctx, voter := t.Context(), c.Members[0]
	promote := func(id uint64) error {
		return harness.ErrorOf(voter.MemberPromote(ctx, &pb.MemberPromoteRequest{ID: id}))
	}
	addLearner := func(url string) error {
		return harness.ErrorOf(voter.MemberAdd(ctx, &pb.MemberAddRequest{PeerURLs: []string{url}, IsLearner: true}))
	}
	voter.MustPut("k", "v")
	harness.WantError(t, addLearner(voter.PeerURL()), rpctypes.ErrGRPCPeerURLExist)

	learner := c.Add(true)
	harness.WantError(t, addLearner("http://"+harness.ReserveAddr(t)), rpctypes.ErrGRPCTooManyLearners)
	harness.WantError(t, promote(learner.ID), rpctypes.ErrGRPCLearnerNotReady)
	harness.WantError(t, promote(voter.ID), rpctypes.ErrGRPCMemberNotLearner)
	harness.WantError(t, promote(unknownMember), rpctypes.ErrGRPCMemberNotFound)

	learner.Start()
	if !learner.MustStatus().IsLearner {
		t.Error("Status does not call the learner one")
	}
	if resp := learner.MustRange(&pb.RangeRequest{Key: []byte("k"), Serializable: true}); resp.Count != 1 {
		t.Errorf("a serializable read on the learner gave %v", resp)
	}
	for name, err := range map[string]error{
		"Range":          harness.ErrorOf(learner.Range(ctx, key("k"))),
		"Put":            harness.ErrorOf(learner.Put(ctx, &pb.PutRequest{Key: []byte("k")})),
		"Txn":            harness.ErrorOf(learner.Txn(ctx, &pb.TxnRequest{})),
		"LeaseGrant":     harness.ErrorOf(learner.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: 60})),
		"LeaseKeepAlive": harness.ErrorOf(learner.KeepAliveOnce(ctx, 1)),
		"MemberList":     harness.ErrorOf(learner.MemberList(ctx, &pb.MemberListRequest{})),
		"Watch":          firstWatchError(ctx, learner),
	} {
		if !harness.SameError(err, rpctypes.ErrGRPCNotSupportedForLearner) {
			t.Errorf("%s on the learner gave %v", name, err)
		}
	}
	harness.WantError(t, harness.ErrorOf(voter.MoveLeader(ctx, &pb.MoveLeaderRequest{TargetID: learner.ID})), rpctypes.ErrGRPCBadLeaderTransferee)
}

// listMembers waits out any election.
func listMembers(t *testing.T, via *harness.Member) (list *pb.MemberListResponse) {
	t.Helper()
	harness.Eventually(t, "the list of members", func() (err error) {
		list, err = via.MemberList(t.Context(), &pb.MemberListRequest{Linearizable: true})
		return err
	})
	return list
}

// wantVoters checks that every member lists exactly the cluster's members, as voters.
func wantVoters(t *testing.T, c *harness.Cluster) {
	t.Helper()
	var want []string
	for _, m := range c.Members {
		want = append(want, fmt.Sprint(m.ID, m.Name, []string{m.PeerURL()}, []string{m.ClientURL()}, false))
	}
	slices.Sort(want)
	for _, via := range c.Members {
		var got []string
		for _, m := range listMembers(t, via).Members {
			got = append(got, fmt.Sprint(m.ID, m.Name, m.PeerURLs, m.ClientURLs, m.IsLearner))
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Fatalf("%s lists %q\nwant %q", via.Name, got, want)
		}
	}
}
