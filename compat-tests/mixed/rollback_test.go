package mixed

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"chainfire/compat-tests/harness"
)

func TestKilledMembersMoveBothWays(t *testing.T) {
	forOneRelease(t, "3.6", func(t *testing.T, minor string) {
		c := start(t, minor, 3, "--snapshot-count=30")
		ledger := harness.NewLedger(t)
		stop := ledger.Write(c.Members, 2, 20*time.Millisecond)
		m := c.Members[0]
		for _, leads := range []bool{true, false} {
			for _, move := range []func(){m.Swap, func() { m.RollBack(c.etcd) }} {
				if c.MakeLeader(c.Members[1]); leads {
					c.MakeLeader(m)
				}
				ledger.AwaitMore(40)
				m.Kill()
				move()
			}
		}
		ledger.AwaitMore(10)
		stop()
		ledger.Verify(c.Cluster)
	})
}

func TestEveryMemberIsRolledBackAtOnce(t *testing.T) {
	forEachRelease(t, func(t *testing.T, minor string) {
		c := start(t, minor, 3)
		etcd, _ := c.mix()
		etcd.Swap()
		ledger := harness.NewLedger(t)
		stop := ledger.Write(c.Members, 2, 10*time.Millisecond)
		ledger.AwaitMore(60)
		for _, m := range c.Members {
			m.Kill()
		}
		stop()
		for _, m := range c.Members {
			harness.Check(t, rollBackFiles(t, m))
			m.Binary = c.etcd
		}
		c.StartAll()
		ledger.Verify(c.Cluster)
	})
}

// Such a member has never had etcd's files, and has its data from a Chainfire leader's snapshot.
func TestAMemberThatJoinedAsChainfireIsRolledBack(t *testing.T) {
	forOneRelease(t, "3.5", func(t *testing.T, minor string) {
		c := start(t, minor, 2)
		etcd, chainfire := c.mix()
		c.MakeLeader(chainfire)
		etcd.MustPut("k", "v")
		m := c.addLearner(harness.Server(t))
		c.Promote(m, etcd)
		m.RollBack(c.etcd)
		c.MakeLeader(m)
		m.MustPut("k", "w")
		c.AwaitEqualHashes()
	})
}

func TestSeparateLogDirectory(t *testing.T) {
	begin(t)
	c := start(t, "3.6", 1)
	m := c.addLearner(c.etcd, "--wal-dir="+filepath.Join(t.TempDir(), "log"))
	c.Promote(m, c.Members[0])
	for round := range 2 {
		m.Swap()
		fill(t, m, "chainfire/", 10+round, 100)
		wantFailure(t, rollBackFiles(t, m), "another process is using it")
		m.Stop()
		wantFailure(t, harness.ErrorOf(harness.Server(t).Run("migrate", "rollback", "--data-dir="+m.DataDir)), "--wal-dir")
		m.RollBack(c.etcd)
		fill(t, m, "etcd/", 10+round, 100)
		c.AwaitEqualHashes()
	}
}

// strace kills the command at each of its calls that change the directory, in turn.
func TestAnInterruptedRollbackIsRepeated(t *testing.T) {
	begin(t)
	c := start(t, "3.6", 1)
	etcd, m := c.Members[0], c.addLearner(c.etcd)
	fill(t, etcd, "before/", 20, 100)
	m.Swap()
	fill(t, etcd, "after/", 20, 100)
	c.awaitApplied()
	m.Stop()
	original := m.DataDir

	interruptions := 0
	for _, calls := range []string{"/^rename", "/^(unlink|rmdir)"} {
		for nth, isKilled := 1, true; isKilled; nth++ {
			m.DataDir = filepath.Join(t.TempDir(), "copy")
			harness.Check(t, os.CopyFS(m.DataDir, os.DirFS(original)))
			if isKilled = interrupt(t, m, calls, nth); isKilled {
				interruptions++
			}
			harness.Check(t, rollBackFiles(t, m))
			if got := listFiles(t, m.DataDir); got != "member/snap/*.snap member/snap/db member/wal/*.wal" {
				t.Fatalf("after a kill at call %d of %s, the directory has %s", nth, calls, got)
			}
			output, err := harness.Binary(os.Getenv("ETCDUTL_BIN")).Run("snapshot", "status", filepath.Join(m.DataDir, "member/snap/db"))
			harness.Check(t, err)
			harness.Check(t, lacking(output, ", 41, 40, "))
		}
	}
	if interruptions < 6 {
		t.Fatalf("the command was interrupted only %d times", interruptions)
	}
	m.Binary = c.etcd
	m.Start()
	c.Promote(m, etcd)
	c.AwaitEqualHashes()
}

// interrupt reports whether a rollback made its nth call of this kind, and so was killed.
func interrupt(t *testing.T, m *harness.Member, calls string, nth int) bool {
	strace := harness.Binary("strace").Command(append([]string{
		"-f", "-o", os.DevNull, "-e", "trace=" + calls, "-e", fmt.Sprintf("inject=%s:signal=KILL:when=%d", calls, nth), string(harness.Server(t)),
	}, m.RollbackArgs()...)...)
	process := harness.Spawn(t, strace)
	status := process.AwaitExit()
	if status > 0 {
		t.Fatalf("the rollback failed:\n%s", process.Output())
	}
	return status < 0
}

// listFiles names the files below a folder, with a star for the numbers in etcd's names.
func listFiles(t *testing.T, root string) string {
	var names []string
	harness.Check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			names = append(names, regexp.MustCompile(`[0-9a-f]{16}-[0-9a-f]{16}`).ReplaceAllString(path, "*"))
		}
		return err
	}))
	return strings.Join(names, " ")
}
