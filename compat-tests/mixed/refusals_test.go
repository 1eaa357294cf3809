package mixed

import (
	"context"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/metadata"

	"chainfire/compat-tests/harness"
)

const (
	featureIsOff = "off until the migration from etcd is finalized"
	notShared    = "not shared with etcd, or its migration has been finalized"
)

// useFeatures tries some of what only Chainfire has, and returns each outcome.
func (c *cluster) useFeatures(m *harness.Member) (outcomes []error) {
	for _, args := range [][]string{{"tso", "id"}, {"leader-lease", "off"}, {"mount", "register", m.Name}, {"store", "list"}} {
		outcomes = append(outcomes, harness.ErrorOf(harness.Server(c.t).Run(slices.Concat(args, c.ConnectionFlags(m))...)))
	}
	onAllVoters := metadata.AppendToOutgoingContext(c.t.Context(), "chainfire-write", "all")
	return append(outcomes, harness.ErrorOf(m.Put(onAllVoters, &pb.PutRequest{Key: []byte("k")})))
}

func (c *cluster) wantFeaturesOff(m *harness.Member) {
	c.t.Helper()
	for _, err := range c.useFeatures(m) {
		wantFailure(c.t, err, featureIsOff)
	}
}

func (c *cluster) wantFeaturesOn() {
	c.t.Helper()
	for _, m := range c.Members {
		for _, err := range c.useFeatures(m) {
			harness.Check(c.t, err)
		}
	}
}

func TestFinalizing(t *testing.T) {
	begin(t)
	c := start(t, "3.5", 3)
	first, second := c.mix()
	third := c.Members[2]
	c.wantFeaturesOff(second)
	harness.Check(t, c.awaitStatus(first, "etcd 3.5.", "Next: Stop etcd on m1"))
	wantFailure(t, c.Finalize(first), `"m1" still runs etcd`)

	first.Swap()
	harness.Check(t, c.awaitStatus(first, "Next: Every member runs Chainfire"))
	c.wantFeaturesOff(first)
	c.MakeLeader(first)
	third.Kill()
	wantFailure(t, c.Finalize(second), `"m3" does not respond`)
	third.RollBack(c.etcd)
	second.RollBack(c.etcd)
	second.Swap()
	third.Swap()

	for range 2 {
		harness.Check(t, c.Finalize(second))
	}
	c.wantFeaturesOn()
	if status, _ := callPeer(t, first, nil, "POST", "/raft", nil, nil); status == http.StatusPreconditionFailed {
		t.Error("etcd's routes are still open")
	}
	// After a kill, it may be that only the member's log shows the end.
	third.Kill()
	wantFailure(t, rollBackFiles(t, third), "finalize")
	third.Start()
	third.Stop()
	wantFailure(t, rollBackFiles(t, third), notShared)
	third.Start()
	c.AwaitEqualHashes()
}

func TestOnlyRootFinalizes(t *testing.T) {
	begin(t)
	c := startWithAuth(t, "3.7", 2)
	must(auth(c.Leader()).RoleAdd(t.Context(), &pb.AuthRoleAddRequest{Name: "plain"}))
	addUser(t, c.Leader(), "plain", "plain")
	etcd, chainfire := c.mix()
	etcd.Swap()
	token := login(t, chainfire, "root")
	wantFailure(t, c.Finalize(chainfire, "--user=plain:plain"), "permission denied")
	harness.Check(t, c.Finalize(chainfire, "--user=root:root"))
	harness.WantError(t, harness.ErrorOf(etcd.Range(token, key("k"))), rpctypes.ErrGRPCInvalidAuthToken)
}

func TestAnEtcdMemberCannotJoinAFinalizedCluster(t *testing.T) {
	begin(t)
	c := start(t, "3.7", 2)
	etcd, chainfire := c.mix()
	etcd.Swap()
	harness.Check(t, c.Finalize(chainfire))
	late := c.Add(true)
	if late.Launch(); late.AwaitExit() == 0 {
		t.Fatal("etcd did not fail")
	}
	c.Remove(late, chainfire)
	c.wantFeaturesOn()
}

