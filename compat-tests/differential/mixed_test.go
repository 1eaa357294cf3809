package differential

// Random requests to random members of a cluster that Chainfire shares with etcd. The members apply
// one log, so their states must stay equal.

import (
	"bytes"
	"encoding/pem"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"chainfire/compat-tests/harness"
)

var mixedRequests = flag.Int("mixed-requests", 3*mixedRoundLength, "number of random requests to mixed clusters")

const (
	mixedRoundLength = 2000
	// stretchLength requests are sent under one leader, and then the states are compared.
	stretchLength = 500
)

func TestMixed(t *testing.T) {
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("only Chainfire migrates")
	}
	for done := 0; done < *mixedRequests; done += mixedRoundLength {
		roundSeed := *seed + uint64(done/mixedRoundLength)
		release := harness.SharableReleases[roundSeed%uint64(len(harness.SharableReleases))]
		t.Run(fmt.Sprintf("%03d-%s", roundSeed, release), func(t *testing.T) {
			t.Parallel()
			startMixedRound(t, release, roundSeed).play()
		})
	}
}

type mixedRound struct {
	*harness.Cluster
	generator
	t       *testing.T
	release string
	// tokens has the latest token of each user.
	tokens    map[string]string
	authIsOff bool
	// recent describes the requests since the states were last equal.
	recent    []func() string
	succeeded int
}

// startMixedRound starts etcd with auth on, and swaps one member. Even seeds use JWTs.
func startMixedRound(t *testing.T, release string, seed uint64) *mixedRound {
	flags := []string{"--unsafe-no-fsync", "--bcrypt-cost=4", "--heartbeat-interval=50"}
	if seed%2 == 0 {
		_, key := harness.NewECDSAKey(t)
		path := filepath.Join(t.TempDir(), "jwt.pem")
		harness.Check(t, os.WriteFile(path, pem.EncodeToMemory(key), 0o600))
		flags = append(flags, "--auth-token=jwt,sign-method=ES256,priv-key="+path)
	}
	r := &mixedRound{
		Cluster:   harness.EtcdRelease(t, release).Start(t, 3, flags...),
		generator: generator{rand.New(rand.NewPCG(seed, 0)), newModel()},
		t:         t,
		release:   release,
		tokens:    map[string]string{},
	}
	for _, req := range authSetup() {
		harness.Check(t, harness.ErrorOf(invoke(t.Context(), r.Members[0], req)))
	}
	r.Members[0].Swap()
	t.Cleanup(func() {
		if t.Failed() {
			for _, line := range r.recent {
				t.Log(line())
			}
		}
	})
	return r
}

// play keeps one member as Chainfire and one as etcd. The third changes its kind halfway.
func (r *mixedRound) play() {
	if r.chance(50) {
		r.convert(r.Members[2])
	}
	for sent := 0; sent < mixedRoundLength; sent += stretchLength {
		if sent == mixedRoundLength/2 {
			r.convert(r.Members[2])
		}
		r.moveLeader(r.Members[sent/stretchLength%2])
		for range stretchLength {
			r.sendOne()
		}
		r.compareStates()
	}
	if r.succeeded < mixedRoundLength/4 {
		r.t.Errorf("only %d requests succeeded, which tests little", r.succeeded)
	}
	r.t.Logf("%d of %d requests succeeded, up to revision %d", r.succeeded, mixedRoundLength, r.store.revision)
}

func (r *mixedRound) convert(m *harness.Member) {
	if m.RunsChainfire() {
		m.RollBack(harness.EtcdRelease(r.t, r.release))
	} else {
		m.Swap()
	}
}

func (r *mixedRound) sendOne() {
	user := root
	if r.chance(40) {
		user = r.user()
	}
	switch n := r.IntN(1000); {
	case r.authIsOff && n < 200:
		r.send(r.anyMember(), root, &pb.AuthEnableRequest{})
	case n < 150:
		r.send(r.anyMember(), pick(r.generator, root, root, root, user), r.authChange())
	case n < 155:
		err := r.send(r.memberOfKind(true), root, r.putAfterDelete())
		if !harness.SameError(err, rpctypes.ErrGRPCDuplicateKey) && len(r.store.alarms) == 0 {
			r.t.Fatalf("Chainfire answered a request that harms etcd with %v", err)
		}
	case n < 157:
		r.send(r.memberOfKind(true), root, &pb.AlarmRequest{Action: unknownEnum})
	case n < 160:
		r.send(r.memberOfKind(false), user, r.deepTxn())
	default:
		req := r.unaryRequest()
		if hasInvertedRange(req) {
			user = root
		}
		if r.mayDivideEtcd(user, req) || r.release == "3.5" && hasUnknownSort(req) {
			r.send(r.memberOfKind(true), user, req)
		} else {
			r.send(r.anyMember(), user, req)
		}
	}
}

// unaryRequest leaves out the streams, which change no state.
func (r *mixedRound) unaryRequest() proto.Message {
	for {
		switch req := generate(step(r.Uint64()), r.store); req.(type) {
		case rangeStreamRequest, *pb.WatchCreateRequest, *pb.WatchCancelRequest, *pb.WatchProgressRequest:
		default:
			return req
		}
	}
}

