package overload

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"chainfire/compat-tests/harness"
)

func TestWatchers(t *testing.T) {
	t.Parallel()
	m := start(t, 1, "--max-watchers=2").Members[0]
	harness.Check(t, harness.ErrorOf(watch(t.Context(), m.Client, 0)))
	stream, err := watch(t.Context(), m.Client, 0)
	harness.Check(t, err)
	ask := func(request *pb.WatchRequest) *pb.WatchResponse {
		harness.Check(t, stream.Send(request))
		resp, err := stream.Recv()
		harness.Check(t, err)
		return resp
	}
	create := harness.CreateWatch(&pb.WatchCreateRequest{Key: []byte("k")})
	if resp, want := ask(create), overLimit("watchers", "max-watchers", 2); !resp.Canceled || resp.CancelReason != want.Error() {
		t.Fatalf("got %v, want it canceled with %q", resp, want)
	}
	ask(harness.CancelWatch(0))
	if resp := ask(create); resp.Canceled {
		t.Fatalf("after a cancellation, got %v", resp)
	}
}

func TestOpenCallsOfOneMethod(t *testing.T) {
	t.Parallel()
	m := start(t, 1, "--max-open-calls=3").Members[0]
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	for range 3 {
		harness.Check(t, harness.ErrorOf(watch(ctx, harness.Dial(t, m.ClientAddr), 0)))
	}
	harness.WantError(t, harness.ErrorOf(watch(ctx, m.Client, 0)), overLimit("open calls of /etcdserverpb.Watch/Watch", "max-open-calls", 3))
	harness.Check(t, harness.ErrorOf(m.KeepAliveOnce(ctx, 1)))
	for range 10 {
		m.MustPut("other", "methods go on")
	}
	cancel()
	harness.Eventually(t, "room for a stream", func() error { return harness.ErrorOf(watch(t.Context(), m.Client, 0)) })
}

// connect opens a connection and sends text.
func connect(t *testing.T, addr, text string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	harness.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	harness.Check(t, conn.SetDeadline(time.Now().Add(harness.Timeout)))
	_, _ = io.WriteString(conn, text) // A read reports that it was closed.
	return conn
}

const getVersion = "GET /version HTTP/1.1\r\nHost: member\r\n\r\n"

// answered reads a response, and fails unless it has the status and contains part.
func answered(conn net.Conn, status int, part string) error {
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return err
	}
	body, err := io.ReadAll(resp.Body)
	if resp.StatusCode != status || !strings.Contains(string(body), part) {
		return fmt.Errorf("got %s %q, want %d with %q", resp.Status, body, status, part)
	}
	return err
}

func wantClosed(t *testing.T, conn net.Conn) {
	t.Helper()
	if n, err := conn.Read(make([]byte, 1)); n > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("read %d bytes and %v, want the connection closed", n, err)
	}
}

func TestUnfinishedHTTPRequests(t *testing.T) {
	t.Parallel()
	m := start(t, 1, "--max-open-calls=2").Members[0]
	var unfinished net.Conn
	for range 2 {
		unfinished = connect(t, m.ClientAddr, "POST /v3/auth/status HTTP/1.1\r\nHost: member\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n")
		harness.Check(t, answered(unfinished, 100, ""))
	}
	harness.Check(t, answered(connect(t, m.ClientAddr, getVersion), 429, "too many HTTP requests: --max-open-calls is 2"))
	harness.Check(t, harness.ErrorOf(io.WriteString(unfinished, "{}")))
	harness.Check(t, answered(unfinished, 200, "authRevision"))
	harness.Check(t, answered(connect(t, m.ClientAddr, getVersion), 200, ""))
}

