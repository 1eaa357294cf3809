package overload

import (
	"bytes"
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"chainfire/compat-tests/harness"
)

var storeMiB = flag.Int("store-mib", 16, "the size of the store that 100 clients list at once")

func budget(mebibytes int) string {
	return fmt.Sprint("--max-response-bytes-in-flight=", mebibytes*mib)
}

func framed(request proto.Message) []byte {
	body, _ := proto.MarshalOptions{}.MarshalAppend(binary.BigEndian.AppendUint32([]byte{0}, uint32(proto.Size(request))), request)
	return body
}

// list makes a unary Range on a connection of its own, and returns its answer's length. It keeps
// none of it, which a gRPC library would.
func list(ctx context.Context, m *harness.Member, request *pb.RangeRequest) (int64, error) {
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, m.ClientURL()+pb.KV_Range_FullMethodName, bytes.NewReader(framed(request)))
	if err != nil {
		return 0, err
	}
	post.Header.Set("Content-Type", "application/grpc")
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	defer transport.CloseIdleConnections()
	resp, err := transport.RoundTrip(post)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	length, err := io.Copy(io.Discard, resp.Body)
	if err == nil && resp.Trailer.Get("Grpc-Status") != "0" {
		err = fmt.Errorf("the call ended with %v %v", resp.Header, resp.Trailer)
	}
	return length, err
}

func TestAHundredListsAtOnce(t *testing.T) {
	// With the default of 512 MiB, the small store would hardly notice a budget.
	limit := min(512, 2**storeMiB)
	m := start(t, 1, budget(limit)).Members[0]
	const valueBytes = 8 << 10
	putEach(t, m, *storeMiB*mib/valueBytes, valueBytes)

	endure(t, m, limit+192, func() {
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Minute)
		defer cancel()
		var lists errgroup.Group
		for range 100 {
			lists.Go(func() error {
				length, err := list(ctx, m, harness.Prefix("k/"))
				if err == nil && length < int64(*storeMiB)*mib {
					return fmt.Errorf("a list has only %d bytes", length)
				}
				return err
			})
		}
		harness.Check(t, lists.Wait())
	})
	awaitMetric(t, m, inFlight, isZero)
}

func TestWatchersThatNeverRead(t *testing.T) {
	m := start(t, 1, budget(32)).Members[0]
	const keys, valueBytes = 100, 256 << 10
	reader, err := watch(t.Context(), m.Client, 0)
	harness.Check(t, err)
	neverRead := func(from int64) {
		for range 5 {
			c := narrow(t, m)
			for range 100 {
				// The member may close the connection before all of its streams are open.
				if err := harness.ErrorOf(watch(t.Context(), c, from)); !harness.IsUnavailable(err) {
					harness.Check(t, err)
				}
			}
		}
	}
	var reading errgroup.Group
	reading.Go(func() error {
		for next := int64(2); next < 2+keys; {
			resp, err := reader.Recv()
			if err != nil {
				return err
			}
			for _, event := range resp.Events {
				if event.Kv.ModRevision != next || len(event.Kv.Value) != valueBytes {
					return fmt.Errorf("the reader got revision %d with %d bytes, want %d", event.Kv.ModRevision, len(event.Kv.Value), next)
				}
				next++
			}
		}
		return nil
	})
	endure(t, m, 320, func() {
		neverRead(0)
		putEach(t, m, keys, valueBytes)
		neverRead(1)
		harness.Check(t, reading.Wait())
		awaitMetric(t, m, "etcd_debugging_mvcc_watch_stream_total", func(streams float64) bool { return streams <= 101 })
	})
	m.AwaitOutput("closed connections that left answers unread")
}

// unread begins a unary call, and returns once the member has answered it.
func unread(t *testing.T, m *harness.Member, method string, request proto.Message) grpc.ClientStream {
	t.Helper()
	stream, err := narrow(t, m).Conn.NewStream(t.Context(), &grpc.StreamDesc{}, method)
	harness.Check(t, err)
	harness.Check(t, stream.SendMsg(request))
	harness.Check(t, harness.ErrorOf(stream.Header()))
	return stream
}

func rangeOp(request *pb.RangeRequest) *pb.RequestOp {
	return &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: request}}
}

// A Txn's ranges are never sent in pages, so they give the answer to compare with.
func TestALongRangeEqualsAWholeOne(t *testing.T) {
	t.Parallel()
	m := start(t, 1).Members[0]
	putEach(t, m, 2500, 3000)
	putEach(t, m, 5, 1400<<10)
	for _, request := range []*pb.RangeRequest{
		{}, {Limit: 5}, {Limit: 1005}, {Limit: 2500}, {Revision: 2000}, {MinModRevision: 700, Limit: 1200},
		{MaxModRevision: 2400}, {SortOrder: pb.RangeRequest_ASCEND}, {SortOrder: pb.RangeRequest_DESCEND},
	} {
		request.Key, request.RangeEnd = []byte("k/"), []byte("k0")
		txn, err := m.Txn(t.Context(), &pb.TxnRequest{Success: []*pb.RequestOp{rangeOp(request)}})
		harness.Check(t, err)
		got, want := m.MustRange(request), txn.Responses[0].GetResponseRange()
		if want.Header = txn.Header; !proto.Equal(got, want) || proto.Size(want) < 4*mib {
			t.Errorf("{%v} gives %d keys in %d bytes, want %d in %d", request, len(got.Kvs), proto.Size(got), len(want.Kvs), proto.Size(want))
		}
	}

	want := m.MustRange(harness.Prefix("k/"))
	slow, got := unread(t, m, pb.KV_Range_FullMethodName, harness.Prefix("k/")), &pb.RangeResponse{}
	deleted, err := m.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: []byte("k/"), RangeEnd: []byte("k0"), PrevKv: true})
	harness.Check(t, err)
	harness.Check(t, harness.ErrorOf(m.Compact(t.Context(), &pb.CompactionRequest{Revision: m.MustPut("later", ""), Physical: true})))
	harness.Check(t, harness.ErrorOf(m.Defragment(t.Context(), &pb.DefragmentRequest{})))
	harness.Check(t, slow.RecvMsg(got))
	if !proto.Equal(got, want) || !proto.Equal(&pb.RangeResponse{Kvs: deleted.PrevKvs}, &pb.RangeResponse{Kvs: want.Kvs}) {
		t.Errorf("a list overtaken by a compaction has %d keys, and the deletion %d, want %d", len(got.Kvs), len(deleted.PrevKvs), len(want.Kvs))
	}
}

