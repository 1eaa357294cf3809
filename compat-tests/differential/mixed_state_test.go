package differential

// Reading and comparing all of the replicated state of each member.

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"

	gocmp "github.com/google/go-cmp/cmp"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/testing/protocmp"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"chainfire/compat-tests/harness"
)

// state is a member's responses, without their headers, by the request.
type state map[string]proto.Message

// compareStates may have to try again while leases expire and compactions finish.
func (r *mixedRound) compareStates() {
	for _, m := range r.Members {
		m.WantNoPanic()
	}
	r.awaitEqual("alarms", r.readAlarms)
	for len(r.store.alarms) > 0 { // CORRUPT refuses reads.
		harness.Check(r.t, r.send(r.anyMember(), root, disarm(r.store.alarms[0])))
	}
	r.awaitEqual("users and roles", r.readAuth)
	r.awaitEqual("keys", r.readKeys)
	r.awaitEqual("leases", r.readLeases)
	r.recent = nil
}

func (r *mixedRound) awaitEqual(what string, read func(*harness.Member, state)) {
	harness.Eventually(r.t, "equal "+what, func() error {
		var first state
		for i, m := range r.Members {
			s := state{}
			if read(m, s); i == 0 {
				first = s
			} else if !maps.EqualFunc(first, s, proto.Equal) {
				difference := gocmp.Diff(first, s, protocmp.Transform())
				return fmt.Errorf("(- %s, + %s)\n%.5000s", label(r.Members[0]), label(m), difference)
			}
		}
		return nil
	})
}

// note adds a member's response to its state.
func note[Response proto.Message](r *mixedRound, m *harness.Member, s state, req proto.Message) Response {
	resp, err := r.call(m, root, req)
	if err != nil {
		r.t.Fatalf("%s: %s: %v", label(m), describe(req), err)
	}
	message := resp.ProtoReflect()
	message.Clear(message.Descriptor().Fields().ByName("header"))
	s[describe(req)] = resp
	return resp.(Response)
}

func (r *mixedRound) readAlarms(m *harness.Member, s state) {
	slices.SortFunc(note[*pb.AlarmResponse](r, m, s, &pb.AlarmRequest{}).Alarms, func(a, b *pb.AlarmMember) int {
		return cmp.Or(cmp.Compare(a.MemberID, b.MemberID), cmp.Compare(a.Alarm, b.Alarm))
	})
}

func (r *mixedRound) readAuth(m *harness.Member, s state) {
	note[*pb.AuthStatusResponse](r, m, s, &pb.AuthStatusRequest{})
	for _, role := range note[*pb.AuthRoleListResponse](r, m, s, &pb.AuthRoleListRequest{}).Roles {
		if role != root { // From 3.6 on, its permissions are a constant in the response.
			note[*pb.AuthRoleGetResponse](r, m, s, &pb.AuthRoleGetRequest{Role: role})
		}
	}
	for _, user := range note[*pb.AuthUserListResponse](r, m, s, &pb.AuthUserListRequest{}).Users {
		note[*pb.AuthUserGetResponse](r, m, s, &pb.AuthUserGetRequest{Name: user})
		for _, password := range append([]string{""}, passwords...) {
			login := &pb.AuthenticateRequest{Name: user, Password: password}
			s[describe(login)] = wrapperspb.Bool(harness.ErrorOf(invoke(r.t.Context(), m, login)) == nil)
		}
	}
}

func (r *mixedRound) readKeys(m *harness.Member, s state) {
	note[*pb.RangeResponse](r, m, s, &pb.RangeRequest{Key: noBound, RangeEnd: noBound})
	resp, err := r.call(m, root, &pb.HashKVRequest{})
	harness.Check(r.t, err)
	hash := resp.(*pb.HashKVResponse)
	s["hash"] = &pb.HashKVResponse{Hash: hash.Hash, CompactRevision: hash.CompactRevision, HashRevision: hash.Header.Revision} // 3.5 lacks the last.
}

// readLeases makes the member lead, since a follower passes TimeToLive on to the leader.
func (r *mixedRound) readLeases(m *harness.Member, s state) {
	r.moveLeader(m)
	leases := note[*pb.LeaseLeasesResponse](r, m, s, &pb.LeaseLeasesRequest{}).Leases
	slices.SortFunc(leases, func(a, b *pb.LeaseStatus) int { return cmp.Compare(a.ID, b.ID) })
	for _, lease := range leases {
		resp := note[*pb.LeaseTimeToLiveResponse](r, m, s, &pb.LeaseTimeToLiveRequest{ID: lease.ID, Keys: true})
		resp.TTL = erased
		slices.SortFunc(resp.Keys, bytes.Compare)
	}
}
