package loads

import (
	"bytes"
	"fmt"
	"io"
	"testing"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"google.golang.org/grpc/metadata"

	"chainfire/compat-tests/harness"
)

// deletePrefix deletes the keys under a prefix in one revision. A delete of millions of keys may
// outlast its request, and is then waited for.
func (t *trial) deletePrefix(m *harness.Member, prefix string) {
	t.Helper()
	all := harness.Prefix(prefix)
	_, err := m.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: all.Key, RangeEnd: all.RangeEnd})
	if !harness.IsUnavailable(err) {
		harness.Check(t, err)
		return
	}
	all.CountOnly = true
	harness.Eventually(t, "the delete to be applied", func() error {
		if left := m.MustRange(all).Count; left > 0 {
			return fmt.Errorf("%d keys are left", left)
		}
		return nil
	})
}

// wantFilled checks that kvs are the first keys that fill puts under a prefix, with their values.
func (t *trial) wantFilled(kvs []*mvccpb.KeyValue, prefix string, keys, valueBytes int) {
	t.Helper()
	if len(kvs) != keys {
		t.Fatalf("got %d keys, want %d", len(kvs), keys)
	}
	for i, kv := range kvs {
		if !bytes.Equal(kv.Key, key(prefix, i)) || !bytes.Equal(kv.Value, harness.RandomValue(i, valueBytes)) {
			t.Fatalf("key number %d is %v", i, kv)
		}
	}
}

// readDeletedPrefix recovers from a bad delete, by listing the prefix at the revision before it.
func readDeletedPrefix(t *testing.T, keys int, list func(*trial, *harness.Member, *pb.RangeRequest) []*mvccpb.KeyValue) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		request := harness.Prefix("k/")
		request.Revision = t.fill(m, "k/", keys, 256)
		t.deletePrefix(m, "k/")
		t.measure(func() { t.wantFilled(list(t, m, request), "k/", keys, 256) })
	})
}

func TestDeletedPrefixInOneRange(t *testing.T) {
	readDeletedPrefix(t, size(16_000, 400_000), func(_ *trial, m *harness.Member, request *pb.RangeRequest) []*mvccpb.KeyValue {
		return m.MustRange(request).Kvs
	})
}

func TestDeletedPrefixInAStream(t *testing.T) {
	readDeletedPrefix(t, size(3_000, 400_000), func(t *trial, m *harness.Member, request *pb.RangeRequest) (kvs []*mvccpb.KeyValue) {
		stream, err := m.RangeStream(t.Context(), request)
		harness.Check(t, err)
		for count := int64(0); ; {
			chunk, err := stream.Recv()
			if err == io.EOF && count == int64(len(kvs)) {
				return kvs
			}
			harness.Check(t, err)
			kvs, count = append(kvs, chunk.RangeResponse.Kvs...), chunk.RangeResponse.Count
		}
	})
}

// Each page's response must count the rest of the range, on any server.
func TestDeletedPrefixInAClientsPages(t *testing.T) {
	keys := size(3_000, 100_000)
	readDeletedPrefix(t, keys, func(t *trial, m *harness.Member, request *pb.RangeRequest) (kvs []*mvccpb.KeyValue) {
		for request.Limit = 500; ; request.Key = append(bytes.Clone(kvs[len(kvs)-1].Key), 0) {
			page := m.MustRange(request)
			if want := int64(keys - len(kvs)); page.Count != want {
				t.Fatalf("a page counts %d keys, want %d", page.Count, want)
			}
			if kvs = append(kvs, page.Kvs...); !page.More {
				return kvs
			}
		}
	})
}

func TestKeysOnlyListWithARevisionFilter(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		keys := size(2_000, 400_000)
		request := harness.Prefix("k/")
		request.KeysOnly, request.MinModRevision = true, t.fill(m, "k/old/", keys/4, 16)+1
		t.fill(m, "k/new/", keys, 16)
		t.measure(func() {
			for range 3 {
				t.wantFilled(m.MustRange(request).Kvs, "k/new/", keys, 0)
			}
		})
	})
}

// Every key has been rewritten many times since the revision that is listed.
func TestListAtARevisionLongAgo(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		keys, rewrites := size(200, 5_000), 40
		request := harness.Prefix("k/")
		t.fill(m, "k/", keys, 16)
		request.Revision = t.fill(m, "k/", keys, 100)
		for range rewrites {
			t.fill(m, "k/", keys, 16)
		}
		t.measure(func() {
			for range choose(2, 50) {
				t.wantFilled(m.MustRange(request).Kvs, "k/", keys, 100)
			}
		})
	})
}

func TestVersionsOfLongKeys(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		prefix, keys, versions := string(harness.RandomValue(0, 4096))+"/", size(100, 5_000), 20
		t.measure(func() {
			request := harness.Prefix(prefix)
			request.Revision = t.fill(m, prefix, keys, 8)
			for range versions - 1 {
				t.fill(m, prefix, keys, 16)
			}
			t.wantFilled(m.MustRange(request).Kvs, prefix, keys, 8)
		})
	})
}

