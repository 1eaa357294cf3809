package backup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.etcd.io/bbolt"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/protobuf/testing/protocmp"

	"chainfire/compat-tests/harness"
)

func memberList(t *testing.T, m *harness.Member) []*pb.Member {
	return must(m.MemberList(t.Context(), &pb.MemberListRequest{})).Members
}

// awaitMembers waits until each of these members lists `want`.
func awaitMembers(t *testing.T, members []*harness.Member, want []*pb.Member) {
	t.Helper()
	for _, m := range members {
		harness.Eventually(t, m.Name+" to list the members", func() error {
			if diff := cmp.Diff(want, memberList(t, m), protocmp.Transform()); diff != "" {
				return errors.New(diff)
			}
			return nil
		})
	}
}

// switchTo stops every member, and starts `server` on their directories.
func switchTo(c *harness.Cluster, server harness.Binary) {
	for _, m := range c.Members {
		m.Stop()
		m.Binary = server
	}
	c.StartAll()
}

// restoredCluster gives stopped members that tool has restored from a cluster of one other member.
func restoredCluster(t *testing.T, size int, source, tool harness.Binary) *harness.Cluster {
	old := source.Start(t, 1).Members[0]
	old.MustPut("k", "from the snapshot")
	snapshot, c := save(t, old), harness.Server(t).Start(t, size)
	old.Kill()
	var peers []string
	for _, m := range c.Members {
		peers = append(peers, m.Name+"="+m.PeerURL())
		m.Kill()
	}
	for _, m := range c.Members {
		harness.Check(t, os.RemoveAll(m.DataDir))
		run(t, tool, "snapshot", "restore", snapshot, "--name="+m.Name, "--data-dir="+m.DataDir,
			"--initial-cluster="+strings.Join(peers, ","), "--initial-advertise-peer-urls="+m.PeerURL())
	}
	return c
}

// wantExactMembers checks that no other member is listed, or needed for a quorum.
func wantExactMembers(t *testing.T, c *harness.Cluster) {
	t.Helper()
	for _, m := range c.Members {
		if list := memberList(t, m); len(list) != len(c.Members) {
			t.Errorf("%s lists %v", m.Name, list)
		}
	}
	running := c.Members
	if len(running) > 2 {
		running[0].Kill()
		running = running[1:]
	}
	c.LeaderAmong(running).MustPut("written", "by a bare quorum")
}

// A restore by 3.4 leaves the old cluster's members in the database, and puts none of the new there.
func TestAdoptsARestoredCluster(t *testing.T) {
	server := chainfire(t)
	for _, size := range []int{1, 3} {
		t.Run(fmt.Sprint(size, " members"), func(t *testing.T) {
			t.Parallel()
			forReleases(t, allReleases, func(t *testing.T, r release) {
				c := restoredCluster(t, size, r.etcd, r.restorer)
				switchTo(c, r.etcd)
				c.Leader().MustPut("k", "after the restore")
				switchTo(c, server)
				wantExactMembers(t, c)
			})
		})
	}
}

func TestAdoptsWhatAnyReleaseRestoredAndNoneRan(t *testing.T) {
	server := chainfire(t)
	forReleases(t, allReleases, func(t *testing.T, r release) {
		c := restoredCluster(t, 3, server, r.restorer)
		switchTo(c, server)
		wantExactMembers(t, c)
	})
}

// editMembers changes the `members` bucket of a stopped etcd.
func editMembers(t *testing.T, m *harness.Member, edit func(*bbolt.Bucket) error) {
	database := must(bbolt.Open(filepath.Join(m.DataDir, "member", "snap", "db"), 0o600, nil))
	harness.Check(t, database.Update(func(tx *bbolt.Tx) error { return edit(tx.Bucket([]byte("members"))) }))
	harness.Check(t, database.Close())
}

// awaitStorageVersion waits until a release that marks its database as its own has done so.
func awaitStorageVersion(t *testing.T, m *harness.Member) {
	harness.Eventually(t, "the storage version", func() error {
		if status := m.MustStatus(); status.Version >= "3.6" && status.StorageVersion < "3.6" {
			return fmt.Errorf("it is %q", status.StorageVersion)
		}
		return nil
	})
}

// Besides zombies, some releases of 3.5 left a promoted member as a learner in their database.
func TestAdoptionTakesVotersFromRaft(t *testing.T) {
	server := chainfire(t)
	forReleases(t, allReleases[:3], func(t *testing.T, r release) {
		m := r.etcd.Start(t, 1, "--snapshot-count=5").Members[0]
		awaitStorageVersion(t, m)
		m.Stop()
		addZombie := func(members *bbolt.Bucket) error {
			return members.Put([]byte("bad"), []byte(`{"id":2989,"peerURLs":["http://127.0.0.1:1"],"name":"zombie"}`))
		}
		editMembers(t, m, addZombie)
		// etcd serves, so the zombie has no vote. 3.6 copies it into each new .snap file.
		m.Start()
		for range 10 {
			m.MustPut("k", "v")
		}
		m.AwaitOutput("saved snapshot")
		m.Stop()
		// Late releases of 3.5 remove a zombie when they start.
		editMembers(t, m, addZombie)
		editMembers(t, m, func(members *bbolt.Bucket) error {
			id := fmt.Appendf(nil, "%x", m.ID)
			return members.Put(id, append([]byte(`{"isLearner":true,`), members.Get(id)[1:]...))
		})

		m.Binary = server
		m.Start()
		m.AwaitOutput(`not in raft's configuration.*zombie`)
		m.MustPut("k", "a learner, or one of two voters, would refuse this")
	})
}

