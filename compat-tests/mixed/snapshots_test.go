package mixed

import (
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/testing/protocmp"

	"chainfire/compat-tests/harness"
)

// change makes state of every kind, under a name of its own, and ends with the NOSPACE alarm raised.
func change(t *testing.T, m *harness.Member, name string, valueBytes int) {
	ctx := t.Context()
	lease := must(m.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: 3600})).ID
	must(m.Put(ctx, &pb.PutRequest{Key: []byte(name), Lease: lease}))
	must(auth(m).RoleAdd(ctx, &pb.AuthRoleAddRequest{Name: name}))
	must(auth(m).RoleGrantPermission(ctx, &pb.AuthRoleGrantPermissionRequest{Name: name, Perm: &authpb.Permission{Key: []byte(name)}}))
	addUser(t, m, name, name)
	fill(t, m, name+"/", 100, valueBytes)
	deleted := must(m.DeleteRange(ctx, &pb.DeleteRangeRequest{Key: []byte(name + "/1")})).Header.Revision
	m.MustPut(name+"/2", "changed")
	must(m.Compact(ctx, &pb.CompactionRequest{Revision: deleted, Physical: true}))
	setNoSpace(t, m, pb.AlarmRequest_ACTIVATE)
	// These entries put the alarm well before the end of the log.
	for range 30 {
		must(m.Alarm(ctx, &pb.AlarmRequest{Action: pb.AlarmRequest_DEACTIVATE, Alarm: pb.AlarmType_NOSPACE, MemberID: 1}))
	}
}

func setNoSpace(t *testing.T, m *harness.Member, action pb.AlarmRequest_AlarmAction) {
	must(m.Alarm(t.Context(), &pb.AlarmRequest{Action: action, Alarm: pb.AlarmType_NOSPACE, MemberID: m.ID}))
}

// survey reads back what change has made.
func survey(t *testing.T, m *harness.Member, name string) []proto.Message {
	ctx := t.Context()
	found := []proto.Message{
		m.MustRange(key(name)),
		must(m.Range(login(t, m, name), key(name))),
		must(m.Alarm(ctx, &pb.AlarmRequest{})),
		must(auth(m).AuthStatus(ctx, &pb.AuthStatusRequest{})),
		must(auth(m).UserList(ctx, &pb.AuthUserListRequest{})),
		must(auth(m).RoleGet(ctx, &pb.AuthRoleGetRequest{Role: name})),
	}
	leases := must(m.LeaseLeases(ctx, &pb.LeaseLeasesRequest{}))
	slices.SortFunc(leases.Leases, func(a, b *pb.LeaseStatus) int { return int(a.ID - b.ID) })
	return append(found, leases)
}

func (c *cluster) wantEqualStates(name string) {
	c.t.Helper()
	want := survey(c.t, c.Leader(), name)
	for _, m := range c.Others(c.Leader()) {
		diff := cmp.Diff(want, survey(c.t, m, name), protocmp.Transform(), protocmp.IgnoreMessages(&pb.ResponseHeader{}))
		if diff != "" {
			c.t.Fatalf("%s differs (- the leader, + this member):\n%s", m.Name, diff)
		}
	}
	c.AwaitEqualHashes()
}

func TestSnapshotsInBothDirections(t *testing.T) {
	forEachRelease(t, func(t *testing.T, minor string) {
		// Each step adds 100 values. One release suffices for a store of 20 MB.
		valueBytes := 1000
		if minor == "3.6" || *full {
			valueBytes = 100_000
		}
		c := startWithAuth(t, minor, 3, "--snapshot-count=10")
		etcd, chainfire := c.mix("--snapshot-catchup-entries=5")
		third := c.Members[2]

		chainfire.Stop()
		change(t, etcd, "first", valueBytes)
		forgetLog(etcd)
		c.leadAmong(etcd, third)
		chainfire.Start()
		chainfire.AwaitOutput(chainfireGotSnapshot)
		c.wantEqualStates("first")
		setNoSpace(t, etcd, pb.AlarmRequest_DEACTIVATE)

		c.MakeLeader(chainfire)
		etcd.Stop()
		change(t, chainfire, "second", valueBytes)
		etcd.Start()
		etcd.AwaitOutput(etcdGotSnapshot)
		c.wantEqualStates("second")
		setNoSpace(t, chainfire, pb.AlarmRequest_DEACTIVATE)

		// Each member has to start from the files that the snapshot has left, and to go on from them.
		for _, m := range []*harness.Member{etcd, chainfire} {
			m.Kill()
			m.WantNoPanic()
			m.Start()
			c.MakeLeader(m)
			m.MustPut("second/2", m.Name)
			c.wantEqualStates("second")
		}
		etcd.Swap()
		c.wantEqualStates("second")
	})
}

// leadAmong makes the first of two members the leader, while the third is down.
func (c *cluster) leadAmong(target, other *harness.Member) {
	c.t.Helper()
	all := c.Members
	c.Members = []*harness.Member{target, other}
	c.MakeLeader(target)
	c.Members = all
}

func TestASavedSnapshotIsForTheClustersRelease(t *testing.T) {
	begin(t)
	c := start(t, "3.5", 2)
	_, chainfire := c.mix()
	chainfire.MustPut("k", "v")
	path := filepath.Join(t.TempDir(), "saved.db")
	must(harness.Etcdctl(t).Run(append([]string{"snapshot", "save", path}, c.ConnectionFlags(chainfire)...)...))

	restored := start(t, "3.5", 1).Members[0]
	restored.Kill()
	restored.DataDir += ".restored"
	etcdutl := harness.Binary(filepath.Join(filepath.Dir(string(c.etcd)), "etcdutl"))
	must(etcdutl.Run("snapshot", "restore", path, "--data-dir="+restored.DataDir, "--name="+restored.Name,
		"--initial-cluster="+restored.Name+"="+restored.PeerURL(), "--initial-advertise-peer-urls="+restored.PeerURL()))
	restored.Start()
	if got := valueOf(restored, "k"); got != "v" {
		t.Fatalf("the restored member has %q", got)
	}
}
