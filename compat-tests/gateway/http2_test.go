package gateway

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"chainfire/compat-tests/harness"
)

// rawConn makes gRPC calls with headers that a library would not send.
type rawConn struct {
	*http2.Framer
	t        *testing.T
	block    bytes.Buffer
	encoder  *hpack.Encoder
	streamID uint32
}

func dialRaw(t *testing.T, addr string) *rawConn {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	harness.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	harness.Check(t, conn.SetDeadline(time.Now().Add(harness.Timeout)))
	_, err = io.WriteString(conn, http2.ClientPreface)
	harness.Check(t, err)
	c := &rawConn{Framer: http2.NewFramer(conn, conn), t: t, streamID: 1}
	c.encoder, c.ReadMetaHeaders = hpack.NewEncoder(&c.block), hpack.NewDecoder(4096, nil)
	harness.Check(t, c.WriteSettings())
	return c
}

// begin sends the headers of a call. The extra ones are given as "name: value".
func (c *rawConn) begin(method, authority string, extra ...string) {
	c.t.Helper()
	c.streamID += 2
	c.block.Reset()
	for _, field := range append([]string{":method: POST", ":scheme: http", ":path: /etcdserverpb." + method, ":authority: " + authority, "content-type: application/grpc"}, extra...) {
		name, value, _ := strings.Cut(field, ": ")
		harness.Check(c.t, c.encoder.WriteField(hpack.HeaderField{Name: name, Value: value}))
	}
	harness.Check(c.t, c.WriteHeaders(http2.HeadersFrameParam{StreamID: c.streamID, BlockFragment: c.block.Bytes(), EndHeaders: true}))
}

// send sends a short message, and ends the request.
func (c *rawConn) send(message proto.Message) {
	c.t.Helper()
	encoded, err := proto.Marshal(message)
	harness.Check(c.t, err)
	harness.Check(c.t, c.WriteData(c.streamID, true, append([]byte{0, 0, 0, 0, byte(len(encoded))}, encoded...)))
}

// outcome waits for the end of the latest call, and returns its gRPC status or the code of its reset.
func (c *rawConn) outcome() string {
	c.t.Helper()
	for {
		frame, err := c.ReadFrame()
		harness.Check(c.t, err)
		if frame.Header().StreamID != c.streamID {
			continue
		}
		switch frame := frame.(type) {
		case *http2.RSTStreamFrame:
			return frame.ErrCode.String()
		case *http2.MetaHeadersFrame:
			for _, field := range frame.Fields {
				if field.Name == "grpc-status" {
					return field.Value
				}
			}
		}
	}
}

func (c *rawConn) put(key, authority string, extra ...string) string {
	c.t.Helper()
	c.begin("KV/Put", authority, extra...)
	c.send(&pb.PutRequest{Key: []byte(key)})
	return c.outcome()
}

func TestAnyAuthorityIsServed(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1).Members[0]
		for _, authority := range []string{
			"#initially=[127.0.0.1:2379;127.0.0.1:22379]", "a:1,b:2", "/run/etcd.sock", "dir%2Fetcd.sock",
			"", "[2001", "a b", "é", "user@", strings.Repeat("10.0.0.1:2379,", 100),
		} {
			conn := dialRaw(t, m.ClientAddr)
			// Each call adds to the dynamic table, so that the authority is evicted and sent again.
			for call := range 40 {
				if got := conn.put("k", authority, fmt.Sprintf("filler: %0*d", 150+call, call)); got != "0" {
					t.Fatalf("call %d with the authority %q ended with %s", call, authority, got)
				}
			}
		}
	})
}

func TestARepairedAuthorityIsOnNoWhitelist(t *testing.T) {
	onlyChainfire(t)
	m := harness.Start(t, 1, "--host-whitelist=a").Members[0]
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	client := http.Client{Transport: &http.Transport{Protocols: protocols}}
	for host, want := range map[string]int{"a:1": 200, "a:1,b:2": 421} {
		request, err := http.NewRequestWithContext(t.Context(), "GET", m.ClientURL()+"/version", nil)
		harness.Check(t, err)
		request.Host, request.Close = host, true
		resp, err := client.Do(request)
		harness.Check(t, err)
		resp.Body.Close()
		if resp.StatusCode != want {
			t.Errorf("%s got %d, want %d", host, resp.StatusCode, want)
		}
	}
}

func TestLargeMetadata(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1).Members[0]
		for _, authority := range []string{"localhost", "a:1,b:2"} {
			ctx := metadata.AppendToOutgoingContext(t.Context(), "large", strings.Repeat("x", 900_000))
			_, err := harness.Dial(t, m.ClientAddr, grpc.WithAuthority(authority)).Put(ctx, &pb.PutRequest{Key: []byte("k")})
			harness.Check(t, err)
		}
	})
}

func TestRejectedRequestsAreCountedAndLoggedOnce(t *testing.T) {
	onlyChainfire(t)
	m := harness.Start(t, 1).Members[0]
	conn := dialRaw(t, m.ClientAddr)
	const repeats = 20
	for range repeats {
		if got := conn.put("k", "localhost", "connection: close"); got != "PROTOCOL_ERROR" {
			t.Fatalf("a malformed request ended with %s", got)
		}
		if got := exchange(t, m.ClientAddr, "GET /version HTTP/1.1\r\nNo colon\r\n\r\n", false); !strings.HasPrefix(got, "HTTP/1.1 400") {
			t.Fatalf("a malformed request got %q", got)
		}
	}
	// A frame that ends the connection.
	harness.Check(t, conn.WriteRawFrame(http2.FramePing, 0, 0, nil))
	exchange(t, m.PeerAddr, "\x16\x03\x01", false)

	for labels, want := range map[string]float64{`"client",protocol="http2"`: repeats + 1, `"client",protocol="http1"`: repeats, `"peer",protocol="tls"`: 1} {
		harness.Eventually(t, labels, func() error {
			if got := harness.Scrape(t, m.ClientURL())["chainfire_rejected_total{endpoint="+labels+"}"]; got != want {
				return fmt.Errorf("it is %v, want %v", got, want)
			}
			return nil
		})
	}
	m.AwaitOutput("rejected connection on peer endpoint.*a handshake came to a URL without TLS")
	// The log's period may have turned once meanwhile.
	for _, cause := range []string{"http2: the request is malformed", "http: invalid HTTP header"} {
		if lines := strings.Count(m.Output(), cause); lines < 1 || lines > 2 {
			t.Errorf("%q is logged %d times", cause, lines)
		}
	}
}
