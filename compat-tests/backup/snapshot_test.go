package backup

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"chainfire/compat-tests/harness"
)

var megabytes = flag.Int("megabytes", 4, "how much data the round trip carries")

func wantSameStatus(t *testing.T, server harness.Binary, snapshot string) {
	t.Helper()
	var ours, theirs map[string]any
	harness.Check(t, json.Unmarshal([]byte(run(t, server, "snapshot", "status", snapshot, "-w", "json")), &ours))
	harness.Check(t, json.Unmarshal([]byte(run(t, etcdutl(), "snapshot", "status", snapshot, "-w", "json")), &theirs))
	if !maps.Equal(ours, theirs) {
		t.Errorf("the status is %v, but etcdutl says %v", ours, theirs)
	}
}

func logPeakMemory(t *testing.T, m *harness.Member, when string) {
	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", m.Pid())))
	t.Logf("the server's peak %s: %s", when, regexp.MustCompile(`VmHWM:\s*(.*)`).FindSubmatch(status)[1])
}

func TestRoundTripFromEtcdAndBack(t *testing.T) {
	server, etcd := chainfire(t), harness.Etcd(t)
	m := etcd.Start(t, 1, "--quota-backend-bytes=8000000000").Members[0]
	populate(t, m)
	pad(t, m, *megabytes)
	must(pb.NewAuthClient(m.Conn).AuthEnable(t.Context(), &pb.AuthEnableRequest{}))
	want := survey(t, m)

	snapshot := save(t, m, "--user=root:secret")
	wantSameStatus(t, server, snapshot)
	restore(t, m, server, server, snapshot)
	wantSurvey(t, m, want)

	logPeakMemory(t, m, "before saving")
	snapshot = save(t, m, "--user=root:secret")
	logPeakMemory(t, m, "after saving")
	wantSameStatus(t, server, snapshot)
	restore(t, m, etcdutl(), etcd, snapshot)
	wantSurvey(t, m, want)
}

func TestBumpedRevisionIsCompacted(t *testing.T) {
	server := chainfire(t)
	m := server.Start(t, 1).Members[0]
	revision := m.MustPut("k", "v")
	snapshot := save(t, m)
	for _, tool := range []harness.Binary{server, etcdutl()} {
		restore(t, m, tool, server, snapshot, "--bump-revision=1000", "--mark-compacted")
		if got := m.MustRange(harness.Prefix("k")); got.Header.Revision != revision+1000 || len(got.Kvs) != 1 {
			t.Errorf("after %s, it holds %v", tool, got)
		}
		_, err := m.Range(t.Context(), &pb.RangeRequest{Key: []byte("k"), Revision: revision})
		harness.WantError(t, err, rpctypes.ErrGRPCCompacted)
	}
}

func TestReservedKeysAreReportedAndKept(t *testing.T) {
	server := chainfire(t)
	m := harness.Etcd(t).Start(t, 1).Members[0]
	m.MustPut("/_chainfire/mine", "v")
	snapshot := save(t, m)
	if report := run(t, server, "snapshot", "restore", snapshot, "--data-dir="+t.TempDir()); !strings.Contains(report, "/_chainfire/") {
		t.Errorf("it reported only %q", report)
	}
	restore(t, m, server, server, snapshot)
	if kvs := m.MustRange(harness.Prefix("/_chainfire/")).Kvs; len(kvs) != 1 {
		t.Errorf("it holds %v", kvs)
	}
}

func TestBadSnapshotsLeaveNothingBehind(t *testing.T) {
	server := chainfire(t)
	m := server.Start(t, 1).Members[0]
	m.MustPut("k", "a value to find")
	good := must(os.ReadFile(save(t, m)))
	for cause, bad := range map[string]struct{ content, flag string }{
		"is not an etcd snapshot": {strings.Repeat("text", 9999), ""},
		"cut short":               {string(good[:len(good)/2]), ""},
		"does not match":          {strings.Replace(string(good), "to find", "to lose", 1), ""},
		"does not end with":       {string(good[:len(good)-32]), ""},
		"a revision is malformed": {strings.Replace(string(good), "\x02_", "\x02-", 1), "--skip-hash-check"},
	} {
		path, target := filepath.Join(t.TempDir(), "bad.db"), filepath.Join(t.TempDir(), "data")
		harness.Check(t, os.WriteFile(path, []byte(bad.content), 0o600))
		args := append([]string{"snapshot", "restore", path, "--data-dir=" + target}, strings.Fields(bad.flag)...)
		output, err := server.Command(args...).CombinedOutput()
		if err == nil || !strings.Contains(string(output), cause) || strings.Count(string(output), "\n") != 1 {
			t.Errorf("wanted one line with %q, but got %q and %v", cause, output, err)
		}
		if _, err := os.Stat(target); !os.IsNotExist(err) {
			t.Errorf("%q left a directory", cause)
		}
	}
}

