package gateway

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// notServed gives the reason for each of etcd's metrics that Chainfire lacks, by the start of its name.
var notServed = map[string]string{
	"go_":                                    "there is no Go runtime",
	"etcd_server_go_version":                 "there is no Go runtime",
	"etcd_grpc_proxy_":                       "the proxy is not part of Chainfire",
	"etcd_debugging_store_":                  "there is no v2 store",
	"etcd_debugging_disk_backend_commit_":    "these are the phases of a bbolt commit",
	"etcd_debugging_snap_save_":              "there are no .snap files",
	"etcd_snap_fsync_":                       "there are no .snap files",
	"etcd_snap_db_fsync_":                    "a received snapshot is committed in parts, with no final sync to time",
	"etcd_debugging_mvcc_index_compaction_":  "the index and the rows are pruned together, in the slices that db_compaction_pause times",
	"etcd_debugging_server_watch_send_loop_": "these time the branches of a goroutine that has no counterpart",
	"etcd_mvcc_db_open_read_transactions":    "reads share the backend's reader, and open no transaction",
	"process_network_":                       "Linux counts these for the network namespace, not for the process",
}

// declaredFamilies lists the metrics in etcd's source. A running member shows some only after a rare event.
func declaredFamilies(t *testing.T) (names []string) {
	dir, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "go.etcd.io/etcd/server/v3").Output()
	harness.Check(t, err)
	options := regexp.MustCompile(`prometheus\.\w+Opts\{\s*(?:Namespace: +"(\w+)",\s*)?(?:Subsystem: +"(\w+)",\s*)?Name: +"(\w+)"`)
	harness.Check(t, filepath.WalkDir(strings.TrimSpace(string(dir)), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := os.ReadFile(path)
		for _, match := range options.FindAllStringSubmatch(string(source), -1) {
			names = append(names, strings.Join(slices.DeleteFunc(match[1:], func(part string) bool { return part == "" }), "_"))
		}
		return err
	}))
	if len(names) < 100 {
		t.Fatalf("found only %d metrics in etcd's source", len(names))
	}
	return names
}

// servedFamilies runs three members through the events that make series appear. For each family,
// it returns the names of its labels and the bounds of its buckets.
func servedFamilies(t *testing.T, server harness.Binary) map[string][]string {
	c := server.Start(t, 3, "--metrics=extensive", "--max-request-bytes=10000")
	leader := c.Leader()
	work(t, leader)
	failRarely(t, leader)
	get(t, leader.ClientURL()+"/readyz")
	_, err := leader.Alarm(t.Context(), &pb.AlarmRequest{Action: pb.AlarmRequest_ACTIVATE, MemberID: leader.ID, Alarm: pb.AlarmType_NOSPACE})
	harness.Check(t, err)

	families, family := map[string][]string{}, ""
	label := regexp.MustCompile(`[{,](le="[^"]*"|\w+=)`)
	for _, m := range c.Members {
		for line := range strings.Lines(get(t, m.ClientURL()+"/metrics").text) {
			if words := strings.Fields(line); words[0] == "#" {
				family = words[2]
				continue
			}
			shape := families[family]
			for _, match := range label.FindAllStringSubmatch(line, -1) {
				shape = append(shape, canonicalBound(match[1]))
			}
			slices.Sort(shape)
			families[family] = slices.Compact(shape)
		}
	}
	return families
}

// canonicalBound writes a bucket's bound in one form: Go has 1.048576e+06 for Rust's 1048576.
func canonicalBound(label string) string {
	bound, err := strconv.ParseFloat(strings.Trim(strings.TrimPrefix(label, "le="), `"`), 64)
	if err != nil {
		return label
	}
	return fmt.Sprintf("le=%.6g", bound)
}

func TestEveryMetricOfEtcdsIsServedOrHasAReason(t *testing.T) {
	onlyChainfire(t)
	ours, etcds := servedFamilies(t, harness.Server(t)), servedFamilies(t, harness.Etcd(t))
	unused := maps.Clone(notServed)
	for _, name := range slices.Concat(declaredFamilies(t), slices.Collect(maps.Keys(etcds))) {
		reason := ""
		for prefix := range notServed {
			if strings.HasPrefix(name, prefix) {
				reason = notServed[prefix]
				delete(unused, prefix)
			}
		}
		shape, isServed := ours[name]
		if isServed == (reason != "") {
			t.Errorf("%s: served is %v, and the reason for leaving it out is %q", name, isServed, reason)
		}
		if want, ok := etcds[name]; ok && isServed && !slices.Equal(shape, want) {
			t.Errorf("%s has the labels and buckets\n%v, and etcd's has\n%v", name, shape, want)
		}
	}
	if len(unused) > 0 {
		t.Errorf("etcd has no metrics like %v", slices.Collect(maps.Keys(unused)))
	}
}
