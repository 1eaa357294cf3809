package behaviour

import (
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"chainfire/compat-tests/harness"
)

func TestReservedPrefix(t *testing.T) {
	onlyChainfire(t)
	const prefix = "/_chainfire/"
	m, ctx := startOne(t), t.Context()
	all := harness.Prefix(prefix)
	watch(ctx, t, m, &pb.WatchCreateRequest{Key: all.Key, RangeEnd: all.RangeEnd})

	put := &pb.PutRequest{Key: []byte(prefix + "k")}
	ops := []*pb.RequestOp{harness.PutOp(&pb.PutRequest{Key: []byte("ordinary")}), harness.PutOp(put)}
	for name, err := range map[string]error{
		"Put":        harness.ErrorOf(m.Put(ctx, put)),
		"Txn":        harness.ErrorOf(m.Txn(ctx, &pb.TxnRequest{Success: ops})),
		"nested Txn": harness.ErrorOf(m.Txn(ctx, &pb.TxnRequest{Success: []*pb.RequestOp{harness.TxnOp(&pb.TxnRequest{Success: ops})}})),
	} {
		if s := status.Convert(err); s.Code() != codes.InvalidArgument || !strings.Contains(s.Message(), prefix) {
			t.Errorf("%s gave %v, want InvalidArgument that names the prefix", name, err)
		}
	}
	if resp := m.MustRange(all); resp.Count != 0 || resp.Header.Revision != 1 {
		t.Errorf("refused writes left %v", resp)
	}

	m.MustPut("/_chainfire", "just before")
	m.MustPut("/_chainfire0", "just after")
	resp, err := m.DeleteRange(ctx, &pb.DeleteRangeRequest{Key: []byte("/"), RangeEnd: []byte("0")})
	if resp.GetDeleted() != 2 {
		t.Errorf("a delete across the prefix gave %v and error %v, want both neighbours deleted", resp, err)
	}
}
