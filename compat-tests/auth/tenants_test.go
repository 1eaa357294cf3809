package auth

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	recipes "go.etcd.io/etcd/client/v3/concurrency"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3election/v3electionpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3lock/v3lockpb"

	"chainfire/compat-tests/harness"
)

func giveTenant(t *testing.T, m *harness.Member, user string) {
	t.Helper()
	for _, args := range [][]string{{"tenant", "create", user}, {"tenant", "bind", user, user}} {
		output, err := m.Binary.Command(append(args, "--endpoints="+m.ClientAddr, "--user=root:"+password)...).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %v: %s", args, err, output)
		}
	}
}

// Owner and stranger each have a tenant. Owner's other role must count for nothing.
func TestTenantsShareNoKeyLeaseOrLock(t *testing.T) {
	onlyChainfire(t)
	c := start(t, 3)
	m := c.Others(c.Leader())[0]
	guard(t, m)
	ctx, users := t.Context(), []string{"owner", "stranger"}
	var sessions []*recipes.Session
	for _, user := range users {
		giveTenant(t, m, user)
	}
	for _, user := range users {
		client, err := clientv3.New(clientv3.Config{Endpoints: []string{m.ClientAddr}, Username: user, Password: password})
		harness.Check(t, err)
		t.Cleanup(func() { client.Close() })
		session, err := recipes.NewSession(client)
		harness.Check(t, err)
		sessions = append(sessions, session)

		// Each takes the same names, and neither has to wait for the other.
		changes := client.Watch(ctx, "", clientv3.WithPrefix(), clientv3.WithRev(1))
		mutex, as, lease := recipes.NewMutex(session, "k/lock"), logIn(t, m, user), int64(session.Lease())
		harness.Check(t, mutex.TryLock(ctx))
		if key := (<-changes).Events[0].Kv.Key; string(key) != mutex.Key() {
			t.Errorf("%s's watch shows %q, want %q", user, key, mutex.Key())
		}
		locks, elections := v3lockpb.NewLockClient(m.Conn), v3electionpb.NewElectionClient(m.Conn)
		held, err := locks.Lock(as, &v3lockpb.LockRequest{Name: []byte("k/lock"), Lease: lease})
		harness.Check(t, err)
		won, err := elections.Campaign(as, &v3electionpb.CampaignRequest{Name: []byte("k/seat"), Lease: lease})
		harness.Check(t, err)
		harness.Check(t, harness.ErrorOf(elections.Proclaim(as, &v3electionpb.ProclaimRequest{Leader: won.Leader, Value: []byte(user)})))
		observer, err := elections.Observe(as, &v3electionpb.LeaderRequest{Name: []byte("k/seat")})
		harness.Check(t, err)
		seen, err := observer.Recv()
		harness.Check(t, err)
		if string(held.Key) != mutex.Key() || !bytes.HasPrefix(seen.Kv.Key, []byte("k/seat/")) || string(seen.Kv.Value) != user {
			t.Errorf("%s holds %q, and sees %v", user, held.Key, seen.Kv)
		}
		harness.Check(t, harness.ErrorOf(locks.Unlock(as, &v3lockpb.UnlockRequest{Key: held.Key})))

		stream, err := m.RangeStream(as, &pb.RangeRequest{Key: []byte{0}, RangeEnd: []byte{0}})
		harness.Check(t, err)
		chunk, err := stream.Recv()
		harness.Check(t, err)
		if kvs := chunk.RangeResponse.Kvs; len(kvs) != 1 || !bytes.Equal(kvs[0].Key, won.Leader.Key) {
			t.Errorf("%s has the keys %v", user, kvs)
		}
	}

	theirs := sessions[1].Lease()
	harness.WantError(t, harness.ErrorOf(sessions[0].Client().Revoke(ctx, theirs)), rpctypes.ErrLeaseNotFound)
	harness.WantError(t, harness.ErrorOf(sessions[0].Client().KeepAliveOnce(ctx, theirs)), rpctypes.ErrLeaseNotFound)
	all, err := m.Range(logIn(t, m, "root"), &pb.RangeRequest{Key: []byte{0}, RangeEnd: []byte{0}})
	harness.Check(t, err)
	var folders []string
	for _, kv := range all.Kvs {
		folder, _, _ := strings.Cut(strings.TrimPrefix(string(kv.Key), "/_chainfire/tenants/"), "/k/seat/")
		folders = append(folders, folder)
	}
	if want := []string{"keys/owner", "keys/stranger", "quotas/owner", "quotas/stranger"}; !slices.Equal(folders, want) {
		t.Errorf("the store has %q, want %q", folders, want)
	}
}

// The deadlines grow until one of them ends a call whose write is under way.
func TestTenantKeepsALockThatItAsksForAgainAndGivesUpOn(t *testing.T) {
	onlyChainfire(t)
	m := start(t, 3).Members[0]
	guard(t, m)
	giveTenant(t, m, "owner")
	owner := logIn(t, m, "owner")
	lease := grant(owner, t, m, 3600)
	harness.Check(t, <-lock(owner, m, "l", lease))
	key := func() *mvccpb.KeyValue {
		resp, err := m.Range(owner, harness.Prefix("l/"))
		harness.Check(t, err)
		if len(resp.Kvs) != 1 {
			t.Fatalf("the lock has the keys %v", resp.Kvs)
		}
		return resp.Kvs[0]
	}
	held, limit, cutShort := key(), time.Duration(0), 0
	harness.Eventually(t, "calls that wrote and were given up", func() error {
		before := key()
		limit += limit/4 + 100*time.Microsecond
		ctx, cancel := context.WithTimeout(owner, limit)
		defer cancel()
		err := <-lock(ctx, m, "l", lease)
		harness.Check(t, harness.ErrorOf(m.Put(owner, &pb.PutRequest{Key: []byte("after the call's writes")})))
		switch after := key(); {
		case after.CreateRevision != held.CreateRevision:
			t.Fatalf("the holder's key %v became %v", held, after)
		case err == nil:
			limit /= 2
		case after.Version > before.Version:
			cutShort++
		}
		if cutShort < 10 {
			return errors.New("too few so far")
		}
		return nil
	})
}
