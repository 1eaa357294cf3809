package backup

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// lazy keeps etcd from committing its database, so that its log holds the rest.
var lazy = []string{"--backend-batch-interval=1h", "--backend-batch-limit=1000000"}

const marker = "0000000000000000-0000000000000000.wal"

func TestAdoptsWhatEtcdutlRestored(t *testing.T) {
	server := chainfire(t)
	m := harness.Etcd(t).Start(t, 1).Members[0]
	populate(t, m)
	want := survey(t, m)
	restore(t, m, etcdutl(), server, save(t, m))
	wantSurvey(t, m, want)
}

// crashedEtcd returns a killed member and what it held.
func crashedEtcd(t *testing.T) (m *harness.Member, check func()) {
	m = harness.Etcd(t).Start(t, 1, lazy...).Members[0]
	m.Stop()
	m.Start()
	// Compaction and changes to auth commit the database, so it is set back by hand.
	database := filepath.Join(m.DataDir, "member", "snap", "db")
	early := must(os.ReadFile(database))
	populate(t, m)
	must(pb.NewAuthClient(m.Conn).AuthEnable(t.Context(), &pb.AuthEnableRequest{}))
	if _, err := m.Put(t.Context(), &pb.PutRequest{Key: []byte("logged, but refused")}); err == nil {
		t.Fatal("a put needed no user")
	}
	want := survey(t, m)
	m.Kill()
	harness.Check(t, os.WriteFile(database, early, 0o600))
	return m, func() { wantSurvey(t, m, want) }
}

func TestAdoptionReplaysTheLogAndKeepsEtcdsFiles(t *testing.T) {
	server := chainfire(t)
	m, check := crashedEtcd(t)
	before := files(t, filepath.Join(m.DataDir, "member"))
	maps.DeleteFunc(before, func(name, _ string) bool { return strings.HasSuffix(name, ".tmp") })

	m.Binary = server
	m.Start()
	check()
	m.Stop()
	if kept := files(t, filepath.Join(m.DataDir, "member", "etcd")); !maps.Equal(before, kept) {
		t.Errorf("etcd had %v, and %v were kept", before, kept)
	}

	m.Binary = harness.Etcd(t)
	m.Launch()
	if m.AwaitExit() == 0 {
		t.Error("etcd did not fail on the adopted directory")
	}
	m.Binary = server
	m.Start()
	check()
}

// Each case undoes the last steps of an adoption, as if a crash had come before them.
func TestInterruptedAdoptionCanBeRunAgain(t *testing.T) {
	server := chainfire(t)
	for name, undone := range map[string][]string{
		"before the marker": {"snap", "wal/" + marker},
		"after the marker":  {"snap"},
		"before the end":    {},
	} {
		t.Run(name, func(t *testing.T) {
			m, check := crashedEtcd(t)
			m.Binary = server
			m.Start()
			m.Kill()
			member := filepath.Join(m.DataDir, "member")
			harness.Check(t, os.WriteFile(filepath.Join(member, "incomplete"), nil, 0o600))
			for _, path := range undone {
				harness.Check(t, syscall.Rename(filepath.Join(member, "etcd", path), filepath.Join(member, path)))
			}
			m.Start()
			check()
			if _, err := os.Stat(filepath.Join(member, "etcd", "snap", "db")); err != nil {
				t.Error(err)
			}
		})
	}
}

// refusal is what server says as it gives up on a member's directory.
func refusal(t *testing.T, server harness.Binary, m *harness.Member, flags ...string) string {
	process := harness.Spawn(t, server.Command(append([]string{
		"--data-dir=" + m.DataDir, "--listen-peer-urls=http://" + harness.ReserveAddr(t), "--initial-advertise-peer-urls=" + m.PeerURL(),
		"--listen-client-urls=http://" + harness.ReserveAddr(t), "--advertise-client-urls=" + m.ClientURL(),
	}, flags...)...))
	process.AwaitExit()
	return process.Output()
}

// wantRefusal also checks that no file of the stopped member has changed.
func wantRefusal(t *testing.T, server harness.Binary, m *harness.Member, cause string, flags ...string) {
	t.Helper()
	before := files(t, m.DataDir)
	if got := refusal(t, server, m, flags...); !strings.Contains(got, cause) {
		t.Fatalf("the cause is not %q: %s", cause, got)
	}
	if after := files(t, m.DataDir); !maps.Equal(before, after) {
		t.Fatalf("with the cause %q, the files were %v, and are %v", cause, before, after)
	}
}

