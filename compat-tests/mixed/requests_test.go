package mixed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3election/v3electionpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3lock/v3lockpb"

	"chainfire/compat-tests/harness"
)

// The checks share one cluster, which has an etcd member and two Chainfire members.
func TestRequestsWithEachKindLeading(t *testing.T) {
	forEachRelease(t, func(t *testing.T, minor string) {
		c := startWithAuth(t, minor, 3)
		etcd, _ := c.mix()
		must(auth(etcd).RoleAdd(t.Context(), &pb.AuthRoleAddRequest{Name: "limited"}))
		must(auth(etcd).RoleGrantPermission(t.Context(), &pb.AuthRoleGrantPermissionRequest{
			Name: "limited", Perm: &authpb.Permission{PermType: authpb.READWRITE, Key: []byte("own")},
		}))
		addUser(t, etcd, "limited", "limited")

		c.withEachKindLeading(func(*harness.Member) {
			checkReads(c)
			checkLeases(c)
			checkTokens(c, "limited")
			checkLocks(c)
			checkElections(c)
			checkFailingRanges(c)
			checkDeepTxn(c)
			checkExpiry(c)
			c.AwaitEqualHashes()
		})
	})
}

func checkReads(c *cluster) {
	for _, writer := range c.Members {
		for _, reader := range c.Members {
			value := fmt.Sprint(writer.MustPut("read", "earlier"))
			writer.MustPut("read", value)
			if got := valueOf(reader, "read"); got != value {
				c.t.Fatalf("%s read %q after %s wrote %q", reader.Name, got, writer.Name, value)
			}
		}
	}
}

func checkLeases(c *cluster) {
	t, ctx := c.t, c.t.Context()
	for _, granter := range c.Members {
		id := must(granter.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: 600})).ID
		must(granter.Put(ctx, &pb.PutRequest{Key: []byte("leased"), Lease: id}))
		c.awaitApplied()
		for _, m := range c.Members {
			renewed := must(m.KeepAliveOnce(ctx, id))
			lease := must(m.LeaseTimeToLive(ctx, &pb.LeaseTimeToLiveRequest{ID: id, Keys: true}))
			if renewed.TTL != 600 || lease.GrantedTTL != 600 || lease.TTL < 500 || fmt.Sprintf("%s", lease.Keys) != "[leased]" {
				t.Fatalf("%s renewed %v, and described %v", m.Name, renewed, lease)
			}
		}
		must(c.Others(granter)[0].LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: id}))
		c.awaitApplied()
		for _, m := range c.Members {
			renewed, lease := must(m.KeepAliveOnce(ctx, id)), must(m.LeaseTimeToLive(ctx, &pb.LeaseTimeToLiveRequest{ID: id}))
			if renewed.TTL != 0 || lease.TTL != -1 || len(m.MustRange(key("leased")).Kvs) > 0 {
				t.Fatalf("after a revocation, %s renewed %v, and described %v", m.Name, renewed, lease)
			}
		}
	}
}

// A lease that nobody renews ends, and leases of the same TTL that were granted earlier do not.
func checkExpiry(c *cluster) {
	t, leader := c.t, c.Leader()
	grant := func(name string) int64 {
		id := must(leader.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{TTL: 3})).ID
		must(leader.Put(t.Context(), &pb.PutRequest{Key: []byte(name), Value: []byte("v"), Lease: id}))
		return id
	}
	renewed := map[*harness.Member]int64{}
	for _, m := range c.Others(leader) {
		id := grant("renewed/" + m.Name)
		renewed[m] = id
		stop := harness.Repeat(t, 200*time.Millisecond, func(ctx context.Context) { _, _ = m.KeepAliveOnce(ctx, id) })
		defer leader.LeaseRevoke(t.Context(), &pb.LeaseRevokeRequest{ID: id})
		defer stop()
	}
	grant("abandoned")
	for _, m := range c.Members {
		harness.Eventually(t, "the lease to end on "+m.Name, func() error { return expect(valueOf(m, "abandoned") == "", "its key is there") })
	}
	for m := range renewed {
		if valueOf(m, "renewed/"+m.Name) == "" {
			t.Fatalf("the lease that %s renewed has ended", m.Name)
		}
	}
}

