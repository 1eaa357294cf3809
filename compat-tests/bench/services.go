package main

// Chainfire's services, each beside the plain call that it is compared with. Their messages are encoded by hand.

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"chainfire/compat-tests/harness"
)

const (
	mount, rootInode = "bench", 1
	file, directory  = 0, 1
	// In each response that is read here, the field after the header.
	payload protowire.Number = 2
)

// encode numbers its fields from 1. Each is an int, a string or an encoded message.
func encode(fields ...any) (message []byte) {
	for i, value := range fields {
		switch number := protowire.Number(i + 1); value := value.(type) {
		case int:
			message = protowire.AppendVarint(protowire.AppendTag(message, number, protowire.VarintType), uint64(value))
		case string:
			message = protowire.AppendString(protowire.AppendTag(message, number, protowire.BytesType), value)
		case []byte:
			message = protowire.AppendBytes(protowire.AppendTag(message, number, protowire.BytesType), value)
		}
	}
	return message
}

// own calls one of Chainfire's methods. The connections share out the numbers from 0 on.
func own(method string, shape load, request func(n int) []byte, check func(n int, reply []byte) bool) load {
	shape.call = func(connection int) call {
		message, asked, next := &emptypb.Empty{}, map[int]int{}, connection
		return call{
			method: "/chainfire.v1." + method,
			next: func(slot int) proto.Message {
				asked[slot], next = next, next+shape.connections
				message.ProtoReflect().SetUnknown(request(asked[slot]))
				return message
			},
			check: func(slot int, reply []byte) error {
				return need(check == nil || check(asked[slot], reply), method+" has the wrong answer")
			},
		}
	}
	return shape
}

func oneByOne(calls int) load { return load{connections: 1, inFlight: 1, calls: calls} }
func together(calls int) load { return load{connections: 4, inFlight: 128, calls: calls} }

var flatOut = load{connections: connections, inFlight: inFlight}

func (t trial) createOne(parent int, name string, kind int) (id int) {
	t.run(own("FsMeta/Create", oneByOne(1), func(int) []byte { return encode(mount, encode(parent, name), kind) },
		func(_ int, reply []byte) bool { id = int(number(field(reply, payload), 1)); return id > rootInode }))
	return id
}

func (t trial) registerMount() {
	t.run(own("FsMeta/RegisterMount", oneByOne(1), func(int) []byte { return encode(mount) }, nil))
}

func (t trial) createFiles(parent, count int) outcome {
	return t.run(own("FsMeta/Create", together(count), func(n int) []byte {
		return encode(mount, encode(parent, fmt.Sprintf("part-%06d", n)), file, 0o644, 4096)
	}, nil))
}

func readDirPlus(row string) func(trial) {
	return func(t trial) {
		const entries, tree = 1000, "/_chainfire/fs/data/" + mount + "/tree/"
		t.registerMount()
		t.createFiles(rootInode, entries)
		atOnce := t.run(own("FsMeta/ReadDirPlus", oneByOne(200), func(int) []byte { return encode(mount, rootInode) },
			func(_ int, reply []byte) bool {
				const inode = 4
				found := slices.Collect(fields(reply, payload))
				return len(found) == entries && field(found[entries-1], inode) != nil
			}))

		var times []time.Duration
		for range 5 {
			var ids []uint64
			list, gets := oneByOne(1), oneByOne(entries)
			list.call = ranges(func() *pb.RangeRequest { return harness.Prefix(tree + "e/") }, func(kv []byte) {
				ids = append(ids, number(field(kv, kvValue), 2))
			})
			gets.call = ranges(func() (get *pb.RangeRequest) {
				get, ids = &pb.RangeRequest{Key: fmt.Appendf(nil, "%si/%016x", tree, ids[0])}, ids[1:]
				return get
			}, func([]byte) {})
			times = append(times, t.run(list).latencies[0]+t.run(gets).elapsed)
		}
		t.compare(row, atOnce.median(), "A range, and a get for each", outcome{latencies: times}.median())
	}
}

func ranges(next func() *pb.RangeRequest, visit func(kv []byte)) func(int) call {
	return func(int) call {
		return call{
			method: pb.KV_Range_FullMethodName,
			next:   func(int) proto.Message { return next() },
			check: func(_ int, reply []byte) error {
				for kv := range fields(reply, rangeKvs) {
					visit(kv)
				}
				return need(field(reply, rangeKvs) != nil, "a range is empty")
			},
		}
	}
}

func renaming(t trial) {
	t.registerMount()
	away := t.createOne(rootInode, "away", directory)
	t.createOne(rootInode, "file", file)
	creates := t.createFiles(t.createOne(rootInode, "tree", directory), 100_000)
	toAndFro := func(name string) reading {
		return t.run(own("FsMeta/RenameSubtree", oneByOne(1000), func(n int) []byte {
			places := [][]byte{encode(rootInode, name), encode(away, name)}
			return encode(mount, places[n%2], places[1-n%2])
		}, nil)).median()
	}
	t.compare("Renaming a subtree of 100,000 entries", toAndFro("tree"), "Renaming one file", toAndFro("file"))
	t.compare("Creating those entries, in one directory", creates.rate(), "Put", t.write(putLoad).rate())
}

func timestamps(t trial) {
	const batch = 256
	o := t.run(own("Tso/GetTimestamp", flatOut, func(int) []byte { return encode(batch) },
		func(_ int, reply []byte) bool { return number(reply, payload) > 0 && number(reply, payload+1) == batch }))
	t.compare("Timestamps, in batches of 256", rate(batch*len(o.latencies), o.elapsed, o.cpu), "Put", t.write(putLoad).rate())
}

func routing(t trial) {
	const regions, store, valueSize = 100_000, 1 << 30, 64
	t.run(own("Regions/RegisterStore", oneByOne(1), func(int) []byte { return encode(encode(store, "store:7000")) }, nil))
	t.run(own("Regions/RegionHeartbeat", together(regions), func(n int) []byte {
		return encode(encode(store+1+n, appendKey(nil, n), appendKey(nil, n+1), encode(2, 1), store, store, 1))
	}, nil))
	keyOf := func(n int) []byte { return appendKey(nil, n*7919%regions) }
	lookups := t.run(own("Regions/GetRegion", flatOut, func(n int) []byte { return encode(0, keyOf(n)) },
		func(n int, reply []byte) bool {
			return bytes.Equal(field(field(field(reply, payload), 1), 2), keyOf(n))
		}))
	fill(t, t.Leader(), regions, valueSize)
	plain := t.run(load{connections: connections, inFlight: inFlight, call: gets(regions, valueSize)})
	t.compare("Route lookup among 100,000 regions", lookups.rate(), "Get among 100,000 keys", plain.rate())
}
