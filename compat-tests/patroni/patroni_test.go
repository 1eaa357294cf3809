package patroni

import (
	"fmt"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"

	"chainfire/compat-tests/harness"
)

const (
	// lockTTL is the shortest that Patroni allows.
	lockTTL = 20 * time.Second
	// timeout has to cover initdb, a base backup, or the expiry of the lock.
	timeout = 2 * time.Minute
)

func TestPrimaryOutlivesTheLeaderAndFailsOver(t *testing.T) {
	store := harness.Start(t, 3)
	site := newSite(t, store)
	primary, standby := site.start("a"), site.start("b")

	leader := store.Leader()
	var elected *mvccpb.KeyValue
	await(t, "an election", func() (err error) {
		elected, err = lock(leader)
		return err
	})
	if string(elected.Value) == standby.name {
		primary, standby = standby, primary
	}
	primary.awaitAnswer("SELECT pg_is_in_recovery()", "f")
	standby.awaitAnswer("SELECT status FROM pg_stat_wal_receiver", "streaming")
	primary.mustQuery("CREATE TABLE steps AS SELECT 1 AS step")
	started := primary.mustQuery("SELECT pg_postmaster_start_time()")
	t.Logf("%s is the primary, and %s streams from it", primary.name, standby.name)

	leader.Kill()
	leader = store.LeaderAmong(store.Others(leader))
	// A new leader gives each lease its whole TTL again. Only a lock that
	// lasts longer than that is known to be renewed.
	for end := time.Now().Add(lockTTL * 3 / 2); time.Now().Before(end); time.Sleep(time.Second) {
		held, err := lock(leader)
		harness.Check(t, err)
		if held.CreateRevision != elected.CreateRevision || string(held.Value) != primary.name {
			t.Fatalf("the lock went from %v to %v", elected, held)
		}
	}
	// Patroni demotes a primary by restarting it.
	if since := primary.mustQuery("SELECT pg_postmaster_start_time()"); since != started {
		t.Fatalf("the primary of %s was restarted at %s", started, since)
	}
	primary.mustQuery("INSERT INTO steps VALUES (2)")
	standby.awaitAnswer("SELECT count(*), pg_is_in_recovery() FROM steps", "2|t")
	t.Logf("%s stayed the primary when the store's leader was killed", primary.name)

	primary.crash()
	standby.awaitAnswer("SELECT pg_is_in_recovery()", "f")
	standby.mustQuery("INSERT INTO steps VALUES (3)")
	standby.awaitAnswer("SELECT array_agg(step ORDER BY step) FROM steps", "{1,2,3}")
	held, err := lock(leader)
	harness.Check(t, err)
	if string(held.Value) != standby.name {
		t.Fatalf("%s was promoted, but the lock is %v", standby.name, held)
	}
	t.Logf("%s took over when %s was killed", standby.name, primary.name)
}

// lock reads the key that names the primary.
func lock(m *harness.Member) (*mvccpb.KeyValue, error) {
	const key = "/service/" + scope + "/leader"
	found := m.MustRange(&pb.RangeRequest{Key: []byte(key)})
	if len(found.Kvs) == 0 {
		return nil, fmt.Errorf("nobody holds %s", key)
	}
	return found.Kvs[0], nil
}

// await is harness.Eventually at a database's pace.
func await(t *testing.T, what string, check func() error) {
	t.Helper()
	deadline := time.Now().Add(timeout)
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s: %v", timeout, what, err)
		}
		time.Sleep(500 * time.Millisecond)
	}
}
