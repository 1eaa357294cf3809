package loads

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// usesRedb guards the checks of sizes that only the default backend meets.
func (t *trial) usesRedb() bool { return t.isChainfire && os.Getenv("CHAINFIRE_BACKEND") != "sled" }

func (t *trial) backendFolder(m *harness.Member) string {
	if t.isChainfire {
		return filepath.Join(m.DataDir, "member", "state")
	}
	return filepath.Join(m.DataDir, "member", "snap")
}

// backendBytes is the disk space of the backend, with that of files that are removed and still open.
func (t *trial) backendBytes(m *harness.Member) (bytes int) {
	folder, files := t.backendFolder(m), map[uint64]int{}
	add := func(path string) {
		// A file may go at any moment.
		if info, err := os.Stat(path); err == nil {
			stat := info.Sys().(*syscall.Stat_t)
			files[stat.Ino] = int(stat.Blocks) * 512
		}
	}
	_ = filepath.WalkDir(folder, func(path string, _ fs.DirEntry, _ error) error { add(path); return nil })
	open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", m.Pid()))
	for _, path := range open {
		if target, _ := os.Readlink(path); strings.HasPrefix(target, folder) {
			add(path)
		}
	}
	for _, size := range files {
		bytes += size
	}
	return bytes
}

// rewrite replaces every key under a prefix, and compacts the old versions away.
func (t *trial) rewrite(m *harness.Member, prefix string, keys, valueBytes int) {
	t.Helper()
	revision := t.fill(m, prefix, keys, valueBytes)
	harness.Check(t, harness.ErrorOf(m.Compact(t.Context(), &pb.CompactionRequest{Revision: revision, Physical: true})))
}

func TestLargeValuesTakeLittleMoreThanTheirSize(t *testing.T) {
	// Each is just over a power of two.
	for _, valueBytes := range []int{17_000, 66_000, 530_000} {
		t.Run(fmt.Sprint(valueBytes), func(t *testing.T) {
			run(t, func(t *trial) {
				m, keys := t.start(1).Members[0], size(16, 143)*mib/valueBytes
				t.measure(func() { t.fill(m, "k/", keys, valueBytes) })
				m.Stop()
				ratio := float64(t.backendBytes(m)) / float64(keys*valueBytes)
				t.Logf("the backend takes %.2f times the data", ratio)
				if t.usesRedb() && ratio > 1.4 {
					t.Error("that is over 1.4")
				}
				m.Start()
				last := m.MustRange(&pb.RangeRequest{Key: key("k/", keys-1)}).Kvs[0]
				if string(last.Value) != string(harness.RandomValue(keys-1, valueBytes)) {
					t.Error("the last value has changed")
				}
			})
		})
	}
}

func TestSpaceReturnsAfterADeleteAndACompaction(t *testing.T) {
	run(t, func(t *trial) {
		const valueBytes = 100_000
		m, keys := t.start(1).Members[0], size(400, 4000)
		t.fill(m, "gone/", keys, valueBytes)
		// Written last, these hold the end of the file.
		t.fill(m, "kept/", keys/10, valueBytes)
		m.Stop()
		m.Start()
		filled := t.backendBytes(m)
		t.measure(func() {
			gone := harness.Prefix("gone/")
			deleted, err := m.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: gone.Key, RangeEnd: gone.RangeEnd})
			harness.Check(t, err)
			harness.Check(t, harness.ErrorOf(m.Compact(t.Context(), &pb.CompactionRequest{Revision: deleted.Header.Revision, Physical: true})))
			if !t.isChainfire {
				harness.Check(t, harness.ErrorOf(m.Defragment(t.Context(), &pb.DefragmentRequest{})))
			}
			harness.Eventually(t, "the space to return", func() error {
				if now := t.backendBytes(m); now > filled/4 {
					return fmt.Errorf("the backend takes %d MiB, of %d when full", now/mib, filled/mib)
				}
				return nil
			})
		})
		if kept := m.MustRange(&pb.RangeRequest{Key: []byte{0}, RangeEnd: []byte{0}, CountOnly: true}).Count; kept != int64(keys/10) {
			t.Errorf("%d keys are left, want %d", kept, keys/10)
		}
	})
}

// churnUnderAReader rewrites a store many times while something holds its first state. It calls
// between after each round, and checks that the backend does not grow with the rounds.
func (t *trial) churnUnderAReader(m *harness.Member, keys, valueBytes int, between func()) {
	t.Helper()
	data, before, peak := keys*valueBytes, t.backendBytes(m), 0
	for range choose(20, 10) {
		t.rewrite(m, "k/", keys, valueBytes)
		peak = max(peak, t.backendBytes(m))
		between()
	}
	t.Logf("the backend took up to %d MiB, from %d, while %d MiB were rewritten", peak/mib, before/mib, data/mib)
	// The reader's rows, the live ones and their successors, and what is written before pages are reused.
	if limit := before + 4*data + 96*mib; t.usesRedb() && peak > limit {
		t.Errorf("that is over %d MiB", limit/mib)
	}
}

