package robustness

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"syscall"
	"testing"

	"go.etcd.io/etcd/tests/v3/robustness/model"
	"go.etcd.io/etcd/tests/v3/robustness/report"
	"go.etcd.io/etcd/tests/v3/robustness/traffic"

	"chainfire/compat-tests/harness"
)

var (
	runs = flag.Int("runs", len(faults), "how many clusters to judge")
	seed = flag.Uint64("seed", 1, "seed of each run's settings and victims; the traffic is never the same twice")
)

type workload struct {
	name string
	traffic.Traffic
}

// Their number is prime to that of the faults, so the runs reach every pair.
var workloads = []workload{
	{"etcd-leases", traffic.EtcdPutDeleteLease},
	{"kubernetes", traffic.Kubernetes},
	{"etcd-puts", traffic.EtcdPut},
	{"kubernetes-churn", traffic.KubernetesCreateDelete},
	{"etcd-deletes", traffic.EtcdDelete},
}

var (
	serverFlags = []string{
		// The checks need the whole log.
		"--max-wals=0",
		// The others only save waiting.
		"--heartbeat-interval=40", "--election-timeout=400",
		"--strict-reconfig-check=false",
		"--watch-progress-notify-interval=100ms",
	}
	// With these, a member that has been away needs a snapshot.
	shortLog = []string{"--snapshot-count=20", "--snapshot-catchup-entries=10"}
)

func TestRobustness(t *testing.T) {
	for i := range *runs {
		f, w := faults[i%len(faults)], workloads[i%len(workloads)]
		t.Run(fmt.Sprintf("%03d-%s-%s", i, f.name, w.name), func(t *testing.T) {
			t.Parallel()
			run(t, f, w, rand.New(rand.NewPCG(*seed, uint64(i))))
		})
	}
}

func run(t *testing.T, f fault, w workload, random *rand.Rand) {
	s := newScene(t, harness.Server(t), serverFlags, shortLog, f, w, random)
	for _, victim := range s.victims() {
		f.strike(s, victim())
		s.awaitWrites(s.Members, manyWrites)
	}
	history := s.finish()
	judge(t, w, history, s.everyMember(), func() []model.EtcdRequest { return committedRequests(t, s.everyMember()) })
}

// newScene starts three members, with or without a short log, and the traffic.
func newScene(t *testing.T, server harness.Binary, flags, shortLog []string, f fault, w workload, random *rand.Rand) *scene {
	short, compacting := random.IntN(2) == 0, random.IntN(2) == 0
	t.Logf("with -seed=%d: short log %t, steady compaction %t", *seed, short, compacting)
	if short {
		flags = slices.Concat(flags, shortLog)
	}
	start := server.Start
	if f.cutsLinks() {
		start = server.StartOnNetwork
	}
	cluster := start(t, 3, flags...)
	s := &scene{
		Cluster:  cluster,
		t:        t,
		random:   random,
		recorder: record(t, cluster, w, compacting),
	}
	s.awaitWrites(s.Members, fewWrites)
	return s
}

// victims finds the leader and a follower, in either order.
func (s *scene) victims() []func() *harness.Member {
	victims := []func() *harness.Member{s.Leader, s.follower}
	s.random.Shuffle(len(victims), reflect.Swapper(victims))
	return victims
}

// finish stops the traffic and the members, and returns the history.
func (s *scene) finish() []report.ClientReport {
	history := s.recorder.finish()
	s.endAll(syscall.SIGTERM)
	return history
}

func (s *scene) everyMember() []*harness.Member { return slices.Concat(s.removed, s.Members) }
