package behaviour

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/metadata"

	"chainfire/compat-tests/harness"
)

// shortLog leaves followers so little log that one that lags needs a snapshot.
var shortLog = []string{"--snapshot-count=50", "--snapshot-catchup-entries=10"}

// snapshotLine is in the log of a member that was sent a snapshot.
const snapshotLine = `(?i)(applied|installed|received) [a-z ]*snapshot`

func TestWatchContinuesAcrossSnapshot(t *testing.T) {
	c := start(t, 3, append(shortLog, "--unsafe-no-fsync")...)
	leader := c.Leader()
	follower := c.Others(leader)[0]
	w := watch(t.Context(), t, follower, &pb.WatchCreateRequest{Key: []byte("k/"), RangeEnd: []byte("k0")})

	// More entries and bytes than the leader keeps in flight to a silent follower.
	const writes = 5000
	value := strings.Repeat("v", 4096)
	follower.Pause()
	for i := range writes {
		leader.MustPut(fmt.Sprint("k/", i%100), value)
	}
	follower.Resume()
	follower.AwaitOutput(snapshotLine)
	last := leader.MustPut("k/last", value)

	for next := int64(2); next <= last; {
		resp := w.next()
		if resp.Canceled {
			t.Fatalf("the watcher was cancelled: %v", resp)
		}
		for _, event := range resp.Events {
			if event.Kv.ModRevision != next || string(event.Kv.Value) != value {
				t.Fatalf("got %d bytes at revision %d, want %d at %d", len(event.Kv.Value), event.Kv.ModRevision, len(value), next)
			}
			next++
		}
	}
	c.AwaitEqualHashes()
}

func TestReadsSeeTheLastWrite(t *testing.T) {
	c := start(t, 3)
	for i := range 300 {
		value := fmt.Sprint(i)
		c.Members[i%3].MustPut("k", value)
		for j := range 3 {
			reader := c.Members[(i/3+j)%3]
			if kvs := reader.MustRange(key("k")).Kvs; len(kvs) != 1 || string(kvs[0].Value) != value {
				t.Fatalf("%s read %v after the write of %s", reader.Name, kvs, value)
			}
		}
	}
}

func TestDeposedLeaderServesNoStaleRead(t *testing.T) {
	c := start(t, 3)
	old := c.Leader()
	old.MustPut("k", "stale")
	old.Pause()
	c.LeaderAmong(c.Others(old)).MustPut("k", "fresh")

	// With the others stopped, nothing can confirm or correct its view.
	for _, m := range c.Others(old) {
		m.Pause()
	}
	old.Resume()
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if resp, err := old.Range(ctx, key("k")); err == nil {
		t.Fatalf("a member without a quorum read %v", resp.Kvs)
	}

	for _, m := range c.Others(old) {
		m.Resume()
	}
	if kv := old.MustRange(key("k")).Kvs[0]; string(kv.Value) != "fresh" {
		t.Fatalf("the old leader read %v", kv)
	}
}

func TestRequireLeader(t *testing.T) {
	c := start(t, 3)
	survivor := c.Members[0]
	strict := metadata.AppendToOutgoingContext(t.Context(), rpctypes.MetadataRequireLeaderKey, rpctypes.MetadataHasLeader)
	localRead := &pb.RangeRequest{Key: []byte("k"), Serializable: true}

	strictWatch := watch(strict, t, survivor, &pb.WatchCreateRequest{Key: []byte("k")})
	laxWatch := watch(t.Context(), t, survivor, &pb.WatchCreateRequest{Key: []byte("k")})
	harness.Check(t, harness.ErrorOf(survivor.Range(strict, localRead)))
	for _, m := range c.Others(survivor) {
		m.Kill()
	}

	harness.WantError(t, harness.ErrorOf(strictWatch.Recv()), rpctypes.ErrGRPCNoLeader)
	harness.WantError(t, harness.ErrorOf(survivor.Range(strict, localRead)), rpctypes.ErrGRPCNoLeader)
	harness.WantError(t, harness.ErrorOf(survivor.Put(strict, &pb.PutRequest{Key: []byte("k")})), rpctypes.ErrGRPCNoLeader)
	harness.WantError(t, harness.ErrorOf(survivor.KeepAliveOnce(strict, 1)), rpctypes.ErrGRPCNoLeader)
	harness.WantError(t, firstWatchError(strict, survivor), rpctypes.ErrGRPCNoLeader)
	harness.Check(t, harness.ErrorOf(survivor.Range(t.Context(), localRead)))

	c.Members[1].Start()
	survivor.MustPut("k", "v")
	if resp := laxWatch.next(); len(resp.Events) != 1 {
		t.Fatalf("a watcher that needs no leader got %v", resp)
	}
}

func TestLeaderHandsOverOnSIGTERM(t *testing.T) {
	// The timeout is long so that a handover can be told from an election.
	const electionTimeout = 5 * time.Second
	c := start(t, 3, fmt.Sprint("--election-timeout=", electionTimeout.Milliseconds()), "--heartbeat-interval=500")
	old := c.Leader()
	old.MustPut("k", "v")
	term := old.MustStatus().RaftTerm

	signalled := time.Now()
	if code := old.Stop(); code != 0 && old.Binary.IsChainfire(t) {
		t.Errorf("exited with %d, want 0", code)
	}
	leader := c.LeaderAmong(c.Others(old))
	if took := time.Since(signalled); took > electionTimeout*4/5 {
		t.Errorf("a new leader took %v, as if by an election", took)
	}
	if got := leader.MustStatus().RaftTerm; got != term+1 {
		t.Errorf("the new leader is at term %d, want %d", got, term+1)
	}
	leader.MustPut("k", "v")
}

func TestOnlyTheLeaderMovesLeadership(t *testing.T) {
	c := start(t, 3)
	follower := c.Others(c.Leader())[0]
	_, err := follower.MoveLeader(t.Context(), &pb.MoveLeaderRequest{TargetID: follower.ID})
	harness.WantError(t, err, rpctypes.ErrGRPCNotLeader)
}
