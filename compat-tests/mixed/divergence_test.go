package mixed

import (
	"bytes"
	"context"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"go.etcd.io/bbolt"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"chainfire/compat-tests/harness"
)

const hasDiverged = "data differs from etcd's"

// replaceInDatabase changes a value in the database of a stopped etcd member.
func replaceInDatabase(t *testing.T, m *harness.Member, old, new string) {
	database := must(bbolt.Open(filepath.Join(m.DataDir, "member", "snap", "db"), 0o600, nil))
	harness.Check(t, database.Update(func(tx *bbolt.Tx) error {
		keys := tx.Bucket([]byte("key"))
		revision, record := keys.Cursor().Last()
		return keys.Put(revision, bytes.Replace(record, []byte(old), []byte(new), 1))
	}))
	harness.Check(t, database.Close())
}

func (c *cluster) wantDiverged(m *harness.Member) {
	t := c.t
	t.Helper()
	wantFailure(t, c.awaitStatus(m, m.Name+" has data that differs from etcd's"), "exit status 1")
	wantFailure(t, harness.ErrorOf(m.Range(t.Context(), &pb.RangeRequest{Key: []byte("k"), Serializable: true})), hasDiverged)
	wantFailure(t, harness.ErrorOf(m.Put(t.Context(), &pb.PutRequest{Key: []byte("k")})), hasDiverged)
	for _, route := range []string{"/health", "/readyz"} {
		response := must(http.Get(m.ClientURL() + route))
		if response.Body.Close(); response.StatusCode != http.StatusServiceUnavailable {
			t.Errorf("%s gives %s", route, response.Status)
		}
	}
	response := must(http.Post(m.ClientURL()+"/v3/kv/range", "application/json", bytes.NewReader([]byte(`{"key":"aw==","serializable":true}`))))
	if response.Body.Close(); response.StatusCode != http.StatusServiceUnavailable {
		t.Errorf("the gateway gives %s", response.Status)
	}
	if value := harness.Scrape(t, m.ClientURL())["chainfire_migration_diverged"]; value != 1 {
		t.Errorf("the metric is %v", value)
	}
}

func TestADivergedMemberStopsServingAndLeadingButVotes(t *testing.T) {
	forOneRelease(t, "3.7", func(t *testing.T, minor string) {
		c := start(t, minor, 3)
		sound, damaged, chainfire := c.Members[0], c.Members[1], c.Members[2]
		chainfire.AddFlags(checksOften)
		chainfire.Swap()
		c.MakeLeader(chainfire)
		chainfire.MustPut("k", "original")
		c.AwaitEqualHashes()
		ctx, cancel := context.WithTimeout(t.Context(), harness.Timeout)
		defer cancel()
		watch := must(chainfire.Watch(ctx))
		harness.Check(t, watch.Send(harness.CreateWatch(&pb.WatchCreateRequest{Key: []byte("k")})))
		must(watch.Recv())

		damaged.Stop()
		replaceInDatabase(t, damaged, "original", "tampered")
		damaged.Start()
		wantFailure(t, harness.ErrorOf(watch.Recv()), hasDiverged)
		c.wantDiverged(chainfire)
		harness.Eventually(t, "etcd to lead", func() error { return expect(c.Leader() != chainfire, "Chainfire leads") })
		c.wantNoAlarm(sound)

		// A new comparison would take an election timeout, so the first response comes from the file.
		c.MakeLeader(sound)
		chainfire.Kill()
		wantFailure(t, rollBackFiles(t, chainfire), hasDiverged)
		chainfire.Start()
		wantFailure(t, harness.ErrorOf(chainfire.Range(t.Context(), key("k"))), hasDiverged)
		c.wantDiverged(chainfire)

		// The election and the write both need Chainfire.
		sound.Kill()
		harness.Eventually(t, "a write", func() error {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			return harness.ErrorOf(damaged.Put(ctx, &pb.PutRequest{Key: []byte("k"), Value: []byte("later")}))
		})
		harness.Eventually(t, "etcd to lead", func() error {
			return expect(c.LeaderAmong([]*harness.Member{damaged, chainfire}) == damaged, "Chainfire leads")
		})
		sound.Start()
		c.MakeLeader(sound)

		c.Remove(damaged, sound)
		harness.Check(t, c.awaitStatus(chainfire, "All is well"))
		if got := valueOf(chainfire, "k"); got != "later" {
			t.Errorf("once the damaged member is gone, Chainfire has %q", got)
		}
	})
}

// The proposer skips the write, and the other members make it, whichever kind they are.
func TestTheTxnFaultOfOlderEtcdIsNoticed(t *testing.T) {
	begin(t)
	c := start(t, "3.5", 3)
	proposer, other, chainfire := c.Members[0], c.Members[1], c.Members[2]
	chainfire.AddFlags(checksOften)
	chainfire.Swap()
	revision := proposer.MustPut("own", "before")
	must(proposer.Compact(t.Context(), &pb.CompactionRequest{Revision: revision, Physical: true}))
	_, err := proposer.Txn(t.Context(), putAndRead(&pb.RangeRequest{Key: []byte("own"), Revision: revision - 1}))
	harness.WantError(t, err, rpctypes.ErrGRPCCompacted)
	if valueOf(proposer, "own") == valueOf(other, "own") {
		t.Fatal("this release of etcd lacks the fault")
	}
	// Until the next write, the proposer only seems to be behind.
	other.MustPut("k", "v")
	c.wantDiverged(chainfire)
	c.wantNoAlarm(other)

	c.MakeLeader(other)
	c.Remove(proposer, other)
	harness.Check(t, c.awaitStatus(chainfire, "All is well"))
	c.AwaitEqualHashes()
}

// Each member adopts its own etcd member's data, which no other member has checked.
func TestMembersThatDifferAreNotFinalized(t *testing.T) {
	begin(t)
	c := start(t, "3.7", 3)
	c.Leader().MustPut("k", "original")
	c.AwaitEqualHashes()
	damaged := c.Members[2]
	c.MakeLeader(c.Members[0])
	damaged.Stop()
	replaceInDatabase(t, damaged, "original", "tampered")
	c.Members[1].Swap()
	c.Members[0].Swap()
	damaged.Swap()
	wantFailure(t, c.Finalize(c.Members[0]), "the members' hashes differ")
	c.wantNoAlarm(c.Members[0])
	c.Members[0].RollBack(c.etcd)
}