// A token from any member is its user's on every member, until the user's password changes.
func checkTokens(c *cluster, user string) {
	t := c.t
	var tokens []context.Context
	for _, issuer := range c.Members {
		ctx := login(t, issuer, user)
		tokens = append(tokens, ctx)
		c.awaitApplied()
		for _, m := range c.Members {
			must(m.Put(ctx, &pb.PutRequest{Key: []byte("own")}))
			harness.WantError(t, harness.ErrorOf(m.Put(ctx, &pb.PutRequest{Key: []byte("other")})), rpctypes.ErrGRPCPermissionDenied)
		}
	}
	must(auth(c.Leader()).UserChangePassword(t.Context(), &pb.AuthUserChangePasswordRequest{Name: user, Password: user}))
	c.awaitApplied()
	for _, ctx := range tokens {
		for _, m := range c.Members {
			_, err := m.Put(ctx, &pb.PutRequest{Key: []byte("own")})
			if !harness.SameError(err, rpctypes.ErrGRPCInvalidAuthToken) && !harness.SameError(err, rpctypes.ErrGRPCAuthOldRevision) {
				t.Fatalf("an old token got %v from %s", err, m.Name)
			}
		}
	}
}

func TestJWT(t *testing.T) {
	forOneRelease(t, "3.6", func(t *testing.T, minor string) {
		secret := filepath.Join(t.TempDir(), "secret")
		harness.Check(t, os.WriteFile(secret, harness.RandomValue(1, 32), 0o600))
		c := startWithAuth(t, minor, 2, "--auth-token=jwt,sign-method=HS256,priv-key="+secret)
		etcd := c.Members[0]
		must(auth(etcd).RoleAdd(t.Context(), &pb.AuthRoleAddRequest{Name: "limited"}))
		must(auth(etcd).RoleGrantPermission(t.Context(), &pb.AuthRoleGrantPermissionRequest{
			Name: "limited", Perm: &authpb.Permission{PermType: authpb.READWRITE, Key: []byte("own")},
		}))
		addUser(t, etcd, "limited", "limited")
		earlier := login(t, etcd, "limited")
		_, chainfire := c.mix()
		must(chainfire.Put(earlier, &pb.PutRequest{Key: []byte("own")}))
		c.withEachKindLeading(func(*harness.Member) { checkTokens(c, "limited") })
		c.AwaitEqualHashes()
	})
}

// The lock passes from member to member, and the Go client's own recipe sees it as held.
func checkLocks(c *cluster) {
	t, ctx := c.t, login(c.t, c.Leader(), "root")
	c.awaitApplied()
	for i, m := range c.Members {
		next := c.Members[(i+1)%len(c.Members)]
		lease := must(m.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: 600})).ID
		held := must(v3lockpb.NewLockClient(m.Conn).Lock(ctx, &v3lockpb.LockRequest{Name: []byte("lock"), Lease: lease}))
		session := must(concurrency.NewSession(c.clientOf("root", next.ClientURL())))
		rival := concurrency.NewMutex(session, "lock")
		if err := rival.TryLock(t.Context()); !errors.Is(err, concurrency.ErrLocked) {
			t.Fatalf("locking through %s, after %s, returned %v", next.Name, m.Name, err)
		}
		must(v3lockpb.NewLockClient(next.Conn).Unlock(ctx, &v3lockpb.UnlockRequest{Key: held.Key}))
		harness.Check(t, rival.TryLock(t.Context()))
		harness.Check(t, session.Close())
	}
}

func checkElections(c *cluster) {
	t, ctx, name := c.t, login(c.t, c.Leader(), "root"), []byte("election")
	c.awaitApplied()
	of := func(m *harness.Member) v3electionpb.ElectionClient { return v3electionpb.NewElectionClient(m.Conn) }
	for i, m := range c.Members {
		next := c.Members[(i+1)%len(c.Members)]
		lease := must(m.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: 600})).ID
		won := must(of(m).Campaign(ctx, &v3electionpb.CampaignRequest{Name: name, Lease: lease})).Leader
		must(of(next).Proclaim(ctx, &v3electionpb.ProclaimRequest{Leader: won, Value: []byte(m.Name)}))
		if seen := must(of(m).Leader(ctx, &v3electionpb.LeaderRequest{Name: name})).Kv; string(seen.Value) != m.Name {
			t.Fatalf("%s sees the leader %v", m.Name, seen)
		}
		must(of(next).Resign(ctx, &v3electionpb.ResignRequest{Leader: won}))
	}
}

