package backup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"chainfire/compat-tests/harness"
)

// report is the JSON output of `chainfire migrate check`.
type report struct {
	Blocked    string
	Members    []struct{ Name, Role, Server string }
	Findings   []struct{ Check, Blocks, What, Remedy string }
	NotChecked []string `json:"not_checked"`
	status     int
}

// withMember gives the arguments that check a member too, with some of its flags overridden.
func withMember(first string, m *harness.Member, overrides ...string) []string {
	return slices.Concat([]string{first, "--"}, m.Args(), overrides)
}

func migrateCheck(t *testing.T, args ...string) (r report) {
	t.Helper()
	cmd := harness.Server(t).Command(append([]string{"migrate", "check", "-w", "json"}, args...)...)
	output, err := cmd.Output()
	if exit := new(exec.ExitError); errors.As(err, &exit) && len(exit.Stderr) > 0 {
		t.Fatalf("%s: %s", cmd, exit.Stderr)
	}
	harness.Check(t, json.Unmarshal(output, &r))
	r.status = cmd.ProcessState.ExitCode()
	return r
}

// matches compares the findings that block something with patterns for "check blocks: what. remedy",
// and the exit status with the worst of them.
func (r report) matches(patterns ...string) error {
	var found []string
	status := 0
	for _, f := range r.Findings {
		if f.Blocks == "nothing" {
			continue
		}
		found = append(found, fmt.Sprintf("%s %s: %s. %s", f.Check, f.Blocks, f.What, f.Remedy))
		if f.Blocks != "live-migration" {
			status = 1
		} else if status == 0 {
			status = 3
		}
	}
	fits := func(finding, pattern string) bool { return regexp.MustCompile("^" + pattern).MatchString(finding) }
	if !slices.EqualFunc(found, patterns, fits) || r.status != status {
		return fmt.Errorf("the status is %d, and the findings are %q\nwant %q", r.status, found, patterns)
	}
	return nil
}

func (r report) want(t *testing.T, patterns ...string) report {
	t.Helper()
	harness.Check(t, r.matches(patterns...))
	return r
}

// wantMention looks for words in all of the report, with its notes and what it did not check.
func (r report) wantMention(t *testing.T, words string, want bool) report {
	t.Helper()
	if strings.Contains(fmt.Sprint(r), words) != want {
		t.Errorf("a mention of %q should be %v in %+v", words, want, r)
	}
	return r
}

func TestCheckPassesASoundClusterAndChangesNothing(t *testing.T) {
	server := chainfire(t)
	forReleases(t, sharableReleases, func(t *testing.T, r release) {
		c := r.etcd.Start(t, 1, "--snapshot-count=50")
		m, ledger := c.Members[0], harness.NewLedger(t)
		awaitStorageVersion(t, m)
		stop := ledger.Write(c.Members, 4, time.Millisecond)
		for range 5 {
			ledger.AwaitMore(50)
			migrateCheck(t, withMember(endpoints(m), m)...).want(t).wantMention(t, "etcd is running", true)
		}
		stop()

		// A write that the load has abandoned may still come. The check's own would come every time.
		var text string
		harness.Eventually(t, "a check that adds no entry", func() error {
			index := m.MustStatus().RaftIndex
			text = run(t, server, "migrate", "check", endpoints(m))
			if now := m.MustStatus().RaftIndex; now != index {
				return fmt.Errorf("the log grew from entry %d to %d", index, now)
			}
			return nil
		})
		if !regexp.MustCompile(`(?s)m1 +leader +etcd +` + r.minor + `.*Not checked:.*Nothing that was checked blocks a move`).MatchString(text) {
			t.Errorf("it printed:\n%s", text)
		}

		migrateCheck(t, withMember(endpoints(m), m, "--election-timeout=900")...).wantMention(t, "this member has 1, 100 and 900", true)

		m.Stop()
		before := files(t, m.DataDir)
		migrateCheck(t, withMember("--offline", m)...).want(t).wantMention(t, "etcd is running", false)
		migrateCheck(t, endpoints(m), "--command-timeout=100ms").want(t, "connection every-move: .*--offline")
		if !maps.Equal(before, files(t, m.DataDir)) {
			t.Error("the check changed the data directory")
		}

		switchTo(c, server)
		migrateCheck(t, withMember(endpoints(m), m)...).want(t).wantMention(t, "leader Chainfire", true).wantMention(t, "already a Chainfire", true)
	})
}