func TestAdoptionTakesMembersFromTheDatabaseOf37(t *testing.T) {
	server := chainfire(t)
	c := harness.Etcd(t).Start(t, 1)
	m := c.Members[0]
	awaitStorageVersion(t, m)
	m.Stop()
	editMembers(t, m, func(members *bbolt.Bucket) error {
		return members.Put([]byte("bad"), []byte(`{"id":2989,"peerURLs":["http://127.0.0.1:1"],"isLearner":true}`))
	})
	m.Start()
	want := memberList(t, m)
	switchTo(c, server)
	awaitMembers(t, c.Members, want)
}

// No key changes after the members do, so 3.4's database says that it has applied none of this.
func TestAdoptionFollowsEveryChangeOfMembers(t *testing.T) {
	server := chainfire(t)
	for name, flags := range map[string][]string{"in the log": nil, "in snapshots": {"--snapshot-count=2", "--max-snapshots=0"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			forReleases(t, allReleases, func(t *testing.T, r release) {
				c := r.etcd.Start(t, 1, append(flags, "--strict-reconfig-check=false")...)
				ctx, first := t.Context(), c.Members[0]
				first.MustPut("k", "v")
				awaitStorageVersion(t, first)
				// Old releases drop a change of members that comes right after the answer to another.
				settle := func() { must(first.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: 3600})) }
				addLearner := func(url string) (*pb.MemberAddResponse, error) {
					defer settle()
					return first.MemberAdd(ctx, &pb.MemberAddRequest{PeerURLs: []string{url}, IsLearner: true})
				}
				moved, refused := "http://"+harness.ReserveAddr(t), "http://"+harness.ReserveAddr(t)
				removed := must(addLearner(moved)).Member
				_, err := addLearner(refused)
				harness.WantError(t, err, rpctypes.ErrGRPCTooManyLearners)
				must(first.MemberRemove(ctx, &pb.MemberRemoveRequest{ID: removed.ID}))
				settle()
				for range 2 {
					joiner := c.Add(true)
					joiner.Start()
					c.Promote(joiner, first)
					settle()
				}
				down := c.Others(c.Leader())[1]
				must(first.MemberUpdate(ctx, &pb.MemberUpdateRequest{ID: down.ID, PeerURLs: []string{down.PeerURL(), moved}}))
				settle()
				must(addLearner(refused))
				want := memberList(t, first)
				awaitMembers(t, c.Members, want)

				// Only etcd's files can tell the others the name of the member that stays down.
				for _, m := range c.Members {
					m.Stop()
					m.Binary = server
				}
				for _, m := range c.Others(down) {
					m.Launch()
				}
				c.LeaderAmong(c.Others(down))
				awaitMembers(t, c.Others(down), want)
				down.Start()
				awaitMembers(t, c.Members, want)
			})
		})
	}
}

// etcd keeps 5,000 entries for followers, so the joiner's log begins at a snapshot from the leader.
func TestAdoptsAMemberThatJoinedByASnapshot(t *testing.T) {
	server := chainfire(t)
	forReleases(t, allReleases[:2], func(t *testing.T, r release) {
		c := r.etcd.Start(t, 1, "--snapshot-count=1000")
		first, ledger := c.Members[0], harness.NewLedger(t)
		stop := ledger.Write(c.Members, 32, time.Millisecond)
		for range 7 {
			ledger.AwaitMore(1000)
		}
		stop()
		joiner := c.Add(true)
		joiner.Start()
		joiner.AwaitOutput("applied snapshot|finished applying incoming snapshot")
		c.Promote(joiner, first)
		for _, m := range c.Members {
			m.Kill()
			m.Binary = server
		}
		c.StartAll()
		ledger.Verify(c)
		wantExactMembers(t, c)
	})
}

func TestAdoptsAForcedNewCluster(t *testing.T) {
	server := chainfire(t)
	forReleases(t, allReleases, func(t *testing.T, r release) {
		c := r.etcd.Start(t, 3)
		survivor := c.Leader()
		survivor.MustPut("k", "v")
		for _, m := range append(c.Others(survivor), survivor) {
			m.Stop()
		}
		c.Members = []*harness.Member{survivor}
		survivor.AddFlags("--force-new-cluster")
		survivor.Start()
		survivor.AddFlags("--force-new-cluster=false")
		switchTo(c, server)
		wantExactMembers(t, c)
	})
}

func TestAdoptionCanForceANewCluster(t *testing.T) {
	server := chainfire(t)
	c := harness.Etcd(t).Start(t, 3)
	survivor := c.Leader()
	for _, m := range c.Members {
		m.Kill()
	}
	c.Members, survivor.Binary = []*harness.Member{survivor}, server
	survivor.AddFlags("--force-new-cluster")
	survivor.Start()
	wantExactMembers(t, c)
}

func TestAdoptionPassesOverADamagedSnapFile(t *testing.T) {
	server := chainfire(t)
	forReleases(t, []string{"3.5"}, func(t *testing.T, r release) {
		c := r.etcd.Start(t, 1, "--snapshot-count=2")
		m := c.Members[0]
		for range 10 {
			m.MustPut("k", "v")
		}
		m.Stop()
		snaps := must(filepath.Glob(filepath.Join(m.DataDir, "member", "snap", "*.snap")))
		newest := snaps[len(snaps)-1]
		harness.Check(t, os.WriteFile(newest, []byte(strings.Replace(string(must(os.ReadFile(newest))), "http:", "unix:", 1)), 0o600))
		switchTo(c, server)
		m.AwaitOutput("fails its checksum")
		if urls := memberList(t, m)[0].PeerURLs; urls[0] != m.PeerURL() {
			t.Errorf("the peer URLs are %q", urls)
		}
	})
}
