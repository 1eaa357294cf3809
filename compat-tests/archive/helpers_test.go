package archive

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// start runs a cluster in parallel with the other tests.
func start(t *testing.T, size int, flags ...string) *harness.Cluster {
	t.Helper()
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("etcd has no archive")
	}
	t.Parallel()
	return harness.Start(t, size, append([]string{"--bcrypt-cost=4"}, flags...)...)
}

// archiving returns the URL of an empty archive, and the flags with which a member writes it often.
func archiving(t *testing.T, more ...string) (url string, flags []string) {
	url = "file://" + t.TempDir()
	return url, append([]string{"--archive-url=" + url, "--archive-interval=50ms"}, more...)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func endpoint(m *harness.Member) string { return "--endpoints=" + m.ClientURL() }

func run(t *testing.T, args ...string) string {
	t.Helper()
	output, err := harness.Server(t).Run(args...)
	harness.Check(t, err)
	return output
}

// wantFailure runs a subcommand that must fail, and print each of the texts.
func wantFailure(t *testing.T, args []string, texts ...string) {
	t.Helper()
	output, err := harness.Server(t).Run(args...)
	for _, text := range texts {
		if err == nil || !strings.Contains(output, text) {
			t.Errorf("%q must fail with %q, but gave %v:\n%s", args, text, err, output)
		}
	}
}

// columns runs a subcommand that prints a table, and returns some cells of each row, joined by spaces.
func columns(t *testing.T, names string, args ...string) (lines []string) {
	t.Helper()
	var complaints bytes.Buffer
	cmd := harness.Server(t).Command(append(args, "--write-out=json")...)
	cmd.Stderr = &complaints
	output, err := cmd.Output()
	var rows []map[string]any
	if json.Unmarshal(output, &rows) != nil {
		t.Fatalf("%q: %v\n%s%s", args, err, output, &complaints)
	}
	for _, row := range rows {
		lines = append(lines, cells(row, names))
	}
	return lines
}

func cells(row map[string]any, names string) string {
	var values []string
	for name := range strings.FieldsSeq(names) {
		values = append(values, fmt.Sprint(row[name]))
	}
	return strings.Join(values, " ")
}

// contents returns "key=value" for each key under a prefix.
func contents(m *harness.Member, prefix string) (pairs []string) {
	for _, kv := range m.MustRange(harness.Prefix(prefix)).Kvs {
		pairs = append(pairs, fmt.Sprintf("%s=%s", kv.Key, kv.Value))
	}
	return pairs
}

func remove(t *testing.T, m *harness.Member, prefix string) int64 {
	keys := harness.Prefix(prefix)
	return must(m.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: keys.Key, RangeEnd: keys.RangeEnd})).Header.Revision
}

// objects lists one kind of object in every timeline of an archive, in order of name.
func objects(url, kind string) []string {
	return must(filepath.Glob(strings.TrimPrefix(url, "file://") + "/*/" + kind + "/*[0-9a-f]"))
}

func keyFile(t *testing.T, seed int) string {
	path := filepath.Join(t.TempDir(), "key")
	harness.Check(t, os.WriteFile(path, fmt.Appendf(nil, "%x\n", harness.RandomValue(seed, 32)), 0o600))
	return "--archive-key-file=" + path
}

func wantLines(t *testing.T, got []string, want ...string) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("- want, + got:\n%s", diff)
	}
}
