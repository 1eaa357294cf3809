package robustness

// The same runs on clusters that Chainfire shares with etcd, with the steps of a migration among the faults.

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.etcd.io/etcd/tests/v3/robustness/model"

	"chainfire/compat-tests/harness"
)

var mixedRuns = flag.Int("mixed-runs", len(harness.SharableReleases), "how many mixed clusters to judge")

// Their number is prime to those of the workloads, the releases and the kinds of leader.
var mixedFaults = slices.Concat([]fault{
	{"swap-and-rollback", (*scene).convertAndBack},
	{"finalize", (*scene).finalize},
	{"rollback-all", (*scene).rollBackAll},
}, faults)

// migration is what a scene needs to turn members of one kind into the other.
type migration struct {
	etcd      harness.Binary
	finalized bool
	// log is gathered before each conversion, which discards the member's log.
	log commitLog
}

func TestMixed(t *testing.T) {
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("only Chainfire migrates")
	}
	for i := range *mixedRuns {
		f, w := mixedFaults[i%len(mixedFaults)], workloads[i%len(workloads)]
		release, leader := harness.SharableReleases[i%len(harness.SharableReleases)], []string{"chainfire", "etcd"}[i%2]
		t.Run(fmt.Sprintf("%03d-%s-%s-leads-%s-%s", i, release, leader, f.name, w.name), func(t *testing.T) {
			t.Parallel()
			runMixed(t, release, leader == "chainfire", f, w, rand.New(rand.NewPCG(*seed, uint64(i))))
		})
	}
}

func runMixed(t *testing.T, release string, chainfireLeads bool, f fault, w workload, random *rand.Rand) {
	etcd := harness.EtcdRelease(t, release)
	s := newScene(t, etcd, flagsFor(release, serverFlags), flagsFor(release, shortLog), f, w, random)
	s.migration = &migration{etcd: etcd, log: commitLog{}}
	for _, i := range random.Perm(len(s.Members))[:1+random.IntN(2)] {
		s.convert(s.Members[i])
	}
	for _, victim := range s.victims() {
		if !s.migration.finalized {
			s.MakeLeader(s.ofKind(chainfireLeads)[0])
		}
		f.strike(s, victim())
		s.awaitWrites(s.Members, manyWrites)
	}
	history := s.finish()
	judge(t, w, history, s.everyMember(), func() []model.EtcdRequest {
		for _, m := range s.everyMember() {
			s.gatherLog(m)
		}
		return s.migration.log.requests()
	})
}

// flagsFor gives flags the names that they have in a release of etcd.
func flagsFor(release string, flags []string) (renamed []string) {
	for _, flag := range flags {
		if release == "3.5" && (strings.HasPrefix(flag, "--watch-progress") || strings.HasPrefix(flag, "--snapshot-catchup")) {
			flag = "--experimental" + flag[1:]
		}
		renamed = append(renamed, flag)
	}
	return renamed
}

func (s *scene) ofKind(chainfire bool) []*harness.Member {
	return slices.DeleteFunc(slices.Clone(s.Members), func(m *harness.Member) bool { return m.RunsChainfire() != chainfire })
}

func (s *scene) convertAndBack(victim *harness.Member) {
	s.convert(victim)
	s.convert(victim)
}

// finalize kills the victim while the command runs, and then repeats the command.
func (s *scene) finalize(victim *harness.Member) {
	s.swapTheRest()
	via, ended := s.Members[s.random.IntN(len(s.Members))], make(chan struct{})
	go func() {
		defer close(ended)
		_ = s.Finalize(via) // It fails if the kill comes first.
	}()
	s.awaitWrites(s.Members, s.random.Int64N(fewWrites/4))
	s.kill(victim)
	<-ended
	harness.Eventually(s.t, "the migration to be finalized", func() error { return s.Finalize(victim) })
	s.migration.finalized = true
}

// rollBackAll returns to etcd after the last etcd member has gone and every member has crashed, the
// victim with a shorter log. It then makes the cluster mixed again.
func (s *scene) rollBackAll(victim *harness.Member) {
	s.swapTheRest()
	victim.Kill()
	s.carryOnWithout(victim)
	s.endAll(syscall.SIGKILL)
	for _, m := range s.Members {
		s.changeKind(m)
	}
	s.StartAll()
	s.awaitWrites(s.Members, fewWrites)
	s.convert(victim)
}

func (s *scene) swapTheRest() {
	for _, m := range s.ofKind(false) {
		s.convert(m)
	}
}

// convert stops or kills a member, and starts it as the other kind once it is behind.
func (s *scene) convert(m *harness.Member) {
	m.Signal([]syscall.Signal{syscall.SIGTERM, syscall.SIGKILL}[s.random.IntN(2)])
	m.AwaitExit()
	s.carryOnWithout(m)
	s.changeKind(m)
	m.Start()
	s.awaitWrites(s.Members, fewWrites)
}

// changeKind has a stopped member start as the other kind.
func (s *scene) changeKind(m *harness.Member) {
	s.gatherLog(m)
	if !m.RunsChainfire() {
		m.Binary = harness.Server(s.t)
		return
	}
	harness.Check(s.t, harness.ErrorOf(m.Binary.Run(m.RollbackArgs()...)))
	m.Binary = s.migration.etcd
}

// gatherLog adds what a stopped member knows to be committed, which must agree with what others knew.
func (s *scene) gatherLog(m *harness.Member) {
	m.WantNoPanic()
	var log commitLog
	if m.RunsChainfire() {
		log = dumpLog(s.t, "--allow-gaps", m.DataDir)
	} else {
		log = readEtcdLog(s.t, m.DataDir)
	}
	for index, request := range log {
		if earlier, known := s.migration.log[index]; known && !reflect.DeepEqual(earlier, request) {
			s.t.Fatalf("%s has committed %+v at index %d, and another member %+v", m.Name, request, index, earlier)
		}
		s.migration.log[index] = request
	}
}
