package backup

import (
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/testing/protocmp"

	"chainfire/compat-tests/harness"
)

// saveFor runs `chainfire snapshot save`, and returns the file and all that was printed.
func saveFor(t *testing.T, minor string, flags ...string) (path, output string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "snapshot.db")
	printed, err := harness.Server(t).Command(append([]string{"snapshot", "save", path, "--etcd-version=" + minor}, flags...)...).CombinedOutput()
	if err != nil {
		t.Fatalf("saving with %q: %v\n%s", flags, err, printed)
	}
	return path, string(printed)
}

func TestSavesForEachRelease(t *testing.T) {
	server := chainfire(t)
	forReleases(t, sharableReleases, func(t *testing.T, r release) {
		c := harness.StartWithTLS(t, 1, quick...)
		m, connection := c.Members[0], append(tlsFlags(c.Authority.Issue("saver")), endpoints(c.Members...), "--user=root:secret")
		tenant := func(args ...string) string {
			return run(t, server, slices.Concat([]string{"tenant"}, args, connection)...)
		}
		populate(t, m)
		pad(t, m, *megabytes)
		must(pb.NewAuthClient(m.Conn).AuthEnable(t.Context(), &pb.AuthEnableRequest{}))
		tenant("create", "shop")
		want := survey(t, m)

		running, output := saveFor(t, r.minor, connection...)
		if !strings.Contains(output, "1 of the keys are under /_chainfire/") {
			t.Errorf("it printed %q", output)
		}
		m.Kill()
		stopped, _ := saveFor(t, r.minor, "--data-dir="+m.DataDir)
		for _, snapshot := range []string{running, stopped} {
			run(t, r.restorer, "snapshot", "status", snapshot)
			restore(t, m, r.restorer, r.etcd, snapshot)
			// etcd 3.5 does not say which revision it hashed.
			ignored := protocmp.IgnoreFields(&pb.HashKVResponse{}, "hash_revision")
			if diff := cmp.Diff(want, survey(t, m), protocmp.Transform(), onlyRevision, ignored); diff != "" {
				t.Fatalf("etcd differs (- before, + after):\n%s", diff)
			}
		}

		// etcd writes to the file and restarts on it, and Chainfire's own keys survive that.
		run(t, harness.Etcdctl(t), append([]string{"put", "k", "v"}, connection...)...)
		m.Stop()
		m.Start()
		switchTo(c, server)
		if tenants := tenant("list"); !strings.Contains(tenants, "shop") {
			t.Errorf("the tenants are %q", tenants)
		}
	})
}

func TestASnapshotOfEtcdIsConvertedToo(t *testing.T) {
	chainfire(t)
	m, older := harness.Etcd(t).Start(t, 1, quick...).Members[0], releaseOf(t, "3.6")
	populate(t, m)
	awaitStorageVersion(t, m)
	want := survey(t, m)
	converted, _ := saveFor(t, older.minor, endpoints(m))
	restore(t, m, older.restorer, older.etcd, converted)
	wantSurvey(t, m, want)
}

// A backup that is taken before a migration must suit the release that it came from.
func TestASnapshotIsNotConvertedUnasked(t *testing.T) {
	server := chainfire(t)
	forReleases(t, allReleases, func(t *testing.T, r release) {
		m, path := r.etcd.Start(t, 1, quick...).Members[0], filepath.Join(t.TempDir(), "snapshot.db")
		m.MustPut("k", "v")
		run(t, server, "snapshot", "save", path, endpoints(m))
		restore(t, m, r.restorer, r.etcd, path)
		if found := must(m.Range(t.Context(), harness.Prefix("k"))); found.Count != 1 {
			t.Errorf("etcd has %v", found)
		}
	})
}

// stallingProxy passes on a member's first megabyte. It then sends the client's connection, which
// stays open, to the returned channel.
func stallingProxy(t *testing.T, m *harness.Member) (addr string, stalled chan net.Conn) {
	listener, member := must(net.Listen("tcp", "127.0.0.1:0")), must(net.Dial("tcp", m.ClientAddr))
	t.Cleanup(func() { listener.Close(); member.Close() })
	stalled = make(chan net.Conn, 1)
	go func() {
		defer close(stalled)
		client, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			_, _ = io.Copy(member, client)
			member.Close()
		}()
		if _, err := io.CopyN(client, member, 1<<20); err == nil {
			stalled <- client
		}
	}()
	return listener.Addr().String(), stalled
}

func TestAFailedSaveLeavesNothingHalfMade(t *testing.T) {
	server, folder := chainfire(t), t.TempDir()
	c := server.Start(t, 2, quick...)
	m, path := c.Leader(), filepath.Join(folder, "snapshot.db")
	pad(t, m, 3)
	harness.Check(t, os.WriteFile(path, []byte("an earlier snapshot"), 0o600))
	before := files(t, folder)
	start := func(flags ...string) *harness.Process {
		return harness.Spawn(t, server.Command(append([]string{"snapshot", "save", path, "--etcd-version=3.5"}, flags...)...))
	}
	wantFailure := func(saving *harness.Process, cause string) {
		t.Helper()
		if saving.AwaitExit() == 0 || !strings.Contains(saving.Output(), cause) {
			t.Errorf("wanted a failure with %q, but got %q", cause, saving.Output())
		}
		if after := files(t, folder); !maps.Equal(before, after) {
			t.Fatalf("with the cause %q, the folder came to hold %v", cause, after)
		}
	}

	for _, signal := range []syscall.Signal{0, syscall.SIGTERM, syscall.SIGKILL} {
		addr, stalled := stallingProxy(t, m)
		saving := start("--endpoints=" + addr)
		connection, isStalled := <-stalled
		if !isStalled {
			t.Fatalf("the save ended early: %s", saving.Output())
		}
		if signal == 0 {
			connection.Close()
			wantFailure(saving, "cannot receive the snapshot")
		} else {
			saving.Signal(signal)
			wantFailure(saving, "")
			connection.Close()
		}
	}
	wantFailure(start("--data-dir="+m.DataDir), "is locked")
	wantFailure(start("--data-dir="+m.DataDir, endpoints(m)), "not both")

	// A member without a quorum may lack acknowledged writes.
	c.Others(m)[0].Kill()
	wantFailure(start(endpoints(m), "--command-timeout=500ms"), "no member could serve")
}