func TestAdoptionRefusesARunningOrDamagedEtcd(t *testing.T) {
	server := chainfire(t)
	m := harness.Etcd(t).Start(t, 1, lazy...).Members[0]
	m.MustPut("k", "a value to find")
	m.MustPut("k", "and one after it")
	if got := refusal(t, server, m); !strings.Contains(got, "is locked") {
		t.Errorf("beside a running etcd: %s", got)
	}

	m.Kill()
	segment := filepath.Join(m.DataDir, "member", "wal", marker)
	damaged := strings.Replace(string(must(os.ReadFile(segment))), "to find", "to lose", 1)
	harness.Check(t, os.WriteFile(segment, []byte(damaged), 0o600))
	wantRefusal(t, server, m, "fails its checksum")
}

func TestAdoptedClusterLosesNoAcknowledgedWrite(t *testing.T) {
	server := chainfire(t)
	for _, oneBehind := range []bool{false, true} {
		t.Run(fmt.Sprint("one behind=", oneBehind), func(t *testing.T) {
			c := harness.Etcd(t).Start(t, 3)
			leader := c.Leader()
			ledger, behind := harness.NewLedger(t), c.Others(leader)[0]
			stop := ledger.Write([]*harness.Member{leader}, 4, time.Millisecond)
			ledger.AwaitMore(300)
			if oneBehind {
				behind.Kill()
				ledger.AwaitMore(300)
			}
			for _, m := range c.Members {
				m.Kill()
				m.Binary = server
			}
			stop()

			// The old leader stays down until the others have decided its tail.
			for _, m := range c.Others(leader) {
				m.Launch()
			}
			c.LeaderAmong(c.Others(leader))
			leader.Start()
			ledger.Verify(c)
			for _, m := range c.Members {
				if id := m.MustStatus().Header.MemberId; id != m.ID {
					t.Errorf("member %x became %x", m.ID, id)
				}
			}
		})
	}
}

func TestAdoptsAClusterThatNeverCommittedItsDatabase(t *testing.T) {
	server := chainfire(t)
	c := harness.Etcd(t).Start(t, 3, lazy...)
	revision := c.Leader().MustPut("k", "v")
	for _, m := range c.Members {
		m.Kill()
		m.Binary = server
	}
	c.StartAll()
	for _, m := range c.Members {
		if kvs := m.MustRange(harness.Prefix("k")).Kvs; len(kvs) != 1 || kvs[0].ModRevision != revision {
			t.Errorf("%s holds %v", m.Name, kvs)
		}
	}
}

// Each of these starts fails, so it must fail while etcd can still start.
func TestAdoptionChecksAllBeforeTheMarker(t *testing.T) {
	server := chainfire(t)
	c := harness.Etcd(t).Start(t, 2)
	c.Leader().MustPut("k", "v")
	m := c.Members[0]
	m.Stop()
	elsewhere, taken := harness.ReserveAddr(t), c.Members[1].ClientURL()
	for cause, flags := range map[string][]string{
		"fits neither --listen-peer-urls": {"--listen-peer-urls=http://" + elsewhere, "--initial-advertise-peer-urls=http://" + elsewhere},
		"in use":                          {"--listen-metrics-urls=" + taken},
		"--auth-token: cannot read":       {"--auth-token=jwt,sign-method=RS256,priv-key=/dev/null/key"},
		"the TLS file":                    {"--listen-metrics-urls=https://" + elsewhere, "--cert-file=/dev/null", "--key-file=/dev/null"},
	} {
		wantRefusal(t, server, m, cause, flags...)
	}

	harness.Check(t, os.WriteFile(filepath.Join(m.DataDir, "fixtures"), []byte("a file in the way"), 0o600))
	wantRefusal(t, server, m, "cannot be written", "--auto-tls", "--listen-client-urls=https://"+elsewhere)

	kept := filepath.Join(m.DataDir, "member", "etcd", "snap")
	harness.Check(t, os.CopyFS(kept, os.DirFS(filepath.Join(m.DataDir, "member", "snap"))))
	wantRefusal(t, server, m, "from an earlier adoption")

	m.Start()
	m.MustPut("k", "etcd still serves")
}

func TestAdoptionChecksThePeerCertificateOfAMemberWithPeers(t *testing.T) {
	server := chainfire(t)
	c := harness.Etcd(t).Start(t, 1)
	m, credentials := c.Members[0], harness.NewAuthority(t).Issue("peer")
	url := "https://" + strings.Replace(m.PeerAddr, "127.0.0.1", "127.0.0.2", 1)
	must(m.MemberUpdate(t.Context(), &pb.MemberUpdateRequest{ID: m.ID, PeerURLs: []string{url}}))
	learner := c.Add(true)
	m.Stop()
	flags := []string{"--listen-peer-urls=" + url, "--peer-cert-file=" + credentials.CertFile, "--peer-key-file=" + credentials.KeyFile, "--peer-trusted-ca-file=" + credentials.CAFile}
	wantRefusal(t, server, m, "not 127.0.0.2", flags...)

	m.Start()
	c.Remove(learner, m)
	m.Stop()
	m.AddFlags(flags...)
	m.Binary = server
	m.Start()
}