func (c *cluster) stopAll() {
	for _, m := range c.Members {
		m.Stop()
		m.WantNoPanic()
	}
}

func TestAMoveWithAllStoppedFinalizesItself(t *testing.T) {
	forOneRelease(t, "3.7", func(t *testing.T, minor string) {
		c := start(t, minor, 3)
		c.Leader().MustPut("k", "v")
		c.stopAll()
		for _, m := range c.Members {
			m.Binary = harness.Server(t)
		}
		// While one member is still etcd's, it may come back as etcd.
		c.Members[0].Launch()
		c.Members[1].Start()
		c.wantFeaturesOff(c.Members[1])
		c.Members[2].Start()
		for _, m := range c.Members {
			m.AwaitOutput("the migration from etcd is finalized")
		}
		c.wantFeaturesOn()
	})
}

func TestAClusterThatHasMetEtcdWaitsForTheOperator(t *testing.T) {
	begin(t)
	c := start(t, "3.6", 3)
	c.Leader().MustPut("k", "v")
	c.stopAll()
	c.Members[0].Binary, c.Members[1].Binary = harness.Server(t), harness.Server(t)
	c.StartAll()
	c.Members[2].MustPut("k", "w")
	c.awaitApplied()

	// Only the files can now tell that etcd was there.
	for _, m := range c.Members {
		m.Kill()
		m.Binary = harness.Server(t)
	}
	c.StartAll()
	harness.Check(t, c.awaitStatus(c.Members[2], "Next: Every member runs Chainfire"))
	c.wantFeaturesOff(c.Members[2])
	c.Members[0].RollBack(c.etcd)
	c.AwaitEqualHashes()
}

// wantEtcdToStartAgain checks that a refusal has left the directory to etcd.
func (c *cluster) wantEtcdToStartAgain(m *harness.Member) {
	c.t.Helper()
	m.Binary = c.etcd
	m.Start()
	m.MustPut("k", "v")
}

func TestEtcd34IsRefused(t *testing.T) {
	begin(t)
	if !harness.EtcdRelease(t, "3.4").Exists() {
		t.Skip("etcd 3.4 comes from Debian 12's packages, which this machine lacks")
	}
	c := start(t, "3.4", 2)
	c.Members[1].Stop()
	wantRefusal(t, c.Members[1], "3.5.36")
	c.wantEtcdToStartAgain(c.Members[1])
	wantRefusal(t, c.Add(true), "3.5.36")
}

func TestAnotherMinorReleaseIsRefused(t *testing.T) {
	begin(t)
	c := start(t, "3.6", 3)
	old, upgraded, moved := c.Members[0], c.Members[1], c.Members[2]
	moved.Swap()
	upgraded.Stop()
	upgraded.Binary = harness.EtcdRelease(t, "3.7")
	upgraded.Launch()
	wantFailure(t, c.awaitStatus(moved, "Chainfire does not talk to m2"), "exit status 1")

	c.leadAmong(old, moved)
	moved.RollBack(c.etcd)
	moved.Stop()
	wantRefusal(t, moved, "all members need one minor release")
	c.wantEtcdToStartAgain(moved)
}

func TestV2KeysAreRefused(t *testing.T) {
	begin(t)
	c := start(t, "3.5", 2, "--enable-v2", "--snapshot-count=10")
	etcd, m := c.Members[0], c.Members[1]
	response := must(http.DefaultClient.Do(must(http.NewRequest("PUT", m.ClientURL()+"/v2/keys/flannel?value=1", nil))))
	response.Body.Close()
	fill(t, m, "filler/", 30, 10)
	m.Stop()
	m.AddFlags("--enable-v2=false")
	wantRefusal(t, m, `the v2 store has keys, such as "/flannel"`)
	c.wantEtcdToStartAgain(m)

	// A new member finds them in its snapshot.
	forgetLog(etcd)
	c.MakeLeader(etcd)
	shadow := c.Add(true)
	shadow.AddFlags("--enable-v2=false")
	wantRefusal(t, shadow, "the v2 store has keys")
	etcd.MustPut("k", "v")
}