func TestConnections(t *testing.T) {
	t.Parallel()
	probes := harness.ReserveAddr(t)
	// The harness has one, and the WebSocket another.
	m := start(t, 1, "--max-client-connections=3", "--listen-metrics-urls=http://"+probes).Members[0]
	socket := connect(t, m.ClientAddr, "GET /v3/watch HTTP/1.1\r\nHost: member\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"+
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n")
	harness.Check(t, answered(socket, 101, ""))
	harness.Check(t, answered(connect(t, m.ClientAddr, getVersion), 200, ""))

	wantClosed(t, connect(t, m.ClientAddr, getVersion))
	m.AwaitOutput(`too many connections.*"limit":3,"set-by":"--max-client-connections"`)
	m.MustPut("open connections", "go on")
	harness.Scrape(t, "http://"+probes)
	socket.Close()
	harness.Eventually(t, "room for a connection", func() error { return answered(connect(t, m.ClientAddr, getVersion), 200, "") })
}

// Not parallel: a process forked while the script is being written would keep it from running.
func TestConnectionsLeaveDescriptorsForTheDisk(t *testing.T) {
	m := start(t, 1).Members[0]
	m.Stop()
	script := filepath.Join(t.TempDir(), "limited")
	harness.Check(t, os.WriteFile(script, fmt.Appendf(nil, "#!/bin/sh\nulimit -Sn 100; ulimit -Hn 400; exec %q \"$@\"\n", m.Binary), 0o700))
	m.Binary = harness.Binary(script)
	m.Start()
	m.MustPut("k", "v")

	for range 400 {
		connect(t, m.ClientAddr, getVersion)
		connect(t, m.PeerAddr, "")
	}
	m.AwaitOutput(`too many connections.*"limit":300,"set-by":"the limit on open files"`)
	m.AwaitOutput(`too many connections.*"limit":50,`)
	harness.Check(t, harness.ErrorOf(m.Defragment(t.Context(), &pb.DefragmentRequest{})))
}

func TestUnfinishedHandshakes(t *testing.T) {
	t.Parallel()
	secure := harness.ReserveAddr(t)
	m := start(t, 1, "--auto-tls", "--listen-client-http-urls=https://"+secure).Members[0]
	idle := connect(t, m.ClientAddr, getVersion)
	harness.Check(t, answered(idle, 404, ""))
	quiet := connect(t, m.ClientAddr, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")

	var unfinished []net.Conn
	for _, addr := range []string{m.ClientAddr, m.PeerAddr} {
		for _, text := range []string{"", "PRI * HT", "GET /version HTTP/1.1\r\nHost: member\r\n"} {
			unfinished = append(unfinished, connect(t, addr, text))
		}
	}
	unfinished = append(unfinished, connect(t, secure, ""), connect(t, secure, "\x16\x03\x01"))
	m.MustPut("others", "go on")
	for _, conn := range unfinished {
		wantClosed(t, conn)
	}

	// Both are older than the others, but had finished theirs.
	harness.Check(t, harness.ErrorOf(io.WriteString(idle, getVersion)))
	harness.Check(t, answered(idle, 404, ""))
	const settings, ping = "\x00\x00\x00\x04\x00\x00\x00\x00\x00", "\x00\x00\x08\x06\x00\x00\x00\x00\x00payload!"
	harness.Check(t, harness.ErrorOf(io.WriteString(quiet, settings+ping)))
	harness.Check(t, harness.ErrorOf(bufio.NewReader(quiet).ReadString('!')))
}

func TestPendingProposals(t *testing.T) {
	t.Parallel()
	// The long election timeout keeps the proposals waiting.
	c := start(t, 2, "--election-timeout=10000", "--heartbeat-interval=500")
	m := c.Leader()
	follower := c.Others(m)[0]
	follower.Pause()

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	const puts = 200
	put, outcomes := &pb.PutRequest{Key: []byte("k"), Value: make([]byte, 1500<<10)}, make(chan error, puts)
	for range puts {
		go func() { outcomes <- harness.ErrorOf(m.Put(ctx, put)) }()
	}
	harness.WantError(t, <-outcomes, rpctypes.ErrGRPCRequestTooManyRequests)
	harness.Check(t, harness.ErrorOf(m.Range(ctx, &pb.RangeRequest{Key: put.Key, Serializable: true})))
}

func TestTxnDepth(t *testing.T) {
	t.Parallel()
	m := start(t, 1).Members[0]
	op := harness.PutOp(&pb.PutRequest{Key: []byte("k")})
	for depth := 1; depth <= 2000; depth++ {
		op = harness.TxnOp(&pb.TxnRequest{Success: []*pb.RequestOp{op}})
		if depth == 49 {
			harness.WantError(t, harness.ErrorOf(m.Txn(t.Context(), op.GetRequestTxn())), rpctypes.ErrGRPCTooManyOps)
		}
	}
	if err := harness.ErrorOf(m.Txn(t.Context(), op.GetRequestTxn())); !strings.Contains(fmt.Sprint(err), "recursion limit") {
		t.Errorf("got %.200v, want the decoder's refusal", err)
	}
	if revision := m.MustPut("k", "v"); revision != 2 {
		t.Errorf("the first write got revision %d", revision)
	}
}
