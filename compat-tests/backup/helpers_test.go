package backup

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/testing/protocmp"

	"chainfire/compat-tests/harness"
)

const leaseID = 7

// quick makes elections short, and lets members be added at once.
var quick = []string{"--heartbeat-interval=50", "--election-timeout=500", "--strict-reconfig-check=false", "--bcrypt-cost=4"}

// chainfire is the server under test, and starts the test in parallel.
func chainfire(t *testing.T) harness.Binary {
	t.Helper()
	server := harness.Server(t)
	if !server.IsChainfire(t) {
		t.Skip("etcd has no such commands")
	}
	t.Parallel()
	return server
}

func etcdutl() harness.Binary { return harness.Binary(os.Getenv("ETCDUTL_BIN")) }

// run runs a tool to its end and returns its standard output.
func run(t *testing.T, tool harness.Binary, args ...string) string {
	t.Helper()
	var complaints bytes.Buffer
	cmd, began := tool.Command(args...), time.Now()
	cmd.Stderr = &complaints
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", tool, args, err, &complaints)
	}
	peak := cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss >> 10
	cpu := cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	t.Logf("%s %s: %.1f s, %.1f s of CPU, at most %d MiB", filepath.Base(string(tool)), args[:2], time.Since(began).Seconds(), cpu.Seconds(), peak)
	return string(output)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func endpoints(members ...*harness.Member) string {
	var urls []string
	for _, m := range members {
		urls = append(urls, m.ClientURL())
	}
	return "--endpoints=" + strings.Join(urls, ",")
}

func tlsFlags(files harness.Credentials) []string {
	return []string{"--cacert=" + files.CAFile, "--cert=" + files.CertFile, "--key=" + files.KeyFile}
}

// save takes a snapshot of a running member with etcdctl.
func save(t *testing.T, m *harness.Member, flags ...string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "snapshot.db")
	run(t, harness.Etcdctl(t), append([]string{"snapshot", "save", path, "--endpoints=" + m.ClientURL()}, flags...)...)
	return path
}

// restore replaces a sole member with one that tool makes from a snapshot, and that server runs.
func restore(t *testing.T, m *harness.Member, tool, server harness.Binary, snapshot string, flags ...string) {
	t.Helper()
	m.Destroy()
	run(t, tool, append([]string{
		"snapshot", "restore", snapshot, "--name=" + m.Name, "--data-dir=" + m.DataDir,
		"--initial-cluster=" + m.Name + "=" + m.PeerURL(), "--initial-advertise-peer-urls=" + m.PeerURL(),
	}, flags...)...)
	m.Binary = server
	m.Start()
}

// populate makes every kind of state, and history on both sides of a compaction.
func populate(t *testing.T, m *harness.Member) {
	ctx := t.Context()
	for _, id := range []int64{leaseID, leaseID + 1} {
		must(m.LeaseGrant(ctx, &pb.LeaseGrantRequest{ID: id, TTL: 3600}))
	}
	for i := range 60 {
		key := fmt.Appendf(nil, "k/%d", i%17)
		must(m.Txn(ctx, &pb.TxnRequest{Success: []*pb.RequestOp{
			harness.PutOp(&pb.PutRequest{Key: key, Value: bytes.Repeat(key, i*i), Lease: []int64{0, leaseID, leaseID + 1}[i%3]}),
			harness.PutOp(&pb.PutRequest{Key: []byte("last"), Value: key}),
		}}))
		if i%4 == 0 {
			must(m.DeleteRange(ctx, &pb.DeleteRangeRequest{Key: key}))
		}
	}
	must(m.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: leaseID + 1}))
	must(m.Compact(ctx, &pb.CompactionRequest{Revision: 30}))

	auth := pb.NewAuthClient(m.Conn)
	must(auth.RoleAdd(ctx, &pb.AuthRoleAddRequest{Name: "reader"}))
	must(auth.RoleGrantPermission(ctx, &pb.AuthRoleGrantPermissionRequest{Name: "reader", Perm: &authpb.Permission{Key: []byte("k/"), RangeEnd: []byte("k0")}}))
	must(auth.UserAdd(ctx, &pb.AuthUserAddRequest{Name: "root", Password: "old"}))
	must(auth.UserChangePassword(ctx, &pb.AuthUserChangePasswordRequest{Name: "root", Password: "secret"}))
	for _, role := range []string{"root", "reader"} {
		must(auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: "root", Role: role}))
	}
}

