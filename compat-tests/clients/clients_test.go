package clients

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

type library struct {
	name string
	// command starts the program, in the folder that holds the builds.
	command []string
	// managesUsers is false if the library has no calls for users and roles.
	managesUsers bool
	// resumes is false if the library does not even report a broken watch.
	resumes bool
}

var libraries = []library{
	{name: "jetcd", command: []string{"java", "-XX:TieredStopAtLevel=1", "-cp", "java/classes:java/lib/*", "Cases"}, managesUsers: true, resumes: true},
	{name: "aetcd", command: []string{"python/bin/python", "python/cases/aetcd_cases.py"}, resumes: true},
	{name: "etcd3gw", command: []string{"python/bin/python", "python/cases/etcd3gw_cases.py"}},
	{name: "etcd3", command: []string{"node", "node/cases.js"}, managesUsers: true, resumes: true},
	{name: "etcd-client", command: []string{"rust/debug/etcd-client-cases"}, managesUsers: true, resumes: true},
	{name: "clientv3-3.4", command: []string{"go/go-3.4"}, managesUsers: true, resumes: true},
	{name: "clientv3-3.5.0", command: []string{"go/go-3.5"}, managesUsers: true, resumes: true},
}

func TestLibrary(t *testing.T) {
	for _, l := range libraries {
		t.Run(l.name, func(t *testing.T) {
			t.Parallel()
			run := func(name string, test func(*testing.T, *harness.Cluster)) {
				t.Run(name, func(t *testing.T) { test(t, harness.Start(t, 3)) })
			}
			for _, name := range []string{"kv", "txn", "lease", "lock"} {
				run(name, func(t *testing.T, c *harness.Cluster) { awaitSuccess(t, l.start(t, name, followersFirst(c)...)) })
			}
			run("auth", l.auth)
			run("watch-survives", func(t *testing.T, c *harness.Cluster) { l.watch(t, c, c.Others(c.Leader())[0]) })
			if l.resumes {
				run("watch-resumes", func(t *testing.T, c *harness.Cluster) { l.watch(t, c, c.Leader()) })
			}
		})
	}
}

func (l library) start(t *testing.T, name string, members ...*harness.Member) *harness.Process {
	t.Helper()
	var urls []string
	for _, m := range members {
		urls = append(urls, m.ClientURL())
	}
	return l.run(t, name, urls...)
}

func (l library) run(t *testing.T, name string, endpoints ...string) *harness.Process {
	t.Helper()
	dir := os.Getenv("CLIENTS_DIR")
	if dir == "" {
		t.Fatal("CLIENTS_DIR is not set; scripts/compat-clients builds the programs and sets it")
	}
	cmd := harness.Binary(l.command[0]).Command(slices.Concat(l.command[1:], []string{name}, endpoints)...)
	cmd.Dir = dir
	return harness.Spawn(t, cmd)
}

// followersFirst orders the members so that a library that takes one endpoint
// has its requests forwarded.
func followersFirst(c *harness.Cluster) []*harness.Member {
	leader := c.Leader()
	return append(c.Others(leader), leader)
}

func awaitSuccess(t *testing.T, program *harness.Process) {
	t.Helper()
	if code := program.AwaitExit(); code != 0 {
		t.Fatalf("the program exited with %d:\n%s", code, program.Output())
	}
}

func (l library) auth(t *testing.T, c *harness.Cluster) {
	members := followersFirst(c)
	if !l.managesUsers {
		enableAuth(t, members[0])
	}
	awaitSuccess(t, l.start(t, "auth", members...))
}

// enableAuth does what the other programs do for themselves: it lets the user
// "app" read and write under "app/", and nowhere else.
func enableAuth(t *testing.T, m *harness.Member) {
	auth, ctx := pb.NewAuthClient(m.Conn), t.Context()
	must := func(_ any, err error) {
		t.Helper()
		harness.Check(t, err)
	}
	for _, name := range []string{"root", "app"} {
		must(auth.RoleAdd(ctx, &pb.AuthRoleAddRequest{Name: name}))
		must(auth.UserAdd(ctx, &pb.AuthUserAddRequest{Name: name, Password: name + "-password"}))
		must(auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: name, Role: name}))
	}
	keys := harness.Prefix("app/")
	permission := &authpb.Permission{PermType: authpb.Permission_READWRITE, Key: keys.Key, RangeEnd: keys.RangeEnd}
	must(auth.RoleGrantPermission(ctx, &pb.AuthRoleGrantPermissionRequest{Name: "app", Perm: permission}))
	must(auth.AuthEnable(ctx, &pb.AuthEnableRequest{}))
}

var eventLine = regexp.MustCompile(`(?m)^(PUT|DELETE) .*$`)

// watch kills the leader while the program watches through one member. If that
// is the leader itself, the watch has to resume when the member is back, and
// deliver the write that it missed.
func (l library) watch(t *testing.T, c *harness.Cluster, through *harness.Member) {
	program := l.start(t, "watch", through)
	program.AwaitOutput(`(?m)^watching$`)

	var want []string
	put := func(m *harness.Member, value string) {
		want = append(want, fmt.Sprintf("PUT watch/key=%s %d", value, m.MustPut("watch/key", value)))
		m.MustPut("unwatched", value)
	}

	old := c.Leader()
	put(old, "before")
	program.AwaitOutput(want[0])

	old.Kill()
	leader := c.LeaderAmong(c.Others(old))
	put(leader, "during")
	old.Start()
	program.AwaitOutput(want[1])

	deleted, err := leader.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: []byte("watch/key")})
	harness.Check(t, err)
	want = append(want, fmt.Sprintf("DELETE watch/key= %d", deleted.Header.Revision))

	awaitSuccess(t, program)
	if got := eventLine.FindAllString(program.Output(), -1); !slices.Equal(got, want) {
		t.Errorf("the events are %q, want %q", got, want)
	}
	if through != old && strings.Count(program.Output(), "watching\n") != 1 {
		t.Errorf("the watch broke although its member stayed up:\n%s", program.Output())
	}
}
