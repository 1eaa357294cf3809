package archive

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

const root = "--user=root:root-password"

// etcdctl runs each line of arguments as a user.
func etcdctl(t *testing.T, m *harness.Member, user string, lines ...string) {
	t.Helper()
	for _, line := range lines {
		harness.Check(t, harness.ErrorOf(harness.Etcdctl(t).Run(append(strings.Fields(line+" "+user), endpoint(m))...)))
	}
}

// enableAuth adds root, and a user "app" that may read and write under k/.
func enableAuth(t *testing.T, m *harness.Member) (app string) {
	etcdctl(t, m, "", "user add root:root-password", "user add app:app-password", "role add app",
		"role grant-permission app readwrite k/ --prefix", "user grant-role app app", "auth enable")
	return "--user=app:app-password"
}

func TestHistoryNamesEachChangeAndItsUser(t *testing.T) {
	url, flags := archiving(t)
	c := start(t, 3, flags...)
	m := c.Leader()
	m.AwaitArchived()
	must(m.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{ID: 1, TTL: 3}))
	must(m.Put(t.Context(), &pb.PutRequest{Key: []byte("k/leased"), Lease: 1}))
	harness.Eventually(t, "the lease to expire", func() error {
		if keys := contents(m, "k/"); len(keys) > 0 {
			return fmt.Errorf("there is %v", keys)
		}
		return nil
	})
	app := enableAuth(t, m)
	etcdctl(t, c.Others(m)[0], app, "put k/a hidden-value")
	etcdctl(t, m, root, "put elsewhere v", "del k/a")

	want := []string{"2 put  k/leased", "3 expire  k/leased", "4 put app k/a", "6 delete root k/a"}
	live := []string{"history", "k/", "--prefix", endpoint(c.Others(m)[1]), app}
	wantLines(t, columns(t, "revision change user key", live...), want...)
	if output := run(t, live...); strings.Count(output, " 127.0.0.1:") != 3 || strings.Contains(output, "hidden-value") {
		t.Errorf("it printed:\n%s", output)
	}
	wantLines(t, columns(t, "value", "history", "k/a", "--values", endpoint(m), app), "hidden-value", "")
	wantFailure(t, []string{"history", "elsewhere", endpoint(m), app}, "permission denied")

	const all = "revision time change user client key"
	harness.Eventually(t, "the archive to have the same history", func() error {
		if got := columns(t, all, "history", "k/", "--prefix", "--from-archive="+url); !slices.Equal(got, columns(t, all, live...)) {
			return fmt.Errorf("it has %q", got)
		}
		return nil
	})
}

func TestATenantSeesOnlyItsOwnHistory(t *testing.T) {
	m := start(t, 1).Members[0]
	app := enableAuth(t, m)
	run(t, "tenant", "create", "shop", endpoint(m), root)
	run(t, "tenant", "bind", "shop", "app", endpoint(m), root)
	etcdctl(t, m, root, "put k/a v")
	etcdctl(t, m, app, "put k/b v", "del k/b")
	wantLines(t, columns(t, "change user key", "history", "", "--prefix", endpoint(m), app), "put app k/b", "delete app k/b")
}

func TestTheAuditLogHasEveryEventAndNoSecret(t *testing.T) {
	path := filepath.Join(t.TempDir(), "audit.log")
	m := start(t, 1, "--audit-log="+path).Members[0]
	app := enableAuth(t, m)
	etcdctl(t, m, app, "put k/\"a hidden-value")
	for _, line := range []string{"get private " + app, "put private hidden-value " + app, "get k/a --user=app:wrong-password"} {
		if _, err := harness.Etcdctl(t).Run(append(strings.Fields(line), endpoint(m))...); err == nil {
			t.Errorf("%q succeeded", line)
		}
	}
	etcdctl(t, m, root, "member add other --learner --peer-urls=http://"+harness.ReserveAddr(t))
	m.Stop()

	text := string(must(os.ReadFile(path)))
	if strings.Contains(text, "-password") || strings.Contains(text, "hidden-value") || strings.Contains(text, "$2") {
		t.Errorf("it holds a secret:\n%s", text)
	}
	var events []map[string]any
	for line := range strings.Lines(text) {
		var event map[string]any
		harness.Check(t, json.Unmarshal([]byte(line), &event))
		events = append(events, event)
	}
	for names, want := range map[string]string{
		"event target_user role":  "users app app",
		"event user put":          `write app [k/"a]`,
		"event user key":          "denial app private",
		"event user operation":    "denial app Put",
		"event user":              "members root",
		"event user error":        "login app etcdserver: authentication failed, invalid user ID or password",
		"event user error method": "login root <nil> <nil>",
	} {
		if !slices.ContainsFunc(events, func(event map[string]any) bool { return cells(event, names) == want }) {
			t.Errorf("no line has the %s %q:\n%s", names, want, text)
		}
	}
}

func TestLogDumpFiltersByKeyAndUser(t *testing.T) {
	m := start(t, 1).Members[0]
	app := enableAuth(t, m)
	etcdctl(t, m, app, "put k/a v", "put k/b v")
	etcdctl(t, m, root, "put k/a v")
	m.Stop()
	var line map[string]any
	harness.Check(t, json.Unmarshal([]byte(run(t, "log", "dump", m.DataDir, "--prefix=k/a", "--user=app", "--since=10m ago")), &line))
	wantLines(t, []string{cells(line, "revision user")}, "2 app")
	wantLines(t, []string{run(t, "log", "dump", m.DataDir, "--until=10m ago")}, "")
}
