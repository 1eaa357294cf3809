package mixed

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"chainfire/compat-tests/harness"
)

const checksOften = "--etcd-hash-check-time=300ms"

// addLearner adds and starts a learner of either kind.
func (c *cluster) addLearner(binary harness.Binary, flags ...string) *harness.Member {
	c.t.Helper()
	m := c.Add(true)
	m.Binary = binary
	m.AddFlags(flags...)
	m.Start()
	return m
}

// removeRunning removes a member, which must stop by itself while no other does.
func (c *cluster) removeRunning(m, via *harness.Member) {
	c.t.Helper()
	c.Remove(m, via)
	m.AwaitExit()
	m.WantNoPanic()
	c.Leader().MustPut("removed", m.Name)
	for _, other := range c.Members {
		harness.Eventually(c.t, other.Name+" to go on", func() error {
			return expect(!other.Exited() && c.listedBy(other) == c.listedBy(c.Members[0]), "it has stopped, or lists other members")
		})
	}
	c.AwaitEqualHashes()
}

// listedBy describes the members that one of them knows. A learner cannot be asked.
func (c *cluster) listedBy(m *harness.Member) string {
	var lines []string
	for _, listed := range must(m.MemberList(c.t.Context(), &pb.MemberListRequest{})).Members {
		lines = append(lines, fmt.Sprintln(listed.ID, listed.Name, listed.PeerURLs, listed.ClientURLs, listed.IsLearner))
	}
	slices.Sort(lines)
	return strings.Join(lines, "")
}

func TestShadow(t *testing.T) {
	forEachRelease(t, func(t *testing.T, minor string) {
		c := start(t, minor, 1, "--snapshot-count=50")
		// The log begins with several messages' worth of entries from before the leader was a member.
		// It also has a learner that never started.
		founder := c.Members[0]
		fill(t, founder, "early/", 8, 400_000)
		etcd := c.addLearner(c.etcd)
		c.Promote(etcd, founder)
		c.MakeLeader(etcd)
		c.removeRunning(founder, etcd)
		c.Remove(c.Add(true), etcd)

		for _, bySnapshot := range []bool{false, true} {
			if bySnapshot {
				fill(t, etcd, "filler/", 120, 100)
				forgetLog(etcd)
			}
			for _, add := range []func() *harness.Member{
				func() *harness.Member { return c.addLearner(harness.Server(t), checksOften) },
				func() *harness.Member { return c.Join(etcd, "--raft-role=learner", checksOften) },
			} {
				shadow := add()
				revision := etcd.MustPut("k", shadow.Name)
				harness.Check(t, c.awaitStatus(etcd, fmt.Sprintf("The hash of %s equalled etcd's at revision %d.", shadow.Name, revision), " learner "))
				if got := strings.Contains(shadow.Output(), chainfireGotSnapshot); got != bySnapshot {
					t.Fatalf("whether %s got a snapshot is %v", shadow.Name, got)
				}
				if read := shadow.MustRange(&pb.RangeRequest{Key: []byte("k"), Serializable: true}); string(read.Kvs[0].Value) != shadow.Name {
					t.Fatalf("%s read %v", shadow.Name, read)
				}
				harness.WantError(t, harness.ErrorOf(shadow.Put(t.Context(), &pb.PutRequest{Key: []byte("k")})), rpctypes.ErrGRPCNotSupportedForLearner)

				shadow.Kill()
				shadow.Start()
				c.removeRunning(shadow, etcd)
			}
		}
	})
}