// A few keys change between compactions of a large store, as under Kubernetes.
func TestCompactionsOfAQuietStore(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		compact := func(revision int64) uint32 {
			harness.Check(t, harness.ErrorOf(m.Compact(t.Context(), &pb.CompactionRequest{Revision: revision, Physical: true})))
			hash, err := m.HashKV(t.Context(), &pb.HashKVRequest{Revision: revision})
			harness.Check(t, err)
			return hash.Hash
		}
		compact(t.fill(m, "k/", size(2_000, 200_000), 1024))
		t.measure(func() {
			for range 5 {
				compact(t.fill(m, "k/", 500, 1000))
			}
		})
		revision := t.fill(m, "k/", 300, 900)
		read, err := m.HashKV(t.Context(), &pb.HashKVRequest{Revision: revision})
		harness.Check(t, err)
		if kept := compact(revision); kept != read.Hash {
			t.Fatalf("the compaction's hash is %d, but reading every row gave %d", kept, read.Hash)
		}
	})
}

// Each of the user's roles covers one piece of the range.
func TestRangeAcrossManyRoles(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1, "--bcrypt-cost=4").Members[0]
		ctx, auth, roles := t.Context(), pb.NewAuthClient(m.Conn), size(100, 1_000)
		t.fill(m, "k/", roles, 16)
		for _, name := range []string{"root", "reader"} {
			harness.Check(t, harness.ErrorOf(auth.UserAdd(ctx, &pb.AuthUserAddRequest{Name: name, Password: name})))
		}
		harness.Check(t, harness.ErrorOf(auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: "root", Role: "root"})))
		for i := range roles {
			role := fmt.Sprint("role", i)
			perm := &authpb.Permission{PermType: authpb.Permission_READ, Key: key("k/", i), RangeEnd: key("k/", i+1)}
			harness.Check(t, harness.ErrorOf(auth.RoleAdd(ctx, &pb.AuthRoleAddRequest{Name: role})))
			harness.Check(t, harness.ErrorOf(auth.RoleGrantPermission(ctx, &pb.AuthRoleGrantPermissionRequest{Name: role, Perm: perm})))
			harness.Check(t, harness.ErrorOf(auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: "reader", Role: role})))
		}
		harness.Check(t, harness.ErrorOf(auth.AuthEnable(ctx, &pb.AuthEnableRequest{})))
		login, err := auth.Authenticate(ctx, &pb.AuthenticateRequest{Name: "reader", Password: "reader"})
		harness.Check(t, err)
		ctx = metadata.AppendToOutgoingContext(ctx, "token", login.Token)

		readUpTo := func(end int) error {
			return harness.ErrorOf(m.Range(ctx, &pb.RangeRequest{Key: key("k/", 0), RangeEnd: key("k/", end), Limit: 1}))
		}
		t.measure(func() { harness.Concurrently(t, 4, choose(20, 2_000), func(int) error { return readUpTo(roles) }) })
		if readUpTo(roles+1) == nil {
			t.Fatal("a range past the last role was allowed")
		}
	})
}

// Each waiter for a lock joins the queue in a Txn that reads the holder, and then looks for the
// waiter just ahead of it, as the client library's recipe does.
func TestLongQueueForALock(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(1).Members[0]
		waiters := size(200, 3_000)
		first := func(order pb.RangeRequest_SortOrder) *pb.RangeRequest {
			request := harness.Prefix("lock/")
			request.SortTarget, request.SortOrder, request.Limit = pb.RangeRequest_CREATE, order, 1
			return request
		}
		holder := &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: first(pb.RangeRequest_ASCEND)}}
		m.MustPut("lock/holder", "")
		t.measure(func() {
			harness.Concurrently(t, 8, waiters, func(i int) error {
				join := harness.PutOp(&pb.PutRequest{Key: key("lock/", i)})
				joined, err := m.Txn(t.Context(), &pb.TxnRequest{Success: []*pb.RequestOp{join, holder}})
				if err != nil {
					return err
				}
				request := first(pb.RangeRequest_DESCEND)
				request.MaxCreateRevision = joined.Header.Revision - 1
				ahead, err := m.Range(t.Context(), request)
				if err != nil {
					return err
				}
				if held := joined.Responses[1].GetResponseRange().Kvs[0]; string(held.Key) != "lock/holder" || ahead.Kvs[0].CreateRevision != request.MaxCreateRevision {
					return fmt.Errorf("the waiter of revision %d found %v holding and %v ahead", joined.Header.Revision, held, ahead.Kvs)
				}
				return nil
			})
		})
	})
}

// Each Txn writes only if no key of a large prefix has changed since it was read.
func TestTxnsGuardedByAWholePrefix(t *testing.T) {
	run(t, func(t *trial) {
		m := t.start(3).Members[0]
		all := harness.Prefix("k/")
		unchanged := &pb.Compare{
			Key: all.Key, RangeEnd: all.RangeEnd, Target: pb.Compare_MOD, Result: pb.Compare_LESS,
			TargetUnion: &pb.Compare_ModRevision{ModRevision: t.fill(m, "k/", size(1_000, 20_000), 16) + 1},
		}
		succeeds := func() bool {
			put := harness.PutOp(&pb.PutRequest{Key: []byte("result")})
			resp, err := m.Txn(t.Context(), &pb.TxnRequest{Compare: []*pb.Compare{unchanged}, Success: []*pb.RequestOp{put}})
			harness.Check(t, err)
			return resp.Succeeded
		}
		t.measure(func() {
			for range choose(10, 50) {
				if !succeeds() {
					t.Fatal("the compare failed, though no key had changed")
				}
			}
		})
		if m.MustPut("k/new", ""); succeeds() {
			t.Fatal("the compare missed a change")
		}
	})
}