func TestSavingACrashedMemberIncludesItsLog(t *testing.T) {
	server := chainfire(t)
	m := server.Start(t, 1, "--backend-batch-interval=1h").Members[0]
	populate(t, m)
	want := survey(t, m)
	m.Kill()

	before, snapshot := files(t, m.DataDir), filepath.Join(t.TempDir(), "snapshot.db")
	run(t, server, "snapshot", "save", snapshot, "--data-dir="+m.DataDir)
	if !maps.Equal(before, files(t, m.DataDir)) {
		t.Error("saving changed the data directory")
	}
	restore(t, m, etcdutl(), harness.Etcd(t), snapshot)
	wantSurvey(t, m, want)
}

func TestScheduledBackupsKeepTheNewestAndSurviveFailure(t *testing.T) {
	server := chainfire(t)
	backupDir := filepath.Join(t.TempDir(), "backups")
	harness.Check(t, os.WriteFile(backupDir, []byte("a file in the way"), 0o600))
	m := server.Start(t, 1, "--backup-dir="+backupDir, "--backup-interval=100ms", "--backup-keep=2").Members[0]
	m.AwaitOutput("failed to save a backup")
	revision := m.MustPut("k", "v")

	harness.Check(t, os.Remove(backupDir))
	m.AwaitOutput(`(?s)(saved a backup.*){4}`)
	if metrics := run(t, "curl", "-sS", m.ClientURL()+"/metrics"); !regexp.MustCompile(`(?m)^chainfire_backup_last_success_timestamp_seconds [1-9]`).MatchString(metrics) {
		t.Error("the metric shows no success")
	}
	m.Stop()
	// A stop may come between adding one and removing the oldest.
	backups := must(filepath.Glob(filepath.Join(backupDir, fmt.Sprintf("*-%d.db", revision))))
	if len(backups) != 2 && len(backups) != 3 {
		t.Fatalf("the backups are %q", backups)
	}
	wantSameStatus(t, server, backups[0])
}

// wantNoNewBackups compares a member's backups between two failures with this cause.
func wantNoNewBackups(t *testing.T, m *harness.Member, folder, cause string) {
	t.Helper()
	pattern := filepath.Join(folder, fmt.Sprintf("%016x-*.db", m.ID))
	m.AwaitOutput(cause)
	kept := must(filepath.Glob(pattern))
	m.AwaitOutput("(?s)" + cause + ".*" + cause)
	if found := must(filepath.Glob(pattern)); len(kept) != 2 || !slices.Equal(kept, found) {
		t.Errorf("the backups were %q, and are %q", kept, found)
	}
	if failures := harness.Scrape(t, m.ClientURL())["chainfire_backup_failures_total"]; failures < 2 {
		t.Errorf("%v failures were counted", failures)
	}
}

func TestAMemberWithNoQuorumKeepsItsBackups(t *testing.T) {
	server, folder := chainfire(t), t.TempDir()
	c := server.Start(t, 2, "--backup-dir="+folder, "--backup-interval=100ms", "--backup-keep=2")
	learner := c.Add(true)
	learner.Start()
	for _, m := range c.Members {
		m.AwaitOutput(`(?s)(saved a backup.*){2}`)
	}
	c.Members[1].Kill()
	for _, m := range c.Others(c.Members[1]) {
		wantNoNewBackups(t, m, folder, "no quorum has confirmed")
	}
	c.Members[1].Start()
	c.Members[0].AwaitOutput(`(?s)no quorum has confirmed.*saved a backup`)
}

func TestACorruptMemberKeepsItsBackups(t *testing.T) {
	server, folder := chainfire(t), t.TempDir()
	m := server.Start(t, 1, "--backup-dir="+folder, "--backup-interval=100ms", "--backup-keep=2").Members[0]
	m.AwaitOutput(`(?s)(saved a backup.*){2}`)
	must(m.Alarm(t.Context(), &pb.AlarmRequest{Action: pb.AlarmRequest_ACTIVATE, MemberID: m.ID, Alarm: pb.AlarmType_CORRUPT}))
	wantNoNewBackups(t, m, folder, "data may be wrong")
}
