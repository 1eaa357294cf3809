package archive

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// state describes all that a restore must give back.
func state(t *testing.T, m *harness.Member) string {
	var leases []int64
	for _, lease := range must(m.LeaseLeases(t.Context(), &pb.LeaseLeasesRequest{})).Leases {
		leases = append(leases, lease.ID)
	}
	slices.Sort(leases)
	users := must(pb.NewAuthClient(m.Conn).UserList(t.Context(), &pb.AuthUserListRequest{})).Users
	return fmt.Sprint(m.KeyspaceHash(0), ", leases ", leases, ", users ", users)
}

func TestRestoresTheStateOfARevisionOrATime(t *testing.T) {
	key := keyFile(t, 1)
	url, flags := archiving(t, key, "--archive-base-interval=200ms")
	c := start(t, 1, flags...)
	m, spare, ctx := c.Members[0], harness.Start(t, 1).Members[0], t.Context()
	m.AwaitArchived()
	want := map[string]string{}
	for i := int64(1); len(want) < 8 || len(objects(url, "base")) < 3; i++ {
		must(m.LeaseGrant(ctx, &pb.LeaseGrantRequest{ID: i, TTL: 3600}))
		revision := must(m.Put(ctx, &pb.PutRequest{Key: fmt.Append(nil, "k/", i%3), Value: []byte("a secret value"), Lease: i})).Header.Revision
		if i <= 4 {
			want[fmt.Sprint("--to-revision=", revision)] = state(t, m)
			want["--to-time="+time.Now().Format(time.RFC3339Nano)] = state(t, m)
			// A time counts in milliseconds, so the next revision must not share this one's.
			m.AwaitArchived()
		}
		// None of these makes a revision, so a restore to the last one must leave them out.
		must(pb.NewAuthClient(m.Conn).UserAdd(ctx, &pb.AuthUserAddRequest{Name: fmt.Sprint("user", i), Password: "p"}))
		must(m.Compact(ctx, &pb.CompactionRequest{Revision: revision - 1, Physical: true}))
	}
	m.MustPut("last", "")
	latest := state(t, m)
	m.AwaitArchived()
	m.Destroy()

	for moment, recorded := range want {
		if spare.RestoreFromArchive(url, key, moment); state(t, spare) != recorded {
			t.Errorf("%s gives %s, want %s", moment, state(t, spare), recorded)
		}
	}
	if output := spare.RestoreFromArchive(url, key); state(t, spare) != latest || !strings.Contains(output, "Chose revision") {
		t.Errorf("the latest state is %s, want %s\n%s", state(t, spare), latest, output)
	}
	if got := columns(t, "equal_hashes", "archive", "verify", url, key); len(got) != 1 || got[0] == "0" {
		t.Errorf("verify compared %v hashes", got)
	}
	for _, path := range objects(url, "log") {
		if bytes.Contains(must(os.ReadFile(path)), []byte("secret")) {
			t.Errorf("%s is not encrypted", path)
		}
	}
}

func TestRefusesABadArchiveAndLeavesNothing(t *testing.T) {
	key := keyFile(t, 1)
	url, flags := archiving(t, key)
	m := start(t, 1, flags...).Members[0]
	for range 4 {
		m.AwaitArchived()
		m.MustPut("k", "v")
	}
	m.AwaitArchived()
	m.Destroy()
	refuses := func(url string, flags []string, texts ...string) {
		t.Helper()
		wantFailure(t, m.RestoreArgs(url, flags...), texts...)
		if left := must(filepath.Glob(filepath.Join(filepath.Dir(m.DataDir), ".chainfire*"))); len(left) > 0 {
			t.Errorf("it left %v", left)
		}
		if _, err := os.Stat(m.DataDir); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("it left the data directory: %v", err)
		}
	}
	refuses(url, nil, "is encrypted")
	refuses(url, []string{keyFile(t, 2)}, "another key")
	refuses("file://"+t.TempDir(), nil, "there is no archive")
	refuses(url, []string{key, "--to-revision=99"}, "does not reach that far", "restored is revision 5,")
	refuses(url, []string{key, "--to-time=1h ago"}, "does not reach back", "restored is revision 1,")

	// Each of the last four segments holds one put, so this one made revision 4.
	segments := objects(url, "log")
	path := segments[len(segments)-2]
	content := must(os.ReadFile(path))
	harness.Check(t, os.WriteFile(path, content[:len(content)-1], 0o600))
	refuses(url, []string{key}, "fails its checksum", "restored is revision 3,")
	wantFailure(t, []string{"archive", "verify", url, key}, "fails its checksum")
	harness.Check(t, os.Remove(path))
	refuses(url, []string{key}, "is missing", "restored is revision 3,")
	run(t, m.RestoreArgs(url, key, "--to-revision=3")...)
}