func TestEtcdsCorruptionChecksRaiseNoAlarm(t *testing.T) {
	forEachRelease(t, func(t *testing.T, minor string) {
		flags := []string{"--feature-gates=InitialCorruptCheck=true,CompactHashCheck=true", "--corrupt-check-time=200ms", "--compact-hash-check-time=200ms"}
		if minor == "3.5" {
			flags = []string{"--experimental-initial-corrupt-check", "--experimental-corrupt-check-time=200ms", "--experimental-compact-hash-check-enabled", "--experimental-compact-hash-check-time=200ms"}
		}
		c := start(t, minor, 3, flags...)
		etcd, chainfire := c.mix()
		c.addLearner(harness.Server(t))
		forgetLog(etcd)
		etcd.AwaitOutput("initial corruption checking passed")

		c.MakeLeader(etcd)
		must(etcd.Compact(t.Context(), &pb.CompactionRequest{Revision: etcd.MustPut("k", "v"), Physical: true}))
		etcd.MustPut("k", "w")
		for _, line := range []string{"finished peer corruption check", "finished compaction hash check"} {
			before := strings.Count(etcd.Output(), line)
			harness.Eventually(t, "two more checks", func() error {
				return expect(strings.Count(etcd.Output(), line) >= before+2, "etcd has not logged %q", line)
			})
		}
		c.wantNoAlarm(chainfire)
	})
}

func TestChangesOfMembers(t *testing.T) {
	forEachRelease(t, func(t *testing.T, minor string) {
		c := start(t, minor, 2)
		etcd, chainfire := c.mix()
		fill(t, etcd, "filler/", 20, 100)
		c.withEachKindLeading(func(leader *harness.Member) {
			follower := c.Others(leader)[0]
			absent := c.Add(true)
			for _, via := range []*harness.Member{etcd, chainfire} {
				promote := func(id uint64) error {
					return harness.ErrorOf(via.MemberPromote(t.Context(), &pb.MemberPromoteRequest{ID: id}))
				}
				harness.WantError(t, promote(absent.ID), rpctypes.ErrGRPCLearnerNotReady)
				harness.WantError(t, promote(leader.ID), rpctypes.ErrGRPCMemberNotLearner)
				harness.WantError(t, promote(1), rpctypes.ErrGRPCMemberNotFound)
				harness.WantError(t, harness.ErrorOf(via.MemberAdd(t.Context(), &pb.MemberAddRequest{PeerURLs: []string{"http://" + harness.ReserveAddr(t)}, IsLearner: true})), rpctypes.ErrGRPCTooManyLearners)
			}
			c.Remove(absent, follower)

			// The follower is of the other kind, so it has to ask the leader about the learner.
			for _, kind := range []harness.Binary{c.etcd, harness.Server(t)} {
				for _, via := range []*harness.Member{follower, leader} {
					if via == leader && kind == leader.Binary {
						continue
					}
					m := c.addLearner(kind)
					c.Promote(m, via)
					m.MustPut("k", m.Name)
					c.MakeLeader(leader)
					c.removeRunning(m, via)
				}
			}
		})
	})
}

func TestRemovingTheLeader(t *testing.T) {
	begin(t)
	for _, first := range []string{"etcd", "Chainfire"} {
		t.Run(first, func(t *testing.T) {
			t.Parallel()
			c := start(t, "3.6", 3)
			leader, via := c.mix()
			if first == "Chainfire" {
				leader, via = via, leader
			}
			c.MakeLeader(leader)
			c.removeRunning(leader, via)
		})
	}
}

func TestMovingAMemberToAnotherPeerURL(t *testing.T) {
	forOneRelease(t, "3.5", func(t *testing.T, minor string) {
		c := start(t, minor, 3)
		c.mix()
		c.withEachKindLeading(func(leader *harness.Member) {
			moved, via := c.Others(leader)[0], c.Members[2]
			moved.Stop()
			moved.PeerAddr = harness.ReserveAddr(t)
			must(via.MemberUpdate(t.Context(), &pb.MemberUpdateRequest{ID: moved.ID, PeerURLs: []string{moved.PeerURL()}}))
			moved.Start()
			moved.MustPut("k", moved.PeerAddr)
			c.awaitApplied()
			for _, m := range c.Members {
				harness.Check(t, lacking(c.listedBy(m), moved.PeerURL(), c.listedBy(leader)))
			}
		})
	})
}
