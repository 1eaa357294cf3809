package mixed

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/metadata"

	"chainfire/compat-tests/harness"
)

var full = flag.Bool("full", false, "use the larger sizes and every release, and bound the pause in writes")

// quick lets members be added at once, and makes logins cheap.
var quick = []string{"--heartbeat-interval=50", "--election-timeout=1000", "--strict-reconfig-check=false", "--bcrypt-cost=4"}

// These lines of the members' logs show that a snapshot has come.
const (
	chainfireGotSnapshot = "received and imported a snapshot from etcd"
	etcdGotSnapshot      = "restored mvcc store"
)

// cluster begins as a cluster of one release of etcd.
type cluster struct {
	*harness.Cluster
	t     *testing.T
	minor string
	etcd  harness.Binary
}

// begin starts a test in parallel.
func begin(t *testing.T) {
	t.Helper()
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("a mixed cluster needs Chainfire")
	}
	t.Parallel()
}

type releaseTest func(t *testing.T, minor string)

func forEachRelease(t *testing.T, test releaseTest) { forReleases(t, harness.SharableReleases, test) }

// forOneRelease is for a test in which the release matters little. With -full, it too runs on each.
func forOneRelease(t *testing.T, minor string, test releaseTest) {
	if *full {
		forEachRelease(t, test)
	} else {
		forReleases(t, []string{minor}, test)
	}
}

func forReleases(t *testing.T, minors []string, test releaseTest) {
	begin(t)
	for _, minor := range minors {
		t.Run(minor, func(t *testing.T) {
			t.Parallel()
			test(t, minor)
		})
	}
}

func start(t *testing.T, minor string, size int, flags ...string) *cluster {
	t.Helper()
	etcd := harness.EtcdRelease(t, minor)
	return watchForPanics(&cluster{etcd.Start(t, size, slices.Concat(quick, flags)...), t, minor, etcd})
}

// startWithAuth has mutual TLS and authentication. The members' own clients have the role root.
func startWithAuth(t *testing.T, minor string, size int, flags ...string) *cluster {
	t.Helper()
	etcd := harness.EtcdRelease(t, minor)
	c := watchForPanics(&cluster{etcd.StartWithTLS(t, size, slices.Concat(quick, flags)...), t, minor, etcd})
	m := c.Leader()
	must(auth(m).RoleAdd(t.Context(), &pb.AuthRoleAddRequest{Name: "root"}))
	addUser(t, m, "root", "root")
	addUser(t, m, "harness", "root")
	must(auth(m).AuthEnable(t.Context(), &pb.AuthEnableRequest{}))
	c.awaitApplied()
	return c
}

func watchForPanics(c *cluster) *cluster {
	c.t.Cleanup(func() {
		for _, m := range c.Members {
			if m.Process != nil {
				m.WantNoPanic()
			}
		}
	})
	return c
}

// mix leaves the first member as etcd and as the leader, and moves the others to Chainfire. It
// returns one member of each kind.
func (c *cluster) mix(chainfireFlags ...string) (etcd, chainfire *harness.Member) {
	c.t.Helper()
	c.MakeLeader(c.Members[0])
	for _, m := range c.Members[1:] {
		m.AddFlags(chainfireFlags...)
		m.Swap()
	}
	return c.Members[0], c.Members[1]
}

// withEachKindLeading runs a test under an etcd leader, and then under a Chainfire leader.
func (c *cluster) withEachKindLeading(test func(leader *harness.Member)) {
	c.t.Helper()
	for _, leader := range slices.Clone(c.Members[:2]) {
		c.MakeLeader(leader)
		c.t.Logf("%s (%s) leads", leader.Name, leader.Binary)
		test(leader)
	}
}