func rangeOp(request *pb.RangeRequest) *pb.RequestOp {
	return &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: request}}
}

// putAndRead is a Txn that etcd before 3.7 fails only on its proposer, if the Range fails.
func putAndRead(read *pb.RangeRequest) *pb.TxnRequest {
	return &pb.TxnRequest{Success: []*pb.RequestOp{harness.PutOp(&pb.PutRequest{Key: []byte("own"), Value: []byte("txn")}), rangeOp(read)}}
}

// Through Chainfire, such a Txn must write on no member.
func checkFailingRanges(c *cluster) {
	t, chainfire := c.t, c.Members[1]
	revision := chainfire.MustPut("own", "before")
	must(chainfire.Compact(t.Context(), &pb.CompactionRequest{Revision: revision, Physical: true}))
	txn := func(ctx context.Context, read *pb.RangeRequest) error {
		return harness.ErrorOf(chainfire.Txn(ctx, putAndRead(read)))
	}
	harness.WantError(t, txn(t.Context(), &pb.RangeRequest{Key: []byte("own"), Revision: revision - 1}), rpctypes.ErrGRPCCompacted)
	harness.WantError(t, txn(t.Context(), &pb.RangeRequest{Key: []byte("own"), Revision: revision + 100}), rpctypes.ErrGRPCFutureRev)
	harness.WantError(t, txn(login(t, chainfire, "limited"), key("other")), rpctypes.ErrGRPCPermissionDenied)
	for _, m := range c.Members {
		if got := valueOf(m, "own"); got != "before" {
			t.Fatalf("a Txn that failed has written %q on %s", got, m.Name)
		}
	}
	responses := must(chainfire.Txn(t.Context(), putAndRead(key("own")))).Responses
	if len(responses) != 2 || string(responses[1].GetResponseRange().Kvs[0].Value) != "txn" {
		t.Fatalf("a valid Txn got %v", responses)
	}
}

// etcd admits Txns that are deeper than any that Chainfire admits.
func checkDeepTxn(c *cluster) {
	value := fmt.Sprint(c.Leader().ID)
	txn := &pb.TxnRequest{Success: []*pb.RequestOp{harness.PutOp(&pb.PutRequest{Key: []byte("deep"), Value: []byte(value)})}}
	for range 127 {
		txn = &pb.TxnRequest{Success: []*pb.RequestOp{harness.TxnOp(txn)}}
	}
	must(c.Members[0].Txn(c.t.Context(), txn))
	for _, m := range c.Members {
		if got := valueOf(m, "deep"); got != value {
			c.t.Fatalf("%s has %q after the deep Txn", m.Name, got)
		}
	}
}

func TestAFullStoreOnEitherKindStopsWritesOnBoth(t *testing.T) {
	forEachRelease(t, func(t *testing.T, minor string) {
		c := start(t, minor, 2, "--quota-backend-bytes=1000000")
		c.mix()
		put := &pb.PutRequest{Key: []byte("k"), Value: harness.RandomValue(0, 1_100_000)}
		c.withEachKindLeading(func(*harness.Member) {
			for _, full := range c.Members {
				harness.WantError(t, harness.ErrorOf(full.Put(t.Context(), put)), rpctypes.ErrGRPCNoSpace)
				for _, m := range c.Members {
					small := &pb.PutRequest{Key: []byte("small")}
					nested := &pb.TxnRequest{Success: []*pb.RequestOp{harness.TxnOp(&pb.TxnRequest{Success: []*pb.RequestOp{harness.PutOp(small)}})}}
					harness.WantError(t, harness.ErrorOf(m.Put(t.Context(), small)), rpctypes.ErrGRPCNoSpace)
					harness.WantError(t, harness.ErrorOf(m.Txn(t.Context(), nested)), rpctypes.ErrGRPCNoSpace)
					harness.WantError(t, harness.ErrorOf(m.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{TTL: 60})), rpctypes.ErrGRPCNoSpace)
					must(m.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: small.Key}))
				}
				must(harness.Etcdctl(t).Run(append([]string{"alarm", "disarm"}, c.ConnectionFlags(c.Others(full)[0])...)...))
				full.MustPut("small", "v")
				c.AwaitEqualHashes()
			}
		})
	})
}
