package disks

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

func wantStop(t *testing.T, m *harness.Member, cause string) {
	t.Helper()
	if code := m.AwaitExit(); code != 1 || !regexp.MustCompile("^chainfire: "+cause).MatchString(m.Tail(1)) {
		t.Fatalf("it ended with status %d and %q, not with %q", code, m.Tail(1), cause)
	}
}

// churn overwrites one key with large values, whether or not that succeeds.
func churn(t *testing.T, m *harness.Member) (stop func()) {
	put := &pb.PutRequest{Key: []byte("large"), Value: make([]byte, 64<<10)}
	return harness.Repeat(t, 5*time.Millisecond, func(ctx context.Context) { _, _ = m.Put(ctx, put) })
}

func TestAFullDiskStopsTheMemberAndLosesNothing(t *testing.T) {
	server := chainfire(t)
	for folder, file := range map[string]string{"wal": `\.log`, "state": `live\.db`} {
		t.Run(folder, func(t *testing.T) {
			small, enlarge := smallDisk(t, "12m")
			c := server.Start(t, 1)
			m, ledger := c.Members[0], harness.NewLedger(t)
			m.Stop()
			home := filepath.Join(m.DataDir, "member", folder)
			harness.Check(t, os.CopyFS(small, os.DirFS(home)))
			harness.Check(t, os.RemoveAll(home))
			harness.Check(t, os.Symlink(small, home))
			m.Start()

			stop := ledger.Write(c.Members, 4, time.Millisecond)
			ledger.AwaitMore(100)
			stopChurn := churn(t, m)
			wantStop(t, m, `cannot write ".*`+file+`": No space left on device`)
			stop()
			stopChurn()

			enlarge()
			m.Start()
			ledger.Verify(c)
			m.MustPut("k", "there is room again")
		})
	}
}

func TestAFailedSyncStopsTheLeaderAndLosesNothing(t *testing.T) {
	server := chainfire(t)
	for _, size := range []int{1, 3} {
		for _, file := range []string{"wal/0000000000000001.log", "state/live.db"} {
			t.Run(fmt.Sprint(size, " ", filepath.Base(file)), func(t *testing.T) {
				c := server.Start(t, size)
				m, ledger := c.Leader(), harness.NewLedger(t)
				stop := ledger.Write(c.Members, 2, 2*time.Millisecond)
				ledger.AwaitMore(100)

				// Only the first sync fails, so a member that tried again would go on.
				path := filepath.Join(m.DataDir, "member", file)
				harness.Spawn(t, harness.Binary("strace").Command("-f", "-p", fmt.Sprint(m.Pid()), "-P", path,
					"-e", "trace=fdatasync", "-e", "inject=fdatasync:error=EIO:when=1"))
				wantStop(t, m, `cannot (sync|write) "`+regexp.QuoteMeta(path)+`": Input/output error`)
				if size > 1 {
					ledger.AwaitMore(100)
				}
				stop()
				m.Start()
				ledger.Verify(c)
			})
		}
	}
}

func TestAFullBackupDiskOnlyCostsBackups(t *testing.T) {
	server := chainfire(t)
	backupDir, enlarge := smallDisk(t, "256k")
	m := server.Start(t, 1, "--backup-dir="+backupDir, "--backup-interval=100ms", "--backup-keep=1").Members[0]
	m.AwaitOutput("saved a backup")
	m.MustPut("large", strings.Repeat("v", 1<<20))
	m.AwaitOutput("failed to save a backup")
	if files, _ := filepath.Glob(filepath.Join(backupDir, "*")); len(files) != 1 || !strings.HasSuffix(files[0], "-1.db") {
		t.Errorf("only the last good backup should be there, not %q", files)
	}
	revision := m.MustPut("k", "the member goes on")
	enlarge()
	m.AwaitOutput(fmt.Sprintf(`saved a backup.*-%d\.db`, revision))
}