// etcd's learners take no logins, and the gate shows that the metrics are read over TLS.
func TestCheckWorksWithTLSAndAuth(t *testing.T) {
	chainfire(t)
	forReleases(t, sharableReleases, func(t *testing.T, r release) {
		flags, found := quick, []string(nil)
		if r.minor != "3.5" {
			flags = slices.Concat(quick, []string{"--feature-gates=LeaseCheckpoint=true"})
			found = []string{"feature-gates live-migration: .*enabled on m., m."}
		}
		c := r.etcd.StartWithTLS(t, 1, flags...)
		c.Add(true).Start()
		m := c.Members[0]
		ctx, auth := t.Context(), pb.NewAuthClient(m.Conn)
		for _, name := range []string{"root", "user"} {
			must(auth.UserAdd(ctx, &pb.AuthUserAddRequest{Name: name, Password: "secret"}))
		}
		must(auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: "root", Role: "root"}))
		must(auth.AuthEnable(ctx, &pb.AuthEnableRequest{}))

		as := func(commonName string, args ...string) report {
			return migrateCheck(t, slices.Concat(tlsFlags(c.Authority.Issue(commonName)), []string{"--endpoints=" + m.ClientAddr}, args)...)
		}
		as("root").want(t, found...).wantMention(t, "m2 learner etcd", true)
		as("nobody", "--user=root:secret").want(t, found...).wantMention(t, "m2 learner etcd", true)
		as("nobody", "--user=user:secret").want(t, append(found, "connection every-move: The reserved keys .*the role root")...)
		as("nobody", "--user=root:wrong").want(t, "connection every-move: .*authentication failed")
	})
}

func TestCheckFindsAReleaseThatIsTooOldToShare(t *testing.T) {
	server := chainfire(t)
	c := releaseOf(t, "3.4").etcd.Start(t, 1, quick...)
	migrateCheck(t, endpoints(c.Members...)).want(t, `version live-migration: On m1, etcd 3\.4\..*Upgrade to etcd 3\.5\.36`)
	switchTo(c, server)
}

func TestCheckFindsAnUpgradeUnderWay(t *testing.T) {
	server := chainfire(t)
	c := releaseOf(t, "3.6").etcd.Start(t, 2, quick...)
	for _, m := range c.Members {
		awaitStorageVersion(t, m)
	}
	upgraded := c.Members[1]
	upgraded.Stop()
	upgraded.Binary = harness.Etcd(t)
	upgraded.Start()
	migrateCheck(t, endpoints(c.Leader())).want(t, "version live-migration: .*different minor releases")
	switchTo(c, server)
}

// Chainfire's status gives a release of etcd 3.7, whichever release the other members run.
func TestCheckTellsChainfireMembersFromEtcd(t *testing.T) {
	chainfire(t)
	c := releaseOf(t, "3.5").etcd.Start(t, 3, quick...)
	leader := c.Leader()
	moved := c.Others(leader)[0]
	moved.Swap()
	migrateCheck(t, endpoints(leader)).want(t).wantMention(t, moved.Name+" follower Chainfire", true)
}

func TestCheckFindsADowngradeUnderWay(t *testing.T) {
	server := chainfire(t)
	forReleases(t, sharableReleases, func(t *testing.T, r release) {
		c := r.etcd.Start(t, 1, quick...)
		m, target := c.Members[0], allReleases[slices.Index(allReleases, r.minor)-1]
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
		migrateCheck(t, endpoints(m)).want(t, "downgrade live-migration: A downgrade to etcd "+target)
		switchTo(c, server)
	})
}

