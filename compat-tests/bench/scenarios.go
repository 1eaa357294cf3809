package main

// Each scenario runs on a new cluster, and gives one or more rows of the table.

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"

	"chainfire/compat-tests/harness"
)

const (
	connections, inFlight = 16, 32
	valueSize             = 256
	putKeys, getKeys      = 100_000, 1000
	pageKeys              = 500
)

var (
	putLoad = load{connections: connections, inFlight: inFlight, call: puts(putKeys, valueSize)}
	getLoad = load{connections: connections, inFlight: inFlight, call: gets(getKeys, valueSize)}
	onePut  = load{connections: 1, inFlight: 1, call: putLoad.call}
	oneGet  = load{connections: 1, inFlight: 1, call: getLoad.call}

	noQuota = []string{"--quota-backend-bytes=-1"}
)

type scenario struct {
	name    string
	members int
	flags   []string
	run     func(trial)
	// floor measures the server that does no work, if that means anything here.
	floor func(harness.T, []server) reading
	// isExtra keeps it out of a run that does not name it.
	isExtra bool
	// isOwn marks what etcd cannot run.
	isOwn bool
}

var scenarios = []scenario{
	{name: "put1", members: 1, run: writing("Put, one member", putLoad, outcome.rate), floor: only(putLoad, outcome.rate)},
	{name: "put3", members: 3, run: writing("Put, three members", putLoad, outcome.rate)},
	{name: "get1", members: 1, run: getting("Linearizable get, one member"), floor: only(getLoad, outcome.rate)},
	{name: "get3", members: 3, run: getting("Linearizable get, three members")},
	{name: "latency1", members: 1, run: writing("One client's put, median, one member", onePut, outcome.median), floor: only(onePut, outcome.median)},
	{name: "latency3", members: 3, run: writing("One client's put, median, three members", onePut, outcome.median)},
	{name: "update", members: 3, run: updating},
	{name: "mixed", members: 1, run: getBesidePuts},
	{name: "watch", members: 1, run: fanOut},
	{name: "store", members: 1, run: largeStore},
	{name: "idle", members: 1, run: idle},
	{name: "failover", members: 3, run: failover},
	{name: "100k", members: 1, flags: noQuota, run: growth(100_000), isExtra: true},
	{name: "1m", members: 1, flags: noQuota, run: growth(1_000_000), isExtra: true},
	{name: "10gb", members: 1, flags: noQuota, run: hugeStore, isExtra: true},
	{name: "readdir1", members: 1, run: readDirPlus("ReadDirPlus of 1,000 entries, one member"), isOwn: true},
	{name: "readdir3", members: 3, run: readDirPlus("ReadDirPlus of 1,000 entries"), isOwn: true},
	{name: "rename", members: 3, run: renaming, isOwn: true},
	{name: "tso", members: 3, run: timestamps, isOwn: true},
	{name: "route", members: 3, run: routing, isOwn: true},
}

// trial is one run of a scenario on one server.
type trial struct {
	harness.T
	*harness.Cluster
	record func(row string, r reading)
	// compare records a figure beside another of the same cluster.
	compare func(row string, r reading, baseline string, base reading)
}

func (t trial) run(l load) outcome { return l.run(t, serversOf(t.Cluster)) }

// write runs a load, and checks that each of its calls made one revision on every member.
func (t trial) write(l load) outcome {
	revision := func(m *harness.Member) int64 {
		return m.MustRange(&pb.RangeRequest{Key: []byte("any")}).Header.Revision
	}
	before := revision(t.Members[0])
	o := t.run(l)
	for _, m := range t.Members {
		if got, want := revision(m), before+int64(len(o.latencies)); got != want {
			t.Fatalf("%s is at revision %d, want %d", m.Name, got, want)
		}
	}
	return o
}

func only(l load, figure func(outcome) reading) func(harness.T, []server) reading {
	return func(t harness.T, servers []server) reading { return figure(l.run(t, servers)) }
}

func writing(row string, l load, figure func(outcome) reading) func(trial) {
	return func(t trial) { t.record(row, figure(t.write(l))) }
}

func getting(row string) func(trial) {
	return func(t trial) {
		fill(t, t.Leader(), getKeys, valueSize)
		t.record(row, t.run(getLoad).rate())
	}
}

func updating(t trial) {
	const calls = 40_000
	wait := watch(t, t.Leader().ClientAddr, &pb.WatchCreateRequest{Key: allKeys.Key, RangeEnd: allKeys.RangeEnd, PrevKv: true}, 1, 1+calls)
	o := t.write(load{connections: connections, inFlight: inFlight, call: updates(inFlight, 2048), calls: calls})
	wait()
	t.record("Kubernetes' update of 2 KiB, watched, three members", o.rate())
}

func getBesidePuts(t trial) {
	fill(t, t.Leader(), getKeys, valueSize)
	var writers sync.WaitGroup
	writers.Go(func() { t.write(putLoad) })
	o := t.run(oneGet)
	writers.Wait()
	t.record("One client's get, p99, beside the put load", span(o.quantile(0.99)))
}

func fanOut(t trial) {
	const streams, watchersEach, writes = 10, 100, 4000
	servers := serversOf(t.Cluster)
	var waits []func()
	for range streams {
		waits = append(waits, watch(t, servers[0].addr, &pb.WatchCreateRequest{Key: allKeys.Key, RangeEnd: allKeys.RangeEnd}, watchersEach, 1+writes))
	}
	cpu, began := cpuTime(servers), time.Now()
	t.write(load{connections: connections, inFlight: inFlight, call: putLoad.call, calls: writes})
	for _, wait := range waits {
		wait()
	}
	t.record("Events to 1,000 watchers on 10 connections", rate(streams*watchersEach*writes, time.Since(began), cpuTime(servers)-cpu))
}

