package disks

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"chainfire/compat-tests/harness"
)

// The disk has the space that any adoption leaves free, but not for a copy of this data as well.
func TestCheckFindsTooLittleSpace(t *testing.T) {
	server := chainfire(t)
	small, enlarge := smallDisk(t, "60m")
	m := harness.Etcd(t).Start(t, 1, "--wal-dir="+filepath.Join(t.TempDir(), "wal")).Members[0]
	for i := range 12 {
		m.MustPut("large", string(harness.RandomValue(i, 1<<20)))
	}
	m.Stop()
	harness.Check(t, os.CopyFS(small, os.DirFS(m.DataDir)))
	mountOn(t, small, m.DataDir)
	check := func() *harness.Process {
		return harness.Spawn(t, server.Command(append([]string{"migrate", "check", "--offline", "--"}, m.Args()...)...))
	}

	if short := check(); short.AwaitExit() != 1 || !strings.Contains(short.Output(), "bytes free, and needs") {
		t.Errorf("it printed:\n%s", short.Output())
	}
	m.Binary = server
	m.Launch()
	wantStop(t, m, "cannot adopt .* bytes free, and needs")

	enlarge()
	if enough := check(); enough.AwaitExit() != 0 {
		t.Errorf("it printed:\n%s", enough.Output())
	}
	m.Start()
}
