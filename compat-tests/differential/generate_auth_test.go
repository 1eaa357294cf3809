package differential

import (
	"bytes"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"

	"chainfire/compat-tests/harness"
)

// root is never changed, so that it can always read the state. Its password is the first.
const root = "root"

var (
	users     = []string{"alice", "bob", "carol"}
	roles     = []string{"r1", "r2", "r3", "r4"}
	passwords = []string{"one", "two"}
)

// authSetup turns auth on, with users who may each use more of the keys than the one before.
func authSetup() (requests []proto.Message) {
	for i, user := range append([]string{root}, users...) {
		role := append([]string{root}, roles...)[i]
		permission := &authpb.Permission{PermType: authpb.Permission_READWRITE, Key: []byte("a"), RangeEnd: []byte{'b' + byte(i)}}
		requests = append(requests,
			&pb.AuthUserAddRequest{Name: user, Password: passwords[0]},
			&pb.AuthRoleAddRequest{Name: role},
			&pb.AuthRoleGrantPermissionRequest{Name: role, Perm: permission},
			&pb.AuthUserGrantRoleRequest{User: user, Role: role})
	}
	return append(requests, &pb.AuthEnableRequest{})
}

func (g generator) user() string { return sometimes(g, 98, pick(g, users...)) }

func (g generator) role() string {
	if g.chance(5) {
		return pick(g, root, "")
	}
	return pick(g, roles...)
}

// authChange grants more often than it revokes, so that most users can do something.
func (g generator) authChange() proto.Message {
	key, end := g.span(85)
	switch n := g.IntN(100); {
	case n < 12:
		return &pb.AuthUserAddRequest{Name: g.user(), Password: pick(g, passwords...), Options: sometimes(g, 30, &authpb.UserAddOptions{NoPassword: g.chance(20)})}
	case n < 15:
		return &pb.AuthUserDeleteRequest{Name: g.user()}
	case n < 20:
		return &pb.AuthUserChangePasswordRequest{Name: g.user(), Password: sometimes(g, 90, pick(g, passwords...))}
	case n < 40:
		return &pb.AuthUserGrantRoleRequest{User: g.user(), Role: g.role()}
	case n < 45:
		return &pb.AuthUserRevokeRoleRequest{Name: g.user(), Role: g.role()}
	case n < 57:
		return &pb.AuthRoleAddRequest{Name: g.role()}
	case n < 61:
		return &pb.AuthRoleDeleteRequest{Role: pick(g, roles...)}
	case n < 88:
		kind := pick(g, authpb.Permission_READ, authpb.Permission_WRITE, authpb.Permission_READWRITE, authpb.Permission_READWRITE, unknownEnum)
		return &pb.AuthRoleGrantPermissionRequest{Name: g.role(), Perm: &authpb.Permission{PermType: kind, Key: key, RangeEnd: end}}
	case n < 98:
		return &pb.AuthRoleRevokePermissionRequest{Role: g.role(), Key: key, RangeEnd: end}
	default:
		return &pb.AuthDisableRequest{}
	}
}

// putAfterDelete is one of the Txns that IGNORED.md rules out because they harm etcd.
func (g generator) putAfterDelete() *pb.TxnRequest {
	put := &pb.PutRequest{Key: append([]byte("a"), g.key()...), IgnoreValue: g.chance(40), IgnoreLease: g.chance(40)}
	del := &pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{
		RequestDeleteRange: &pb.DeleteRangeRequest{Key: bytes.Clone(pick(g, noBound, put.Key)), RangeEnd: noBound},
	}}
	ops := []*pb.RequestOp{del, harness.PutOp(put)}
	for i, op := range ops {
		if g.chance(30) {
			ops[i] = harness.TxnOp(&pb.TxnRequest{Success: []*pb.RequestOp{op}})
		}
	}
	return &pb.TxnRequest{Success: ops}
}

// deepTxn nests a put deeper than Chainfire accepts from a client. etcd accepts it, so Chainfire must apply it.
func (g generator) deepTxn() *pb.TxnRequest {
	txn := &pb.TxnRequest{Success: []*pb.RequestOp{harness.PutOp(g.put())}}
	for range 49 + g.IntN(70) {
		txn = &pb.TxnRequest{Success: []*pb.RequestOp{harness.TxnOp(txn)}}
	}
	return txn
}