func TestEachHistoryHasATimelineOfItsOwn(t *testing.T) {
	url, flags := archiving(t)
	m := start(t, 1, flags...).Members[0]
	write := func(value string) {
		m.AwaitArchived()
		m.MustPut("k", value)
		m.AwaitArchived()
	}
	write("first")
	m.Kill()
	m.Start()
	write("restarted")
	m.RestoreFromArchive(url, "--to-revision=2")
	write("restored")
	m.Kill()
	m.AddFlags("--force-new-cluster")
	m.Start()
	write("forced")
	m.Destroy()

	timelines := columns(t, "timeline", "archive", "list", url)
	if len(timelines) != 3 {
		t.Fatalf("the timelines are %v", timelines)
	}
	wantFailure(t, m.RestoreArgs(url, "--to-revision=3"), "choose one with --timeline")
	spare := harness.Start(t, 1).Members[0]
	for i, want := range []string{"k=restarted", "k=restored", "k=forced"} {
		spare.RestoreFromArchive(url, "--timeline="+timelines[i])
		wantLines(t, contents(spare, "k"), want)
	}
}

func TestPruningLeavesNoHole(t *testing.T) {
	url, flags := archiving(t, "--archive-base-interval=100ms", "--archive-retention=300ms")
	c := start(t, 1, flags...)
	m := c.Members[0]
	m.AwaitArchived()
	m.MustPut("k", "first")
	m.AwaitArchived()
	oldest := []string{objects(url, "base")[0], objects(url, "log")[0], objects(url, "parts")[0]}
	harness.Eventually(t, "the oldest objects to be pruned", func() error {
		m.MustPut("k", "later")
		for _, path := range oldest {
			if _, err := os.Stat(path); err == nil {
				return fmt.Errorf("%s remains", path)
			}
		}
		return nil
	})
	want := m.KeyspaceHash(0)
	m.AwaitArchived()
	m.Kill()
	run(t, "archive", "verify", url)
	spare := harness.Start(t, 1).Members[0]
	spare.RestoreFromArchive(url)
	wantLines(t, []string{spare.KeyspaceHash(0)}, want)
}

func TestAStoreThatFailsDelaysNoWriteAndIsReported(t *testing.T) {
	url, flags := archiving(t)
	m := start(t, 1, flags...).Members[0]
	m.AwaitArchived()
	// A file in the folder's place makes every request fail.
	folder := strings.TrimPrefix(url, "file://")
	harness.Check(t, os.Rename(folder, folder+".away"))
	harness.Check(t, os.WriteFile(folder, nil, 0o600))
	revision := m.MustPut("k", "while it is down")
	m.AwaitOutput("cannot write the archive")
	harness.Eventually(t, "the status to show it", func() error {
		if output, err := m.Binary.Run("status", endpoint(m)); err == nil || !strings.Contains(output, "cannot write the archive") {
			return errors.New(output)
		}
		return nil
	})
	harness.Check(t, os.Remove(folder))
	harness.Check(t, os.Rename(folder+".away", folder))
	m.AwaitArchived()
	wantLines(t, columns(t, "first_revision last_revision", "archive", "list", url), fmt.Sprint("1 ", revision))
}

func TestScheduledBackupsGoToAURL(t *testing.T) {
	folder := t.TempDir()
	m := start(t, 1, "--backup-url=file://"+folder, "--backup-interval=100ms", "--backup-keep=2").Members[0]
	revision := m.MustPut("k", "v")
	harness.Eventually(t, "two backups that both have the key", func() error {
		all, current := must(filepath.Glob(folder+"/*.db")), must(filepath.Glob(fmt.Sprint(folder, "/*-", revision, ".db")))
		if len(all) != 2 || len(current) != 2 {
			return fmt.Errorf("there are %v", all)
		}
		return harness.ErrorOf(harness.Binary(os.Getenv("ETCDUTL_BIN")).Run("snapshot", "status", current[1]))
	})
}
