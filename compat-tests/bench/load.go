package main

// Loads of unary calls, and of watchers.

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"

	"chainfire/compat-tests/harness"
)

// maxRequests bounds a run, and keeps it under the default quota.
const maxRequests = 2_000_000

// call is a gRPC method, a supply of requests for it, and a check of its
// replies. Each slot has one call open at a time.
type call struct {
	method string
	next   func(slot int) proto.Message
	check  func(slot int, reply []byte) error
}

// load is a number of connections, each with a number of calls in flight.
type load struct {
	connections, inFlight int
	call                  func(connection int) call
	// It ends after this many calls, or after -duration if that is 0.
	calls int
}

// outcome is how each call of a load went.
type outcome struct {
	latencies []time.Duration
	elapsed   time.Duration
	cpu       time.Duration
}

// run spreads the connections over the servers. Any failed call ends the benchmark.
func (l load) run(t harness.T, servers []server) outcome {
	limit, length := l.calls, connLifetime
	if limit == 0 {
		limit, length = maxRequests, *duration
	}
	latencies, errs := make([][]time.Duration, l.connections), make([]error, l.connections)
	var clients sync.WaitGroup
	cpuBefore, began := cpuTime(servers), time.Now()
	for i := range l.connections {
		clients.Go(func() {
			latencies[i], errs[i] = drive(servers[i%len(servers)].addr, l.call(i), l.inFlight, limit/l.connections, began.Add(length))
		})
	}
	clients.Wait()
	elapsed := time.Since(began)
	harness.Check(t, errors.Join(errs...))
	return outcome{slices.Concat(latencies...), elapsed, cpuTime(servers) - cpuBefore}
}

func drive(addr string, call call, inFlight, limit int, deadline time.Time) (latencies []time.Duration, err error) {
	c, err := dial(addr, call.method)
	if err != nil {
		return nil, err
	}
	defer c.Close()
	idle := make([]*stream, inFlight)
	for slot := range idle {
		idle[slot] = &stream{slot: slot}
	}
	c.onMessage = func(s *stream, reply []byte) error { return call.check(s.slot, reply) }
	c.onEnd = func(s *stream) error {
		latencies, idle = append(latencies, time.Since(s.began)), append(idle, s)
		return nil
	}

	for now := time.Now(); err == nil; {
		canBegin := len(idle) > 0 && c.canSend()
		if canBegin {
			now = time.Now()
		}
		wanted := now.Before(deadline) && len(latencies)+len(c.open) < limit
		switch {
		case wanted && canBegin:
			s := idle[len(idle)-1]
			idle = idle[:len(idle)-1]
			err = errors.Join(c.begin(s, now), c.send(s, call.next(s.slot), true))
		case wanted || len(c.open) > 0:
			err = c.receive()
		default:
			return latencies, nil
		}
	}
	return nil, fmt.Errorf("%s on %s: %w", call.method, addr, err)
}

// watch creates watchers on one stream. The function that it returns waits
// until each has had every revision after the first one, once and in order, up
// to the last.
func watch(t harness.T, addr string, request *pb.WatchCreateRequest, watchers int, last int64) (wait func()) {
	c, err := dial(addr, pb.Watch_Watch_FullMethodName)
	harness.Check(t, err)
	seen, finished := map[uint64]int64{}, 0
	c.onMessage = func(_ *stream, reply []byte) error {
		id, revision := number(reply, watchID), int64(0)
		if number(reply, watchCreated) == 1 {
			seen[id] = headerRevision(reply)
			return nil
		}
		revision = seen[id]
		for event := range fields(reply, watchEvents) {
			if revision++; int64(number(field(event, eventKv), kvModRevision)) != revision {
				return fmt.Errorf("watcher %d missed revision %d", id, revision)
			}
		}
		if seen[id] = revision; revision == last {
			finished++
		}
		return nil
	}
	c.onEnd = func(*stream) error { return errors.New("the server ended a watch stream") }

	s := &stream{}
	err = c.begin(s, time.Now())
	for range watchers {
		err = errors.Join(err, c.send(s, harness.CreateWatch(request), false))
	}
	for err == nil && len(seen) < watchers {
		err = c.receive()
	}
	harness.Check(t, err)

	var reader sync.WaitGroup
	reader.Go(func() {
		defer c.Close()
		for err == nil && finished < watchers {
			err = c.receive()
		}
	})
	return func() {
		reader.Wait()
		harness.Check(t, err)
	}
}