// mayDivideEtcd reports whether a request is a Txn with a top-level Range that may fail. Before 3.7,
// such a Txn fails on the etcd member that proposes it, and writes on the others.
func (r *mixedRound) mayDivideEtcd(user string, req proto.Message) bool {
	txn, _ := req.(*pb.TxnRequest)
	return r.release != "3.7" && slices.ContainsFunc(slices.Concat(txn.GetSuccess(), txn.GetFailure()), func(op *pb.RequestOp) bool {
		get := op.GetRequestRange()
		return get != nil && (user != root || get.Revision != 0 && (get.Revision < r.store.compacted || get.Revision > r.store.revision))
	})
}

// hasInvertedRange reports whether a delete or a Txn names a range that ends before it begins.
// Whether etcd permits a user such a range depends on the shape of a tree, which Chainfire does not match.
func hasInvertedRange(req proto.Message) bool {
	type keyRange interface {
		GetKey() []byte
		GetRangeEnd() []byte
	}
	inverted := func(r keyRange) bool {
		end := r.GetRangeEnd()
		return len(end) > 0 && !bytes.Equal(end, noBound) && bytes.Compare(end, r.GetKey()) < 0
	}
	if del, ok := req.(*pb.DeleteRangeRequest); ok {
		return inverted(del)
	}
	txn, _ := req.(*pb.TxnRequest)
	return slices.ContainsFunc(txn.GetCompare(), func(c *pb.Compare) bool { return inverted(c) }) ||
		slices.ContainsFunc(slices.Concat(txn.GetSuccess(), txn.GetFailure()), func(op *pb.RequestOp) bool {
			return inverted(op.GetRequestRange()) || inverted(op.GetRequestDeleteRange()) || hasInvertedRange(op.GetRequestTxn())
		})
}

// hasUnknownSort reports whether a request has a Range on which etcd 3.5 panics. Later releases refuse it.
func hasUnknownSort(req proto.Message) bool {
	if txn, _ := req.(*pb.TxnRequest); txn != nil {
		return slices.ContainsFunc(slices.Concat(txn.Success, txn.Failure), func(op *pb.RequestOp) bool {
			return hasUnknownSort(op.GetRequestRange()) || hasUnknownSort(op.GetRequestTxn())
		})
	}
	get, _ := req.(*pb.RangeRequest)
	return get.GetSortTarget() == unknownEnum || get.GetSortOrder() == unknownEnum
}

func (r *mixedRound) anyMember() *harness.Member { return pick(r.generator, r.Members...) }

func (r *mixedRound) memberOfKind(chainfire bool) *harness.Member {
	for {
		if m := r.anyMember(); m.RunsChainfire() == chainfire {
			return m
		}
	}
}

// send returns the member's refusal, if any. A member that gives no answer fails the test.
func (r *mixedRound) send(m *harness.Member, user string, req proto.Message) error {
	resp, err := r.call(m, user, req)
	r.recent = append(r.recent, func() string { return fmt.Sprintf("%s as %q: %.2000s: %v", label(m), user, describe(req), err) })
	if code := status.Code(err); code == codes.Unavailable || code == codes.DeadlineExceeded || code == codes.Internal {
		r.t.Fatalf("%s gave no answer: %v", label(m), err)
	}
	if err != nil {
		return err
	}
	r.succeeded++
	r.store.observe(req, []proto.Message{resp})
	switch req.(type) {
	case *pb.AuthEnableRequest:
		r.authIsOff = false
	case *pb.AuthDisableRequest:
		r.authIsOff = true
	}
	return nil
}

func (r *mixedRound) moveLeader(target *harness.Member) {
	harness.Eventually(r.t, target.Name+" to lead", func() error {
		leader := r.leader()
		if leader == target {
			return nil
		}
		_, err := r.call(leader, root, &pb.MoveLeaderRequest{TargetID: target.ID})
		return fmt.Errorf("%s led, and its transfer returned %v", leader.Name, err)
	})
}

// leader waits until all members name the same leader. With auth on, Status needs a user.
func (r *mixedRound) leader() (leader *harness.Member) {
	harness.Eventually(r.t, "a leader", func() error {
		var named []uint64
		for _, m := range r.Members {
			resp, err := r.call(m, root, &pb.StatusRequest{})
			if err != nil {
				return err
			}
			named = append(named, resp.(*pb.StatusResponse).Leader)
		}
		i := slices.IndexFunc(r.Members, func(m *harness.Member) bool { return m.ID == named[0] })
		if i < 0 || slices.Min(named) != slices.Max(named) {
			return fmt.Errorf("the members name %x", named)
		}
		leader = r.Members[i]
		return nil
	})
	return leader
}

func label(m *harness.Member) string {
	if m.RunsChainfire() {
		return m.Name + " (Chainfire)"
	}
	return m.Name + " (etcd)"
}
