package backup

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/testing/protocmp"

	"chainfire/compat-tests/harness"
)

var allReleases = []string{"3.4", "3.5", "3.6", "3.7"}

// sharableReleases are the releases whose apply rules Chainfire matches.
var sharableReleases = allReleases[1:]

// release is a minor release of etcd, and its tool that restores snapshots.
type release struct {
	minor          string
	etcd, restorer harness.Binary
}

func releaseOf(t *testing.T, minor string) release {
	t.Helper()
	if minor == "3.7" {
		return release{minor, harness.Etcd(t), etcdutl()}
	}
	if os.Getenv("OLD_ETCDS") == "" {
		t.Fatal("OLD_ETCDS is not set; scripts/compat builds the binaries and sets it")
	}
	folder, restorer := filepath.Join(os.Getenv("OLD_ETCDS"), "etcd-"+minor), "etcdutl"
	if minor == "3.4" {
		restorer = "etcdctl"
		if _, err := os.Stat(folder); err != nil {
			t.Skip("etcd 3.4 comes from Debian 12's packages, which this machine lacks")
		}
	}
	return release{minor, harness.Binary(filepath.Join(folder, "etcd")), harness.Binary(filepath.Join(folder, restorer))}
}

func forReleases(t *testing.T, minors []string, test func(*testing.T, release)) {
	for _, minor := range minors {
		t.Run(minor, func(t *testing.T) {
			t.Parallel()
			test(t, releaseOf(t, minor))
		})
	}
}

// It asks only what etcd 3.4 can answer too.
func TestTakesDataFromEachRelease(t *testing.T) {
	server := chainfire(t)
	forReleases(t, allReleases, func(t *testing.T, r release) {
		m := r.etcd.Start(t, 1, "--snapshot-count=20").Members[0]
		read := func() []proto.Message {
			old := harness.Prefix("k/")
			old.Revision = 30
			auth, hash := pb.NewAuthClient(m.Conn), must(m.HashKV(t.Context(), &pb.HashKVRequest{}))
			hash.HashRevision = 0
			return []proto.Message{
				hash, m.MustRange(old), m.MustRange(harness.Prefix("k/")),
				must(m.LeaseLeases(t.Context(), &pb.LeaseLeasesRequest{})),
				must(auth.UserGet(t.Context(), &pb.AuthUserGetRequest{Name: "root"})),
				must(auth.RoleGet(t.Context(), &pb.AuthRoleGetRequest{Role: "reader"})),
			}
		}
		populate(t, m)
		want, snapshot := read(), save(t, m)
		check := func(how string) {
			if diff := cmp.Diff(want, read(), protocmp.Transform(), onlyRevision); diff != "" {
				t.Errorf("after %s (- before, + after):\n%s", how, diff)
			}
			auth := pb.NewAuthClient(m.Conn)
			must(auth.AuthEnable(t.Context(), &pb.AuthEnableRequest{}))
			must(auth.Authenticate(t.Context(), &pb.AuthenticateRequest{Name: "root", Password: "secret"}))
		}

		m.Kill()
		m.Binary = server
		m.Start()
		check("adoption")
		m.Kill()

		// etcd must fail also where its database could not be moved, and again after any repair.
		member := filepath.Join(m.DataDir, "member")
		harness.Check(t, syscall.Rename(filepath.Join(member, "etcd", "snap"), filepath.Join(member, "snap")))
		m.Binary = r.etcd
		for range 2 {
			if m.Launch(); m.AwaitExit() == 0 {
				t.Error("etcd did not fail on the adopted directory")
			}
		}
		m.Binary = server
		m.Start()

		restore(t, m, server, server, snapshot)
		check("a restore")
	})
}