func TestCheckFindsV2Keys(t *testing.T) {
	chainfire(t)
	for name, flags := range map[string][]string{"in the log": nil, "in a snapshot": {"--snapshot-count=2"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := releaseOf(t, "3.5").etcd.Start(t, 1, slices.Concat(quick, flags, []string{"--enable-v2"})...).Members[0]
			send := func(method, path string) {
				response := must(http.DefaultClient.Do(must(http.NewRequest(method, m.ClientURL()+"/v2/keys"+path, nil))))
				if response.Body.Close(); response.StatusCode > 201 {
					t.Fatalf("%s %s: %s", method, path, response.Status)
				}
				for range 5 {
					m.MustPut("k", "v")
				}
			}
			restart := func(flag string) {
				m.Stop()
				m.AddFlags(flag)
				m.Start()
			}
			const finding = "v2-keys live-migration: The v2 store holds /flannel\\. "
			send("PUT", "/flannel/config?value=v")
			migrateCheck(t, endpoints(m)).want(t, finding)
			migrateCheck(t, withMember(endpoints(m), m)...).want(t, finding)

			restart("--enable-v2=false")
			migrateCheck(t, endpoints(m)).want(t).wantMention(t, "v2 keys, since no member serves them", true)
			migrateCheck(t, withMember(endpoints(m), m)...).want(t, finding)

			restart("--enable-v2")
			send("DELETE", "/flannel?recursive=true")
			migrateCheck(t, withMember(endpoints(m), m)...).want(t)
		})
	}
}

func TestCheckFindsReservedKeysAndAlarms(t *testing.T) {
	chainfire(t)
	forReleases(t, sharableReleases, func(t *testing.T, r release) {
		m := r.etcd.Start(t, 1, slices.Concat(quick, []string{"--quota-backend-bytes=500000"})...).Members[0]
		for _, key := range []string{"/_chainfire", "/_chainfire0", "/_chainfire/fs/a", "/_chainfire/tso/b"} {
			m.MustPut(key, "v")
		}
		migrateCheck(t, endpoints(m)).want(t).wantMention(t, "under /_chainfire/fs/, /_chainfire/tso/ as the state", true)
		m.MustPut("/_chainfire/tso0", "v")
		const reserved, noSpace = "reserved-keys every-move: .*such as /_chainfire/tso0", "alarms every-move: The NOSPACE.*disarm"
		migrateCheck(t, endpoints(m)).want(t, reserved)

		if _, err := m.Put(t.Context(), &pb.PutRequest{Key: []byte("large"), Value: make([]byte, 600000)}); err == nil {
			t.Fatal("the put fitted the quota")
		}
		migrateCheck(t, endpoints(m)).want(t, noSpace, reserved)
		must(m.Alarm(t.Context(), &pb.AlarmRequest{Action: pb.AlarmRequest_ACTIVATE, MemberID: m.ID, Alarm: pb.AlarmType_CORRUPT}))
		migrateCheck(t, endpoints(m)).want(t, noSpace, "alarms every-move: The CORRUPT", reserved)
	})
}

func TestCheckFindsLeaseCheckpoints(t *testing.T) {
	server := chainfire(t)
	forReleases(t, sharableReleases, func(t *testing.T, r release) {
		gate, fromMetrics := "--feature-gates=LeaseCheckpoint=true", []string{"feature-gates live-migration: .*enabled on m1"}
		if r.minor == "3.5" {
			gate, fromMetrics = "--experimental-enable-lease-checkpoint", nil
		}
		c := r.etcd.Start(t, 1, slices.Concat(quick, []string{gate})...)
		m := c.Members[0]
		migrateCheck(t, endpoints(m)).want(t, fromMetrics...).wantMention(t, "the feature gates of m1", fromMetrics == nil)
		migrateCheck(t, withMember(endpoints(m), m)...).want(t, "feature-gates live-migration: .*in this member's flags")
		switchTo(c, server)
	})
}