func TestASlowSnapshotCallDoesNotGrowTheBackend(t *testing.T) {
	run(t, func(t *trial) {
		const valueBytes = 120_000
		m, keys := t.start(1).Members[0], size(100, 800)
		t.fill(m, "k/", keys, valueBytes)
		snapshot, err := m.Snapshot(t.Context(), &pb.SnapshotRequest{})
		harness.Check(t, err)
		var received []byte
		receive := func(chunks int) {
			for range chunks {
				chunk, err := snapshot.Recv()
				if errors.Is(err, io.EOF) {
					return
				}
				harness.Check(t, err)
				received = append(received, chunk.Blob...)
			}
		}
		receive(1)
		// The new values are shorter, so none can pass for an old one.
		t.measure(func() { t.churnUnderAReader(m, keys, valueBytes-1, func() { receive(4) }) })
		receive(1 << 30)

		database, trailer := received[:len(received)-sha256.Size], received[len(received)-sha256.Size:]
		if sum := sha256.Sum256(database); string(sum[:]) != string(trailer) {
			t.Error("the snapshot fails its hash")
		}
		if !strings.Contains(string(database), string(harness.RandomValue(keys-1, valueBytes))) {
			t.Error("the snapshot lacks the last key's first value")
		}
	})
}

func TestAPeerThatHangsDuringItsSnapshotDoesNotGrowTheLeadersBackend(t *testing.T) {
	run(t, func(t *trial) {
		const valueBytes = 120_000
		c, keys := t.start(2, "--strict-reconfig-check=false"), size(100, 800)
		// This is more than the connection's buffers hold.
		t.fill(c.Members[0], "cold/", 400, valueBytes)
		voters, learner := slices.Clone(c.Members), c.Add(true)

		// The learner starts while there is no leader to send it a snapshot.
		voters[1].Kill()
		harness.Eventually(t, "no leader", func() error {
			if voters[0].MustStatus().Leader != 0 {
				return errors.New("there is one")
			}
			return nil
		})
		learner.Launch()
		learner.AwaitOutput("peer became active")
		// A lease on the snapshot's file makes its opening hang, as a disk can. etcd uses another name.
		incoming, err := os.Create(filepath.Join(t.backendFolder(learner), "incoming.tmp"))
		harness.Check(t, err)
		defer incoming.Close()
		if _, _, errno := syscall.Syscall(syscall.SYS_FCNTL, incoming.Fd(), syscall.F_SETLEASE, syscall.F_WRLCK); errno != 0 {
			t.Fatal(errno)
		}
		voters[1].Start()
		leader := c.LeaderAmong(voters)
		if t.usesRedb() {
			harness.Eventually(t, "the snapshot to begin", func() error {
				if harness.Scrape(t, leader.ClientURL())[fmt.Sprintf(`etcd_network_snapshot_send_inflights_total{To="%x"}`, learner.ID)] == 0 {
					return errors.New("none is under way")
				}
				return nil
			})
		}

		t.measure(func() { t.churnUnderAReader(leader, keys, valueBytes, func() {}) })
		harness.Check(t, incoming.Close())
		learner.AwaitReady()
		c.Promote(learner, leader)
		c.AwaitEqualHashes()
	})
}

// A member that is killed under load must come back with everything, in bounded memory. sled is the
// backend whose commits are slow enough for the log to run far ahead.
func TestKillsUnderLoadOnSled(t *testing.T) {
	run(t, func(t *trial) {
		var flags []string
		if t.isChainfire {
			flags = []string{"--backend=sled"}
		}
		m, perRound := t.start(1, flags...).Members[0], size(50_000, 250_000)
		var next, acknowledged atomic.Int64
		for round := range choose(1, 6) {
			t.measure(func() {
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				var writers sync.WaitGroup
				for range 16 {
					writers.Go(func() {
						for ctx.Err() == nil {
							txn := &pb.TxnRequest{}
							for range 50 {
								i := int(next.Add(1))
								txn.Success = append(txn.Success, harness.PutOp(&pb.PutRequest{Key: key("k/", i), Value: harness.RandomValue(i, 16)}))
							}
							if harness.ErrorOf(m.Txn(ctx, txn)) == nil && acknowledged.Add(50) >= int64((round+1)*perRound) {
								m.Signal(syscall.SIGKILL)
								cancel()
							}
						}
					})
				}
				writers.Wait()
				m.Kill()
				m.Start()
			})
			// At most a commit under way, one behind it, and the calls in flight.
			if replayed := harness.Scrape(t, m.ClientURL())["etcd_mvcc_put_total"]; t.isChainfire && replayed > 30_000 {
				t.Errorf("the start replayed %v puts", replayed)
			}
			if got := m.MustRange(&pb.RangeRequest{Key: []byte("k/"), RangeEnd: []byte("k0"), CountOnly: true}).Count; got < acknowledged.Load() {
				t.Fatalf("%d keys are left of %d", got, acknowledged.Load())
			}
		}
	})
}
