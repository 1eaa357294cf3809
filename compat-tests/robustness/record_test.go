package robustness

// etcd's traffic, and the record of all that its clients send and receive.

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.etcd.io/etcd/tests/v3/robustness/client"
	"go.etcd.io/etcd/tests/v3/robustness/identity"
	"go.etcd.io/etcd/tests/v3/robustness/report"
	"go.etcd.io/etcd/tests/v3/robustness/traffic"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"chainfire/compat-tests/harness"
)

const (
	requestsPerSecond = 300
	requestBurst      = 30
	maxTrafficTime    = 5 * time.Minute
	keyCount          = 10
)

func init() {
	// The traffic repeats a failed request at once. At etcd's 200 ms, a busy
	// machine does nothing but time out.
	traffic.RequestTimeout = time.Second
}

type recorder struct {
	t         *testing.T
	ctx       context.Context
	cluster   *harness.Cluster
	endpoints []string
	clients   *client.ClientSet

	stopTraffic func()
	// Each member has a watcher of all keys, which runs until it has seen lastRevision.
	lastRevision chan int64
	watchesEnded chan error
}

// record starts the traffic on an empty cluster.
func record(t *testing.T, cluster *harness.Cluster, w workload, compacting bool) *recorder {
	ctx, cancel := context.WithTimeout(context.Background(), maxTrafficTime)
	r := &recorder{
		t:            t,
		ctx:          ctx,
		cluster:      cluster,
		clients:      client.NewSet(identity.NewIDProvider(), time.Now()),
		lastRevision: make(chan int64, 1),
		watchesEnded: make(chan error, 1),
	}
	for _, m := range cluster.Members {
		r.endpoints = append(r.endpoints, m.ClientAddr)
	}
	t.Cleanup(func() {
		close(r.lastRevision)
		cancel()
	})

	// The model wants to see the store empty.
	r.read(r.client(cluster.Leader()), 0)
	go func() {
		// Under a context that has ended, the watchers would spin.
		r.watchesEnded <- client.CollectClusterWatchEvents(context.Background(), client.CollectClusterWatchEventsParam{
			Lg: zap.NewNop(), Endpoints: r.endpoints, MaxRevisionChan: r.lastRevision, ClientSet: r.clients,
		})
	}()
	r.startTraffic(w, compacting)
	return r
}

func (r *recorder) startTraffic(w workload, compacting bool) {
	var running sync.WaitGroup
	finish := make(chan struct{})
	r.stopTraffic = func() {
		close(finish)
		running.Wait()
	}

	limiter := rate.NewLimiter(requestsPerSecond, requestBurst)
	keys, pods := traffic.NewKeyStore(keyCount, "key"), traffic.NewKubernetesStorage()
	writers, watchers := traffic.KeyValueMedium, traffic.WatchDefault
	harness.Check(r.t, traffic.SimulateKeyValueTraffic(r.ctx, &running, &writers, r.endpoints, r.clients, w, traffic.RunTrafficLoopParam{
		QPSLimiter:                         limiter,
		IDs:                                r.clients.IdentityProvider(),
		LeaseIDStorage:                     identity.NewLeaseIDStorage(),
		NonUniqueRequestConcurrencyLimiter: traffic.NewConcurrencyLimiter(writers.MaxNonUniqueRequestConcurrency),
		KeyStore:                           keys,
		Storage:                            pods,
		Finish:                             finish,
	}))
	harness.Check(r.t, traffic.SimulateWatchTraffic(r.ctx, &running, &watchers, r.endpoints, r.clients, w, traffic.RunWatchLoopParam{
		Config: watchers, QPSLimiter: limiter, KeyStore: keys, Storage: pods, Finish: finish, Logger: zap.NewNop(),
	}))
	if compacting {
		compaction := traffic.CompactionDefault
		harness.Check(r.t, traffic.SimulateCompactionTraffic(r.ctx, &running, &compaction, r.endpoints, r.clients, w, traffic.RunCompactLoopParam{
			Period: compaction.Period, Finish: finish,
		}))
	}
}

// finish ends the traffic and returns the history. Whatever the traffic happened
// to do, each member's watcher has seen the last write by then, and each member
// has been read at its oldest, a middle and its latest revision.
func (r *recorder) finish() []report.ClientReport {
	r.stopTraffic()
	var last int64
	writer := r.client(r.cluster.Leader())
	r.retry("the last write", func(ctx context.Context) error {
		resp, err := writer.Put(ctx, "last", time.Now().Format(time.StampMicro))
		if err == nil {
			last = resp.Header.Revision
		}
		return err
	})
	r.lastRevision <- last
	select {
	case err := <-r.watchesEnded:
		harness.Check(r.t, err)
	case <-time.After(harness.Timeout):
		r.t.Fatalf("a member's watcher has not seen revision %d after %v", last, harness.Timeout)
	}

	r.cluster.AwaitEqualHashes()
	for _, m := range r.cluster.Members {
		hash, err := m.HashKV(r.ctx, &pb.HashKVRequest{})
		harness.Check(r.t, err)
		reader, oldest := r.client(m), max(hash.CompactRevision, 1)
		for _, revision := range []int64{oldest, (oldest + last) / 2, 0} {
			r.read(reader, revision)
		}
	}
	return r.clients.Reports()
}

// compactAll compacts at the latest revision, by a request to m.
func (r *recorder) compactAll(m *harness.Member) {
	compactor := r.client(m)
	r.retry("a compaction", func(ctx context.Context) error {
		_, err := compactor.Compact(ctx, revision(m))
		if errors.Is(err, rpctypes.ErrCompacted) {
			return nil // The traffic got there first.
		}
		return err
	})
}

// read lists every key of every workload.
func (r *recorder) read(reader *client.RecordingClient, revision int64) {
	r.retry("a list of all keys", func(ctx context.Context) error {
		_, err := reader.Range(ctx, "/", "~", revision, 0, false)
		return err
	})
}

func (r *recorder) client(m *harness.Member) *client.RecordingClient {
	c, err := r.clients.NewClient([]string{m.ClientAddr})
	harness.Check(r.t, err)
	return c
}

func (r *recorder) retry(what string, call func(context.Context) error) {
	harness.Eventually(r.t, what, func() error {
		ctx, cancel := context.WithTimeout(r.ctx, harness.Timeout/3)
		defer cancel()
		return call(ctx)
	})
}
