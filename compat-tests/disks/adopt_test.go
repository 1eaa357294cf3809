package disks

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"chainfire/compat-tests/harness"
)

// stoppedEtcd has a key, and a log that goes on in a second segment.
func stoppedEtcd(t *testing.T) *harness.Member {
	m := harness.Etcd(t).Start(t, 1).Members[0]
	for range 64 {
		m.MustPut("large", string(make([]byte, 1<<20)))
	}
	m.MustPut("k", "v")
	m.Stop()
	return m
}

func mountOn(t *testing.T, source, target string) {
	harness.Check(t, syscall.Mount(source, target, "", syscall.MS_BIND, ""))
	t.Cleanup(func() { harness.Check(t, syscall.Unmount(target, syscall.MNT_DETACH)) })
}

func TestAdoptsFoldersThatAreMountPoints(t *testing.T) {
	server, m := chainfire(t), stoppedEtcd(t)
	member := filepath.Join(m.DataDir, "member")
	for _, folder := range []string{"snap", "wal"} {
		mountOn(t, filepath.Join(member, folder), filepath.Join(member, folder))
	}
	m.Binary = server
	for range 2 {
		m.Start()
		if kvs := m.MustRange(harness.Prefix("k")).Kvs; len(kvs) != 1 {
			t.Errorf("it holds %v", kvs)
		}
		m.Stop()
	}
	for pattern, want := range map[string]int{"snap/db": 1, "wal/etcd/*.wal": 2, "wal/*.wal": 1, "incomplete": 0} {
		if found, _ := filepath.Glob(filepath.Join(member, pattern)); len(found) != want {
			t.Errorf("%s matches %q", pattern, found)
		}
	}
}

func TestAdoptionNeedsSpaceToGoOnIn(t *testing.T) {
	server := chainfire(t)
	small, enlarge := smallDisk(t, "24m")
	m := harness.Etcd(t).Start(t, 1, "--wal-dir="+filepath.Join(t.TempDir(), "wal")).Members[0]
	m.MustPut("k", "v")
	m.Stop()
	harness.Check(t, os.CopyFS(small, os.DirFS(m.DataDir)))
	mountOn(t, small, m.DataDir)

	m.Binary = server
	m.Launch()
	wantStop(t, m, "cannot adopt .* bytes free, and needs")
	m.Binary = harness.Etcd(t)
	m.Start()
	m.Stop()

	enlarge()
	m.Binary = server
	m.Start()
	m.MustPut("k", "again")
}
