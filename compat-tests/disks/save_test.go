package disks

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"chainfire/compat-tests/harness"
)

// The disk has space for the snapshot that is received, but not for its converted copy.
func TestASaveThatFillsTheDiskLeavesNothing(t *testing.T) {
	server := chainfire(t)
	small, _ := smallDisk(t, "3m")
	m := server.Start(t, 1).Members[0]
	for i := range 2 {
		m.MustPut("large", string(harness.RandomValue(i, 1<<20)))
	}
	saving := harness.Spawn(t, server.Command("snapshot", "save", filepath.Join(small, "snapshot.db"), "--etcd-version=3.6", "--endpoints="+m.ClientURL()))
	if saving.AwaitExit() != 1 || !strings.Contains(saving.Output(), "cannot write the snapshot: No space left") {
		t.Errorf("it printed %q", saving.Output())
	}
	if left, err := os.ReadDir(small); err != nil || len(left) > 0 {
		t.Errorf("it left %v, %v", left, err)
	}
}