func TestUnreadAnswersGiveWay(t *testing.T) {
	t.Parallel()
	all := &pb.TxnRequest{Success: []*pb.RequestOp{rangeOp(harness.Prefix("k/"))}}
	write := &pb.TxnRequest{Success: append(all.Success, harness.PutOp(&pb.PutRequest{Key: []byte("other")}))}
	for name, hold := range map[string]func(*testing.T, *harness.Member){
		"Range": func(t *testing.T, m *harness.Member) { unread(t, m, pb.KV_Range_FullMethodName, harness.Prefix("k/")) },
		"RangeStream": func(t *testing.T, m *harness.Member) {
			unread(t, m, pb.KV_RangeStream_FullMethodName, harness.Prefix("k/"))
		},
		"reading Txn": func(t *testing.T, m *harness.Member) { unread(t, m, pb.KV_Txn_FullMethodName, all) },
		"writing Txn": func(t *testing.T, m *harness.Member) { unread(t, m, pb.KV_Txn_FullMethodName, write) },
		"a lease's keys": func(t *testing.T, m *harness.Member) {
			lease, err := m.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{TTL: 3600})
			harness.Check(t, err)
			for _, letter := range []string{"a", "b"} {
				harness.Check(t, harness.ErrorOf(m.Put(t.Context(), &pb.PutRequest{Key: []byte(strings.Repeat(letter, mib)), Lease: lease.ID})))
			}
			unread(t, m, pb.Lease_LeaseTimeToLive_FullMethodName, &pb.LeaseTimeToLiveRequest{ID: lease.ID, Keys: true})
		},
		"JSON": func(t *testing.T, m *harness.Member) {
			const body = `{"key":"ay8=","range_end":"azA="}`
			conn := connect(t, m.ClientAddr, fmt.Sprintf("POST /v3/kv/range HTTP/1.1\r\nHost: member\r\nContent-Length: %d\r\n\r\n%s", len(body), body))
			harness.Check(t, harness.ErrorOf(conn.Read(make([]byte, 1))))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// So small that large answers go one at a time.
			m := start(t, 1, budget(1)).Members[0]
			putEach(t, m, 12, mib)
			hold(t, m)
			awaitMetric(t, m, inFlight, func(bytes float64) bool { return bytes > mib })
			m.MustRange(&pb.RangeRequest{Key: []byte("k/"), RangeEnd: []byte("k0"), KeysOnly: true})
			if strings.Contains(m.Output(), "left answers unread") {
				t.Fatal("a connection was closed while nobody needed its room")
			}
			m.MustRange(&pb.RangeRequest{Key: []byte("k/0000000")})
			m.AwaitOutput("closed connections that left answers unread")
			awaitMetric(t, m, inFlight, isZero)
		})
	}
}

func TestAWatcherThatTakesNotOneByteHoldsNoRoom(t *testing.T) {
	t.Parallel()
	m := start(t, 1, budget(1)).Members[0]
	putEach(t, m, 4, mib)
	var head bytes.Buffer
	fields := hpack.NewEncoder(&head)
	for _, field := range [][2]string{{":method", "POST"}, {":scheme", "http"}, {":path", pb.Watch_Watch_FullMethodName}, {"content-type", "application/grpc"}} {
		harness.Check(t, fields.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]}))
	}
	frames := http2.NewFramer(connect(t, m.ClientAddr, http2.ClientPreface), nil)
	harness.Check(t, frames.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 0}))
	harness.Check(t, frames.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: head.Bytes(), EndHeaders: true}))
	harness.Check(t, frames.WriteData(1, false, framed(harness.CreateWatch(&pb.WatchCreateRequest{Key: []byte("k/0000000"), StartRevision: 1}))))

	awaitMetric(t, m, "chainfire_watch_active", func(watchers float64) bool { return watchers == 1 })
	m.MustRange(&pb.RangeRequest{Key: []byte("k/0000000")})
}

func TestAWriteWithoutRoomForItsAnswerIsNotApplied(t *testing.T) {
	t.Parallel()
	m := start(t, 1, budget(1)).Members[0]
	putEach(t, m, 2, mib)
	// This connection is busy enough to keep its room for a minute.
	busy := narrow(t, m)
	m.MustPut("small", strings.Repeat("v", 60<<10))
	harness.Repeat(t, 20*time.Millisecond, func(ctx context.Context) { _, _ = busy.Range(ctx, &pb.RangeRequest{Key: []byte("small")}) })
	harness.Check(t, harness.ErrorOf(busy.RangeStream(t.Context(), harness.Prefix("k/"))))
	awaitMetric(t, m, inFlight, func(bytes float64) bool { return bytes > mib })

	_, err := m.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: []byte("k/0000000"), PrevKv: true})
	harness.WantError(t, err, overLimit("bytes of answers in flight", "max-response-bytes-in-flight", mib))
	if revision := m.MustStatus().Header.Revision; revision != 4 {
		t.Errorf("the store is at revision %d, want 4", revision)
	}
}
