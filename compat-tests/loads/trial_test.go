package loads

import (
	"flag"
	"fmt"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

const mib = 1 << 20

var (
	full  = flag.Bool("full", false, "run each load at its full size")
	scale = flag.Float64("scale", 1, "multiply each load's size by this")
	costs = flag.Bool("costs", false, "run each load at its full size on etcd too, and print what it cost each server")
)

// choose picks between a parameter's value in a test and its value in a load of full size.
func choose[T any](small, large T) T {
	if *full || *costs {
		return large
	}
	return small
}

// size is choose for a parameter that -scale multiplies. Of two parameters whose product is a
// load's work, only one is a size.
func size(small, large int) int { return max(1, int(float64(choose(small, large))**scale)) }

// trial is one run of a load on one server.
type trial struct {
	*testing.T
	// isChainfire guards the checks that etcd need not pass.
	isChainfire bool

	binary   harness.Binary
	clusters []*harness.Cluster
	cost     cost
}

// run runs a load on the server under test, and with -costs on etcd before that.
func run(t *testing.T, load func(*trial)) {
	on := func(t *testing.T, binary harness.Binary) *trial {
		return &trial{T: t, binary: binary, isChainfire: binary.IsChainfire(t)}
	}
	if !*costs {
		if !*full {
			t.Parallel()
		}
		load(on(t, harness.Server(t)))
		return
	}
	measure := func(name string, binary harness.Binary) cost {
		var current *trial
		passed := t.Run(name, func(t *testing.T) {
			current = on(t, binary)
			load(current)
		})
		if !passed || current == nil {
			return cost{}
		}
		return current.cost
	}
	costRows = append(costRows, costRow{t.Name(), measure("etcd", harness.Etcd(t)), measure("chainfire", harness.Server(t))})
}

// start runs a new cluster of this trial's server, with a storage quota that no load reaches.
func (t *trial) start(members int, flags ...string) *harness.Cluster {
	t.Helper()
	quota := fmt.Sprint("--quota-backend-bytes=", size(8, 8)<<30)
	c := t.binary.Start(t, members, append([]string{quota}, flags...)...)
	t.clusters = append(t.clusters, c)
	return c
}

// measure runs the part of a load whose cost counts. Members may restart meanwhile.
func (t *trial) measure(work func()) {
	t.Helper()
	var cpu time.Duration
	t.eachMember(func(m *harness.Member) {
		cpu -= m.CPUTime()
		if !m.Exited() {
			m.ResetPeakMemory()
		}
	})
	work()
	t.eachMember(func(m *harness.Member) {
		cpu += m.CPUTime()
		if !m.Exited() {
			t.cost.peakMiB = max(t.cost.peakMiB, m.MemoryMiB("VmHWM"))
		}
	})
	t.cost.cpu += cpu
	t.Logf("cost so far: %v", t.cost)
}

func (t *trial) eachMember(visit func(*harness.Member)) {
	for _, c := range t.clusters {
		for _, m := range c.Members {
			if m.Process != nil {
				visit(m)
			}
		}
	}
}

// key is the name that fill gives to its key number i.
func key(prefix string, i int) []byte { return fmt.Appendf(nil, "%s%08d", prefix, i) }

// fill puts keys under a prefix, up to 100 in a revision, and returns the store's revision.
func (t *trial) fill(m *harness.Member, prefix string, keys, valueBytes int) int64 {
	t.Helper()
	batch := max(1, min(100, mib/(len(prefix)+valueBytes+32)))
	harness.Concurrently(t, 8, (keys+batch-1)/batch, func(n int) error {
		txn := &pb.TxnRequest{}
		for i := n * batch; i < min(keys, (n+1)*batch); i++ {
			txn.Success = append(txn.Success, harness.PutOp(&pb.PutRequest{Key: key(prefix, i), Value: harness.RandomValue(i, valueBytes)}))
		}
		return harness.ErrorOf(m.Txn(t.Context(), txn))
	})
	return m.MustRange(&pb.RangeRequest{Key: key(prefix, 0), CountOnly: true}).Header.Revision
}
