package disks

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"chainfire/compat-tests/harness"
)

func TestStatusWarnsBeforeTheDiskIsFull(t *testing.T) {
	server := chainfire(t)
	disk, enlarge := smallDisk(t, "200m")
	m := server.Start(t, 1, "--data-dir="+filepath.Join(disk, "data")).Members[0]
	awaitStatus := func(isWell bool, parts ...string) {
		t.Helper()
		harness.Eventually(t, fmt.Sprintf("a status with %q", parts), func() error {
			output, err := server.Command("status", "--endpoints="+m.ClientURL()).CombinedOutput()
			for _, part := range parts {
				if !strings.Contains(string(output), part) || (err == nil) != isWell {
					return fmt.Errorf("it gives %v and:\n%s", err, output)
				}
			}
			return nil
		})
	}
	awaitStatus(false, "DISK", "m1 has only 1", "MiB free on its disk")
	m.AwaitOutput("the disk is nearly full")
	if free := harness.Scrape(t, m.ClientURL())["chainfire_storage_free_bytes"]; free < 150<<20 || free >= 200<<20 {
		t.Errorf("the metric has %v bytes free", free)
	}
	enlarge()
	awaitStatus(true, "MiB free", "All is well")
}