func TestCheckFindsDeadMembers(t *testing.T) {
	chainfire(t)
	forReleases(t, sharableReleases, func(t *testing.T, r release) {
		c := r.etcd.Start(t, 1, quick...)
		m, learner := c.Members[0], c.Add(true)
		migrateCheck(t, endpoints(m)).want(t, fmt.Sprintf("members live-migration: .*never started.*member remove %x", learner.ID))
		learner.Start()
		learner.Kill()
		// A dead member takes up the whole timeout, which a slow machine needs for the live one.
		harness.Eventually(t, "the dead member to be the only finding", func() error {
			return migrateCheck(t, endpoints(m), "--command-timeout=500ms").matches("members live-migration: Member m2 does not respond")
		})
		c.Remove(learner, m)
		migrateCheck(t, withMember(endpoints(m), m)...).want(t)
		if r.minor == "3.7" {
			return // It takes a zombie for a real member.
		}

		m.Stop()
		editMembers(t, m, func(members *bbolt.Bucket) error {
			return members.Put([]byte("bad"), []byte(`{"id":2989,"peerURLs":["http://127.0.0.1:1"],"name":"zombie"}`))
		})
		migrateCheck(t, withMember("--offline", m)...).want(t).wantMention(t, "the dead member zombie", true)
	})
}

// Each problem that the check reports is one for which a start is refused too.
func TestCheckFindsWhatStopsAnAdoption(t *testing.T) {
	server := chainfire(t)
	c := harness.Etcd(t).StartWithTLS(t, 2, quick...)
	m, stranger := c.Members[0], harness.NewAuthority(t).Issue("m1")
	elsewhere := "https://" + harness.ReserveAddr(t)
	faults := map[string][]string{
		"flags every-move: .*unknown flag":           {"--no-such-flag"},
		"flags every-move: .*missing.pem":            {"--auth-token=jwt,sign-method=RS256,priv-key=missing.pem"},
		"certificates every-move: .*missing.pem":     {"--cert-file=missing.pem"},
		"certificates adoption: .*trusted-ca-file":   {"--peer-cert-file=" + stranger.CertFile, "--peer-key-file=" + stranger.KeyFile},
		"flags adoption: .*the other members reach ": {"--listen-peer-urls=" + elsewhere, "--initial-advertise-peer-urls=" + elsewhere},
	}
	connection := tlsFlags(c.Authority.Issue("checker"))
	check := func(overrides ...string) report {
		return migrateCheck(t, slices.Concat(connection, withMember(endpoints(m), m, overrides...))...)
	}
	check().want(t)
	for finding, flags := range faults {
		check(flags...).want(t, finding)
	}
	check("--data-dir="+t.TempDir()).want(t, "data-directory adoption: .*is not an etcd member's")
	other := harness.Etcd(t).Start(t, 1, quick...).Members[0]
	migrateCheck(t, slices.Concat(connection, withMember(endpoints(m), other))...).want(t, "data-directory adoption: .*not in this cluster")

	m.Kill()
	for finding, flags := range faults {
		if harness.Spawn(t, server.Command(append(m.Args(), flags...)...)).AwaitExit() == 0 {
			t.Errorf("it started in spite of %q", finding)
		}
	}
	earlier := filepath.Join(m.DataDir, "member", "etcd", "snap")
	harness.Check(t, os.MkdirAll(filepath.Join(earlier, "db"), 0o700))
	migrateCheck(t, withMember("--offline", m)...).want(t, "data-directory adoption: .*from an earlier adoption")
	harness.Check(t, os.Truncate(filepath.Join(m.DataDir, "member", "snap", "db"), 9000))
	migrateCheck(t, withMember("--offline", m)...).want(t, "data-directory adoption: .*is damaged")
}