// list reads the first keys, in pages or as a stream.
func (t trial) list(keys, valueSize int, inPages bool) outcome {
	l := &listing{valueSize: valueSize}
	reads := load{connections: 1, inFlight: 1, call: l.stream, calls: 1}
	if inPages {
		reads.call, reads.calls = l.pages, keys/pageKeys
	}
	o := t.run(reads)
	if l.keys != keys {
		t.Fatalf("a list had %d keys of %d", l.keys, keys)
	}
	return o
}

func (t trial) restart() reading {
	m := t.Members[0]
	m.Kill()
	began := time.Now()
	m.Launch()
	for time.Since(began) < connLifetime {
		if _, err := drive(m.ClientAddr, call{
			method: pb.KV_Range_FullMethodName,
			next:   func(int) proto.Message { return &pb.RangeRequest{Key: appendKey(nil, 0)} },
			check:  func(_ int, reply []byte) error { return need(field(reply, rangeKvs) != nil, "the key is gone") },
		}, 1, 1, began.Add(connLifetime)); err == nil || m.Exited() {
			harness.Check(t, err)
			break
		}
		time.Sleep(2 * time.Millisecond)
	}
	return span(time.Since(began))
}

func largeStore(t trial) {
	const keys, valueSize = 500_000, 1024
	m := t.Members[0]
	fill(t, m, keys, valueSize)
	t.record("Listing 500,000 keys of 1 KiB in pages of 500", span(t.list(keys, valueSize, true).elapsed))
	t.record("Resident memory after that list", memory(m, "VmRSS"))
	t.record("Anonymous memory after that list", memory(m, "RssAnon"))
	t.record("The same list through RangeStream", span(t.list(keys, valueSize, false).elapsed))

	var longest time.Duration
	var failure error
	stop := harness.Repeat(t, time.Millisecond, func(context.Context) {
		began := time.Now()
		_, err := m.Range(context.Background(), &pb.RangeRequest{Key: appendKey(nil, 0)})
		longest, failure = max(longest, time.Since(began)), cmp.Or(failure, err)
	})
	_, err := m.Defragment(context.Background(), &pb.DefragmentRequest{})
	stop()
	harness.Check(t, cmp.Or(err, failure))
	t.record("Longest get during a defragment of that store", span(longest))
	t.record("Restart of that store after kill -9", t.restart())
}

func idle(t trial) {
	time.Sleep(2 * time.Second)
	t.record("Resident memory, idle", memory(t.Members[0], "VmRSS"))
}

// failover writes through a follower, and gives up quickly on each attempt, so
// that no server is charged for a request that it holds until its own timeout.
func failover(t trial) {
	leader := t.Leader()
	follower := t.Others(leader)[0]
	follower.MustPut("k", "before")
	began := time.Now()
	leader.Kill()
	for err := context.DeadlineExceeded; err != nil; {
		if time.Since(began) > harness.Timeout {
			t.Fatalf("no write since the leader was killed: %v", err)
		}
		ctx, cancel := context.WithTimeout(context.Background(), 20*time.Millisecond)
		_, err = follower.Put(ctx, &pb.PutRequest{Key: []byte("k")})
		cancel()
	}
	t.record("Gap in writes when the leader is killed", span(time.Since(began)))
}

func growth(keys int) func(trial) {
	return func(t trial) {
		at := func(row string) string { return fmt.Sprintf("%s, at %s keys", row, grouped(float64(keys))) }
		m := t.Members[0]
		fill(t, m, keys, valueSize)
		t.record(at("Restart after kill -9"), t.restart())
		t.record(at("Resident memory after it"), memory(m, "VmRSS"))
		t.record(at("A page of 500, median"), t.list(100*pageKeys, valueSize, true).median())
		t.record(at("Get"), t.run(load{connections: connections, inFlight: inFlight, call: gets(keys, valueSize)}).rate())
		t.record(at("Put"), t.write(load{connections: connections, inFlight: inFlight, call: puts(keys, valueSize)}).rate())
	}
}

func hugeStore(t trial) {
	const keys, valueSize = 1_250_000, 8192
	m, began := t.Members[0], time.Now()
	fill(t, m, keys, valueSize)
	t.record("Loading 10 GB, in 1,250,000 keys", span(time.Since(began)))
	t.record("Get from it", t.run(load{connections: connections, inFlight: inFlight, call: gets(keys, valueSize)}).rate())

	fill(t, m, keys/10, valueSize)
	began = time.Now()
	ctx, cancel := context.WithTimeout(context.Background(), connLifetime)
	defer cancel()
	_, err := m.Compact(ctx, &pb.CompactionRequest{Revision: m.MustStatus().Header.Revision, Physical: true})
	harness.Check(t, err)
	t.record("Compacting it, with a tenth overwritten", span(time.Since(began)))
	t.record("Peak memory until then", memory(m, "VmHWM"))
	t.record("Restart of it after kill -9", t.restart())
	t.record("Peak memory of that restart", memory(m, "VmHWM"))
}

func (o outcome) rate() reading { return rate(len(o.latencies), o.elapsed, o.cpu) }

func (o outcome) median() reading {
	r := span(o.quantile(0.5))
	r.cpuMicros = o.rate().cpuMicros
	return r
}

func (o outcome) quantile(q float64) time.Duration {
	slices.Sort(o.latencies)
	return o.latencies[int(q*float64(len(o.latencies)))]
}
