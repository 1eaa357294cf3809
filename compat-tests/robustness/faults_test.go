package robustness

import (
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// Time in a run is measured in writes, so a slow machine tests no less.
const (
	// fewWrites is more than a short log holds.
	fewWrites = 40
	// manyWrites outlasts the second for which a client shuns a member that was down.
	manyWrites = 150
)

// A fault strikes one member under traffic, and leaves three members running.
type fault struct {
	name   string
	strike func(s *scene, victim *harness.Member)
}

var faults = []fault{
	{"kill", (*scene).kill},
	{"pause", (*scene).pause},
	{"isolate", (*scene).isolate},
	{"replace", (*scene).replace},
	{"compact", (*scene).compact},
	{"defragment", (*scene).defragment},
	{"deafen", (*scene).deafen},
	{"kill-all", (*scene).killAll},
}

// cutsLinks reports whether the fault needs proxies between the members, which cost much CPU time.
func (f fault) cutsLinks() bool { return f.name == "isolate" || f.name == "deafen" }

// scene is a cluster under traffic.
type scene struct {
	*harness.Cluster
	t        *testing.T
	random   *rand.Rand
	recorder *recorder
	removed  []*harness.Member
	// migration is nil unless the cluster began as etcd.
	migration *migration
}

func (s *scene) kill(victim *harness.Member) {
	victim.Kill()
	s.carryOnWithout(victim)
	victim.Start()
}

// killAll takes the victim first, so that it comes back with a shorter log.
func (s *scene) killAll(victim *harness.Member) {
	victim.Kill()
	s.carryOnWithout(victim)
	s.endAll(syscall.SIGKILL)
	s.StartAll()
}

func (s *scene) endAll(signal syscall.Signal) {
	for _, m := range s.Members {
		m.Signal(signal)
	}
	for _, m := range s.Members {
		m.AwaitExit()
	}
}

// A paused leader wakes up to requests, and believes that it still leads.
func (s *scene) pause(victim *harness.Member) {
	victim.Pause()
	s.carryOnWithout(victim)
	victim.Resume()
}

// Clients still reach an isolated member.
func (s *scene) isolate(victim *harness.Member) {
	for _, m := range s.Others(victim) {
		s.Network.Cut(victim, m)
	}
	s.deafen(victim)
}

// What a deaf member proposes can commit without its knowing.
func (s *scene) deafen(victim *harness.Member) {
	for _, m := range s.Others(victim) {
		s.Network.Cut(m, victim)
	}
	s.carryOnWithout(victim)
	if behind, ahead := revision(victim), revision(s.LeaderAmong(s.Others(victim))); behind >= ahead {
		s.t.Fatalf("the cut leaks: %s is at revision %d, and the leader at %d", victim.Name, behind, ahead)
	}
	s.Network.Heal()
}

// The newcomer takes over the victim's clients, and their watches.
func (s *scene) replace(victim *harness.Member) {
	s.Remove(victim, s.Others(victim)[0])
	victim.Kill()
	s.removed = append(s.removed, victim)
	s.awaitWrites(s.Members, fewWrites)

	newcomer := s.Add(false)
	newcomer.Binary, newcomer.ClientAddr, newcomer.Client = victim.Binary, victim.ClientAddr, victim.Client
	newcomer.Start()
}

// compact drops all history, and kills the victim while it may still be pruning.
func (s *scene) compact(victim *harness.Member) {
	s.recorder.compactAll(victim)
	victim.Kill()
	victim.Start()
}

// defragment rewrites every member's file, and has the victim recover from its new one.
func (s *scene) defragment(victim *harness.Member) {
	for _, m := range append(s.Others(victim), victim) {
		_, err := m.Defragment(s.t.Context(), &pb.DefragmentRequest{})
		harness.Check(s.t, err)
	}
	s.awaitWrites(s.Members, s.random.Int64N(fewWrites))
	victim.Kill()
	victim.Start()
}

func (s *scene) follower() *harness.Member {
	followers := s.Others(s.Leader())
	return followers[s.random.IntN(len(followers))]
}

func (s *scene) carryOnWithout(victim *harness.Member) {
	s.t.Helper()
	others := s.Others(victim)
	s.LeaderAmong(others)
	s.awaitWrites(others, fewWrites)
}

// awaitWrites waits until all of the members are count revisions past the foremost.
func (s *scene) awaitWrites(members []*harness.Member, count int64) {
	s.t.Helper()
	var target int64
	for _, m := range members {
		target = max(target, revision(m)+count)
	}
	for _, m := range members {
		harness.Eventually(s.t, fmt.Sprintf("%s to reach revision %d", m.Name, target), func() error {
			if at := revision(m); at < target {
				return fmt.Errorf("it is at %d", at)
			}
			return nil
		})
	}
}

func revision(m *harness.Member) int64 { return m.MustStatus().Header.Revision }