// pad adds about this many megabytes, in values of 1 KiB.
func pad(t *testing.T, m *harness.Member, megabytes int) {
	const writers, keysEach = 8, 128
	var group sync.WaitGroup
	for writer := range writers {
		group.Go(func() {
			random := rand.NewChaCha8([32]byte{byte(writer)})
			for round := range megabytes {
				txn := &pb.TxnRequest{}
				for i := range keysEach {
					value := make([]byte, 1024)
					must(random.Read(value))
					txn.Success = append(txn.Success, harness.PutOp(&pb.PutRequest{Key: fmt.Appendf(nil, "pad/%d/%d/%d", writer, round, i), Value: value}))
				}
				must(m.Txn(t.Context(), txn))
			}
		})
	}
	group.Wait()
}

// survey reads back all that populate made, as root if auth is on.
func survey(t *testing.T, m *harness.Member) []proto.Message {
	ctx, auth := t.Context(), pb.NewAuthClient(m.Conn)
	// Before 3.7, only root may ask whether auth is on.
	login, err := auth.Authenticate(ctx, &pb.AuthenticateRequest{Name: "root", Password: "secret"})
	if !harness.SameError(err, rpctypes.ErrGRPCAuthNotEnabled) {
		ctx = metadata.AppendToOutgoingContext(ctx, "token", must(login, err).Token)
	}
	status := must(auth.AuthStatus(ctx, &pb.AuthStatusRequest{}))
	old := harness.Prefix("k/")
	old.Revision = 30
	lease := must(m.LeaseTimeToLive(ctx, &pb.LeaseTimeToLiveRequest{ID: leaseID, Keys: true}))
	found := []proto.Message{
		status,
		must(m.Range(ctx, old)),
		must(m.HashKV(ctx, &pb.HashKVRequest{})),
		must(m.LeaseLeases(ctx, &pb.LeaseLeasesRequest{})),
		&pb.LeaseTimeToLiveResponse{GrantedTTL: lease.GrantedTTL, Keys: make([][]byte, len(lease.Keys))},
		must(auth.UserGet(ctx, &pb.AuthUserGetRequest{Name: "root"})),
		must(auth.RoleGet(ctx, &pb.AuthRoleGetRequest{Role: "reader"})),
	}

	watch := must(m.Watch(ctx))
	harness.Check(t, watch.Send(harness.CreateWatch(&pb.WatchCreateRequest{Key: []byte("last"), StartRevision: 50, PrevKv: true})))
	for version := int64(0); version < 60; {
		for _, event := range must(watch.Recv()).Events {
			found, version = append(found, event), event.Kv.Version
		}
	}
	return found
}

var onlyRevision = protocmp.IgnoreFields(&pb.ResponseHeader{}, "cluster_id", "member_id", "raft_term")

func wantSurvey(t *testing.T, m *harness.Member, want []proto.Message) {
	t.Helper()
	if diff := cmp.Diff(want, survey(t, m), protocmp.Transform(), onlyRevision); diff != "" {
		t.Fatalf("%s on %s differs (- before, + after):\n%s", m.Name, m.Binary, diff)
	}
}

// files reads everything below a folder, by relative path.
func files(t *testing.T, root string) map[string]string {
	found := map[string]string{}
	harness.Check(t, filepath.WalkDir(root, func(path string, entry os.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			found[must(filepath.Rel(root, path))] = digest(must(os.ReadFile(path)))
		}
		return err
	}))
	return found
}

func digest(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }
