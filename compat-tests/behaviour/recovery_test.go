package behaviour

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"chainfire/compat-tests/harness"
)

// relaunch starts a stopped member on its data, with these flags and variables alone.
func relaunch(t *testing.T, m *harness.Member, env []string, flags ...string) {
	cmd := m.Binary.Command(append(flags,
		"--name="+m.Name, "--data-dir="+m.DataDir,
		"--listen-client-urls="+m.ClientURL(), "--advertise-client-urls="+m.ClientURL(),
		"--listen-peer-urls="+m.PeerURL(), "--initial-advertise-peer-urls="+m.PeerURL())...)
	cmd.Env = env
	m.Process = harness.Spawn(t, cmd)
}

// falsify stops a member and changes the value written at a revision, checksum
// and all, so that only a comparison with its peers can tell.
func falsify(t *testing.T, m *harness.Member, revision int64, value string) {
	m.Stop()
	row := func(value string) []byte {
		key := append(binary.BigEndian.AppendUint64(nil, uint64(revision)), 0, 0, 0, 0)
		covered := slices.Concat([]byte("values"), []byte{byte(len(key)), 0, 0, 0}, key, []byte(value))
		return binary.LittleEndian.AppendUint32([]byte(value), crc32.ChecksumIEEE(covered))
	}
	path := filepath.Join(m.DataDir, "member", "state", "live.db")
	content, err := os.ReadFile(path)
	harness.Check(t, err)
	if !bytes.Contains(content, row(value)) {
		t.Fatalf("%s does not hold the row", path)
	}
	harness.Check(t, os.WriteFile(path, bytes.ReplaceAll(content, row(value), row(strings.ToUpper(value))), 0o600))
}

func TestCorruptMemberIsNamed(t *testing.T) {
	for name, flags := range map[string][]string{
		"periodic":   {"--corrupt-check-time=200ms"},
		"compaction": {"--feature-gates=CompactHashCheck=true", "--compact-hash-check-time=200ms"},
	} {
		t.Run(name, func(t *testing.T) {
			onlyChainfire(t)
			t.Parallel()
			c := harness.Start(t, 3, flags...)
			culprit, witness := c.Members[0], c.Members[1]
			revision := culprit.MustPut("k", "the truth")
			falsify(t, culprit, revision, "the truth")
			culprit.Start()
			if name == "compaction" {
				_, err := witness.Compact(t.Context(), &pb.CompactionRequest{Revision: revision})
				harness.Check(t, err)
			}
			harness.Eventually(t, "the alarm", func() error {
				resp, err := witness.Alarm(t.Context(), &pb.AlarmRequest{})
				if err == nil && (len(resp.Alarms) != 1 || resp.Alarms[0].MemberID != culprit.ID) {
					return fmt.Errorf("the alarms are %v", resp.Alarms)
				}
				return err
			})
			_, err := witness.Put(t.Context(), &pb.PutRequest{Key: []byte("k")})
			harness.WantError(t, err, rpctypes.ErrGRPCCorrupt)
		})
	}
}

func TestInitialCheckStopsOnlyTheCorruptMember(t *testing.T) {
	onlyChainfire(t)
	t.Parallel()
	c := harness.Start(t, 3, "--feature-gates=InitialCorruptCheck=true")
	culprit, sound := c.Members[0], c.Members[1]
	revision := culprit.MustPut("k", "the truth")
	sound.Stop()
	sound.Start()

	falsify(t, culprit, revision, "the truth")
	culprit.Launch()
	if code := culprit.AwaitExit(); code != 1 || !strings.Contains(culprit.Output(), "found data inconsistency with peers") {
		t.Errorf("it exited with %d", code)
	}
}

func TestForcedClusterKeepsEveryAcknowledgedWrite(t *testing.T) {
	onlyChainfire(t)
	t.Parallel()
	c := harness.Start(t, 3)
	survivor := c.Leader()
	survivor.MustPut("k", "last")
	for _, m := range c.Members {
		m.Kill()
	}

	relaunch(t, survivor, nil, "--force-new-cluster")
	survivor.AwaitReady()
	if kvs := survivor.MustRange(harness.Prefix("k")).Kvs; len(kvs) != 1 {
		t.Errorf("it holds %v", kvs)
	}
	stale := c.Others(survivor)[0]
	stale.Launch()
	stale.AwaitOutput("permanently removed")

	c.Members = []*harness.Member{survivor}
	c.Add(false).Start()
	c.AwaitEqualHashes()
}

func TestSystemdHearsOfReadiness(t *testing.T) {
	m := startOne(t)
	// The second name is in the abstract namespace.
	for _, path := range []string{filepath.Join(t.TempDir(), "notify"), "@notify-" + m.ClientAddr} {
		m.Stop()
		systemd, err := net.ListenPacket("unixgram", path)
		harness.Check(t, err)
		defer systemd.Close()

		relaunch(t, m, []string{"NOTIFY_SOCKET=" + path})
		harness.Check(t, systemd.SetDeadline(time.Now().Add(30*time.Second)))
		message := make([]byte, 64)
		n, _, err := systemd.ReadFrom(message)
		harness.Check(t, err)
		if got := strings.TrimSpace(string(message[:n])); got != "READY=1" {
			t.Errorf("systemd heard %q", got)
		}
	}
}

func TestRemovingTheLeaderThroughAFollowerCostsOneTerm(t *testing.T) {
	onlyChainfire(t)
	c := start(t, 3, "--strict-reconfig-check=false")
	leader := c.Leader()
	via := c.Others(leader)[0]
	before := via.MustStatus().RaftTerm
	c.Remove(leader, via)
	via.MustPut("k", "v")
	if after := via.MustStatus().RaftTerm; after != before+1 {
		t.Errorf("the term went from %d to %d", before, after)
	}
}