func TestADowngradeIsRefused(t *testing.T) {
	forEachRelease(t, func(t *testing.T, minor string) {
		c := start(t, minor, 2)
		m, target := c.Members[1], map[string]string{"3.5": "3.4", "3.6": "3.5", "3.7": "3.6"}[minor]
		harness.Eventually(t, "the downgrade to begin", func() error {
			// etcd 3.5 begins the downgrade but never responds, so only its next refusal shows it.
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_, err := m.Downgrade(ctx, &pb.DowngradeRequest{Action: pb.DowngradeRequest_ENABLE, Version: target})
			if harness.SameError(err, rpctypes.ErrGRPCDowngradeInProcess) {
				return nil
			}
			return err
		})
		shadow := c.Add(true)
		wantRefusal(t, shadow, "a downgrade of etcd is under way")
		// The other member then lacks the quorum to respond, so only this member's files tell.
		m.Stop()
		wantRefusal(t, m, "a downgrade of etcd is under way")
	})
}

func TestLeaseCheckpointsAreRefused(t *testing.T) {
	begin(t)
	c := start(t, "3.6", 2, "--feature-gates=LeaseCheckpoint=true")
	c.Members[1].Stop()
	wantRefusal(t, c.Members[1], "LeaseCheckpoint")
	c.wantEtcdToStartAgain(c.Members[1])
}

func TestRequestsThatWouldHarmEtcdAreRefused(t *testing.T) {
	begin(t)
	c := start(t, "3.6", 2)
	etcd, chainfire := c.mix()
	etcd.MustPut("k", "v")
	remove := &pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: &pb.DeleteRangeRequest{Key: []byte("a"), RangeEnd: []byte{0}}}}
	_, err := chainfire.Txn(t.Context(), &pb.TxnRequest{Success: []*pb.RequestOp{remove, harness.PutOp(&pb.PutRequest{Key: []byte("k"), IgnoreValue: true})}})
	harness.WantError(t, err, rpctypes.ErrGRPCDuplicateKey)
	for _, url := range []string{"http://127.0.0.1", "127.0.0.1:1", "http://127.0.0.1:1/path"} {
		harness.WantError(t, harness.ErrorOf(chainfire.MemberAdd(t.Context(), &pb.MemberAddRequest{PeerURLs: []string{url}, IsLearner: true})), rpctypes.ErrGRPCMemberBadURLs)
		harness.WantError(t, harness.ErrorOf(chainfire.MemberUpdate(t.Context(), &pb.MemberUpdateRequest{ID: etcd.ID, PeerURLs: []string{url}})), rpctypes.ErrGRPCMemberBadURLs)
	}
	if valueOf(etcd, "k") != "v" {
		t.Fatal("the key has changed")
	}
}

func TestRollbackRefusesOtherDirectories(t *testing.T) {
	begin(t)
	native := harness.Start(t, 1).Members[0]
	native.Stop()
	wantFailure(t, rollBackFiles(t, native), notShared)
	native.Start()

	native.DataDir = filepath.Join(t.TempDir(), "missing")
	wantFailure(t, rollBackFiles(t, native), "missing")
	if _, err := os.Stat(native.DataDir); err == nil {
		t.Error("the command has made the directory")
	}

	etcd := start(t, "3.7", 1).Members[0]
	etcd.Stop()
	if output := must(harness.Server(t).Run(etcd.RollbackArgs()...)); !strings.Contains(output, "etcd's already") {
		t.Errorf("on etcd's directory, the command says %q", output)
	}
	etcd.Start()
}
