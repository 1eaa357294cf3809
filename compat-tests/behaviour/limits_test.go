package behaviour

import (
	"fmt"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"chainfire/compat-tests/harness"
)

func TestRequestSizeLimits(t *testing.T) {
	t.Parallel()
	const transportAllowance = 512 << 10
	for limit, flags := range map[int][]string{1536 << 10: nil, 5 << 20: {"--max-request-bytes=5242880"}} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			m := startOne(t, flags...)
			put := func(size int) *pb.PutRequest { return &pb.PutRequest{Key: []byte("k"), Value: make([]byte, size)} }

			harness.Check(t, harness.ErrorOf(m.Put(t.Context(), put(limit-100))))
			harness.WantError(t, harness.ErrorOf(m.Put(t.Context(), put(limit+1))), rpctypes.ErrGRPCRequestTooLarge)
			harness.WantError(t, harness.ErrorOf(m.Put(t.Context(), put(limit+transportAllowance-100))), rpctypes.ErrGRPCRequestTooLarge)

			huge := put(limit + transportAllowance)
			harness.WantError(t, harness.ErrorOf(m.Put(t.Context(), huge)), status.Errorf(codes.ResourceExhausted,
				"grpc: received message larger than max (%d vs. %d)", proto.Size(huge), limit+transportAllowance))

			if kv := m.MustRange(key("k")).Kvs[0]; kv.Version != 1 || len(kv.Value) != limit-100 {
				t.Fatalf("k is at version %d with %d bytes, want only the first put", kv.Version, len(kv.Value))
			}
		})
	}
}

func TestTxnOperationLimit(t *testing.T) {
	m := startOne(t)
	txn := &pb.TxnRequest{}
	for i := range 129 {
		txn.Success = append(txn.Success, harness.PutOp(&pb.PutRequest{Key: fmt.Append(nil, i)}))
	}
	harness.WantError(t, harness.ErrorOf(m.Txn(t.Context(), txn)), rpctypes.ErrGRPCTooManyOps)
	txn.Success = txn.Success[:128]
	harness.Check(t, harness.ErrorOf(m.Txn(t.Context(), txn)))
}

func TestDeeplyNestedTxn(t *testing.T) {
	c := start(t, 3)
	op := harness.PutOp(&pb.PutRequest{Key: []byte("deep")})
	for range 48 {
		op = harness.TxnOp(&pb.TxnRequest{Success: []*pb.RequestOp{op}})
	}
	harness.Check(t, harness.ErrorOf(c.Members[0].Txn(t.Context(), op.GetRequestTxn())))
	for _, m := range c.Members {
		if m.MustRange(key("deep")).Count != 1 {
			t.Errorf("%s lacks the innermost put", m.Name)
		}
	}
}
