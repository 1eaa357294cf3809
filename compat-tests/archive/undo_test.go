package archive

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

func TestUndoTouchesOnlyTheSelectedKeys(t *testing.T) {
	m := start(t, 1).Members[0]
	must(m.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{ID: 7, TTL: 3600}))
	must(m.Put(t.Context(), &pb.PutRequest{Key: []byte("r/a/shop/leased"), Lease: 7}))
	var before int64
	for _, key := range []string{"r/z/shop/owner", "r/a/shop/dependent", "r/a/shop/changed", "r/a/shop/same", "r/a/other/deleted"} {
		before = m.MustPut(key, "old")
	}
	for _, prefix := range []string{"r/z/", "r/a/shop/dependent", "r/a/other/"} {
		remove(t, m, prefix)
	}
	must(m.LeaseRevoke(t.Context(), &pb.LeaseRevokeRequest{ID: 7}))
	for _, key := range []string{"r/a/shop/changed", "r/a/shop/added", "r/a/other/added"} {
		m.MustPut(key, "new")
	}
	undo := []string{"undo", endpoint(m), "--prefix=r/", "--match=r/*/shop/", fmt.Sprint("--to-revision=", before)}
	mistaken := contents(m, "r/")

	wantFailure(t, undo, "give --yes", "2 keys to create, 1 to change and 1 to delete")
	wantLines(t, contents(m, "r/"), mistaken...)
	wantLines(t, columns(t, "action key outcome", append(undo, "--only-deleted", "--yes")...),
		"create r/a/shop/leased its lease is gone", "create r/z/shop/owner done", "create r/a/shop/dependent done")
	wantLines(t, columns(t, "action key outcome", append(undo, "--yes")...),
		"create r/a/shop/leased its lease is gone", "change r/a/shop/changed done", "delete r/a/shop/added done")
	wantLines(t, contents(m, "r/"),
		"r/a/other/added=new", "r/a/shop/changed=old", "r/a/shop/dependent=old", "r/a/shop/same=old", "r/z/shop/owner=old")
	wantFailure(t, []string{"undo", endpoint(m), "--prefix=/_chainfire/x", "--to-revision=1"}, "reserved")
}

func TestUndoReadsACompactedPastFromTheArchive(t *testing.T) {
	url, flags := archiving(t)
	// The undo must fit its transactions to the limit.
	m := start(t, 1, append(flags, "--max-txn-ops=20")...).Members[0]
	m.AwaitArchived()
	harness.Concurrently(t, 8, 1200, func(i int) error {
		return harness.ErrorOf(m.Put(t.Context(), &pb.PutRequest{Key: fmt.Append(nil, "k/", i), Value: fmt.Append(nil, i)}))
	})
	want := contents(m, "k/")
	deleted := remove(t, m, "k/")
	must(m.Compact(t.Context(), &pb.CompactionRequest{Revision: m.MustPut("other", "later")}))
	m.AwaitArchived()

	undo := []string{"undo", endpoint(m), "--prefix=k/", "--yes", fmt.Sprint("--to-revision=", deleted-1)}
	wantFailure(t, undo, "has been compacted", "--from-archive")
	stranger := harness.Start(t, 1).Members[0]
	wantFailure(t, append([]string{"undo", endpoint(stranger), "--from-archive=" + url}, undo[2:]...), "the archive is of cluster")
	run(t, append(undo, "--from-archive="+url)...)
	if !slices.Equal(contents(m, "k/"), want) {
		t.Errorf("%d keys are back, of %d", len(contents(m, "k/")), len(want))
	}
	wantLines(t, contents(m, "other"), "other=later")
}

// The guide's commands use the default ports, which are replaced with free ones.
func TestTheGuidesCommandsWork(t *testing.T) {
	server := harness.Server(t)
	if !server.IsChainfire(t) {
		t.Skip("etcd has no archive")
	}
	t.Parallel()
	commands := harness.CommandsByHeading(t, "../../docs/guides/recovering.md")
	script := ""
	for _, heading := range []string{"Turning the archive on", "Finding the mistake", "Putting keys back", "After a compaction", "Restoring the whole cluster"} {
		if commands[heading] == "" {
			t.Fatalf("the guide has no commands under %q", heading)
		}
		script += commands[heading]
	}
	script = strings.NewReplacer("127.0.0.1:2379", harness.ReserveAddr(t), "127.0.0.1:2380", harness.ReserveAddr(t)).Replace(script)
	output := harness.RunScript(t, script, map[string]harness.Binary{"chainfire": server, "etcdctl": harness.Etcdctl(t)})
	if count := strings.Count(output, "/shop/price\n12\n"); count != 3 {
		t.Errorf("the key came back %d times, not 3:\n%s", count, output)
	}
}