// awaitApplied waits until each member has applied all that any had committed.
func (c *cluster) awaitApplied() {
	c.t.Helper()
	var committed uint64
	for _, m := range c.Members {
		committed = max(committed, m.MustStatus().RaftIndex)
	}
	for _, m := range c.Members {
		harness.Eventually(c.t, m.Name+" to catch up", func() error {
			return expect(m.MustStatus().RaftAppliedIndex >= committed, "it lacks entry %d", committed)
		})
	}
}

// forgetLog makes an etcd leader drop the entries before its latest snapshot. etcd 3.5 has no flag
// for that, and otherwise keeps 5,000 of them. The cluster needs a low --snapshot-count.
func forgetLog(m *harness.Member) {
	m.Stop()
	m.WantNoPanic()
	m.Start()
}

// awaitStatus waits until `chainfire status` prints each of the texts, and returns its error.
func (c *cluster) awaitStatus(via *harness.Member, texts ...string) (outcome error) {
	c.t.Helper()
	args := append([]string{"status"}, c.ConnectionFlags(via)...)
	harness.Eventually(c.t, "chainfire status", func() error {
		var output string
		output, outcome = harness.Server(c.t).Run(args...)
		return lacking(output, texts...)
	})
	return outcome
}

func (c *cluster) wantNoAlarm(via *harness.Member) {
	c.t.Helper()
	if alarms := must(via.Alarm(c.t.Context(), &pb.AlarmRequest{})).Alarms; len(alarms) > 0 {
		c.t.Fatalf("the cluster has the alarms %v", alarms)
	}
}

// wantRefusal starts a member as Chainfire, which must exit with this reason.
func wantRefusal(t *testing.T, m *harness.Member, reason string) {
	t.Helper()
	m.Binary = harness.Server(t)
	m.Launch()
	if m.AwaitExit() == 0 {
		t.Fatalf("%s exited with status 0", m.Name)
	}
	harness.Check(t, lacking(m.Output(), reason))
}

// wantFailure fails the test unless err has this text.
func wantFailure(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, want one with %q", err, text)
	}
}

func rollBackFiles(t *testing.T, m *harness.Member) error {
	return harness.ErrorOf(harness.Server(t).Run(m.RollbackArgs()...))
}

func auth(m *harness.Member) pb.AuthClient { return pb.NewAuthClient(m.Conn) }

// addUser adds a user whose password is its name.
func addUser(t *testing.T, m *harness.Member, name, role string) {
	must(auth(m).UserAdd(t.Context(), &pb.AuthUserAddRequest{Name: name, Password: name}))
	must(auth(m).UserGrantRole(t.Context(), &pb.AuthUserGrantRoleRequest{User: name, Role: role}))
}

// login returns a context that carries a new token.
func login(t *testing.T, m *harness.Member, name string) context.Context {
	token := must(auth(m).Authenticate(t.Context(), &pb.AuthenticateRequest{Name: name, Password: name})).Token
	return metadata.AppendToOutgoingContext(t.Context(), "token", token)
}

// fill writes this many keys, each in an entry of its own.
func fill(t *testing.T, m *harness.Member, prefix string, keys, valueBytes int) {
	t.Helper()
	harness.Concurrently(t, 8, keys, func(i int) error {
		put := &pb.PutRequest{Key: fmt.Appendf(nil, "%s%d", prefix, i), Value: harness.RandomValue(i, valueBytes)}
		return harness.ErrorOf(m.Put(t.Context(), put))
	})
}

func key(name string) *pb.RangeRequest { return &pb.RangeRequest{Key: []byte(name)} }

// valueOf is a linearizable read. It returns an empty text for a missing key.
func valueOf(m *harness.Member, name string) string {
	for _, kv := range m.MustRange(key(name)).Kvs {
		return string(kv.Value)
	}
	return ""
}

func lacking(output string, texts ...string) (err error) {
	for _, text := range texts {
		err = errors.Join(err, expect(strings.Contains(output, text), "%q is not in:\n%s", text, output))
	}
	return err
}

func expect(holds bool, format string, args ...any) error {
	if holds {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
