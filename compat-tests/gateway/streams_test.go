package gateway

import (
	"bufio"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/net/websocket"

	"chainfire/compat-tests/harness"
)

const (
	watchA   = `{"create_request":{"key":"YQ=="}}`
	watching = `{"result":{"header":1,"created":true}}`
	eventOfA = `{"result":{"header":2,"events":[{"kv":` + keyA + `}]}}`
)

// lines opens a stream, and returns a function that gives its next line.
func lines(t *testing.T, url string, body io.Reader, headers ...string) func() string {
	t.Helper()
	resp := open(t, http.MethodPost, url, body, headers...)
	if resp.StatusCode != http.StatusOK || !slices.Contains(resp.TransferEncoding, "chunked") {
		t.Fatalf("got %s with the encoding %q, want a chunked stream", resp.Status, resp.TransferEncoding)
	}
	reader := bufio.NewReader(resp.Body)
	return func() string {
		t.Helper()
		line, err := reader.ReadString('\n')
		harness.Check(t, err)
		return line
	}
}

func TestAWatchOutlivesItsRequestButNotItsClient(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1).Members[0]
		t.Run("watch", func(t *testing.T) {
			next := lines(t, m.ClientURL()+"/v3/watch", strings.NewReader(watchA+"\n"+`{"create_request":{"key":"Yg=="}}`))
			wantJSON(t, next(), watching)
			wantJSON(t, next(), `{"result":{"header":1,"watch_id":"1","created":true}}`)
			m.MustPut("a", "v")
			wantJSON(t, next(), eventOfA)
			_, err := m.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: []byte("a")})
			harness.Check(t, err)
			wantJSON(t, next(), `{"result":{"header":3,"events":[{"type":"DELETE","kv":{"key":"YQ==","mod_revision":"3"}}]}}`)
		})
		awaitMetrics(t, m, values{"etcd_debugging_mvcc_watcher_total": 0, "etcd_debugging_mvcc_watch_stream_total": 0})
	})
}

func TestKeepAliveEndsWithItsRequest(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		url := server.Start(t, 1).Members[0].ClientURL()
		post(t, url+"/v3/lease/grant", `{"ID":1,"TTL":600}`).has(200)
		first, second, _ := strings.Cut(post(t, url+"/v3/lease/keepalive", `{"ID":1}{"ID":2}`).has(200).text, "\n")
		wantJSON(t, first, `{"result":{"header":1,"ID":"1","TTL":"600"}}`)
		wantJSON(t, second, `{"result":{"header":1,"ID":"2"}}`)
	})
}

func TestObserve(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1).Members[0]
		m.MustPut("c/1", "v")
		next := lines(t, m.ClientURL()+"/v3/election/observe", strings.NewReader(`{"name":"Yw=="}`))
		wantJSON(t, next(), `{"result":{"header":2,"kv":{"key":"Yy8x","create_revision":"2","mod_revision":"2","version":"1","value":"dg=="}}}`)
		m.MustPut("c/1", "b")
		wantJSON(t, next(), `{"result":{"header":3,"kv":{"key":"Yy8x","create_revision":"2","mod_revision":"3","version":"2","value":"Yg=="}}}`)
	})
}

func TestAStreamEndsWithItsError(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		c := server.Start(t, 2, "--heartbeat-interval=50", "--election-timeout=500")
		const needsLeader = "Grpc-Metadata-Hasleader: true"
		url := c.Members[0].ClientURL() + "/v3/watch"
		want := `{"error":{"code":14,"message":"etcdserver: no leader"}}`
		if server.IsChainfire(t) {
			want = `{"error":{"code":14,"message":"etcdserver: no leader","grpc_code":14,"http_code":503,"http_status":"Service Unavailable"}}`
		}
		next := lines(t, url, strings.NewReader(watchA), needsLeader)
		wantJSON(t, next(), watching)
		c.Members[1].Kill()
		wantJSON(t, next(), want)
		wantJSON(t, post(t, url, watchA, needsLeader).has(503).text, want)
	})
}

// etcd sends nothing until the request's body has ended.
func TestRequestsMayFollowAnswers(t *testing.T) {
	onlyChainfire(t)
	m := harness.Start(t, 1).Members[0]
	body, requests := io.Pipe()
	defer requests.Close()
	send := func(text string) { _, _ = io.WriteString(requests, text) }
	next := lines(t, m.ClientURL()+"/v3/watch", io.MultiReader(strings.NewReader(watchA), body))
	wantJSON(t, next(), watching)
	send(`{"cancel_request":{}}`)
	wantJSON(t, next(), `{"result":{"header":1,"canceled":true}}`)
	send(`nonsense`)
	if line := next(); !strings.Contains(line, `"code":3`) || !strings.Contains(line, "invalid JSON") {
		t.Errorf("got %s, want a complaint", line)
	}
}

type socket struct {
	*websocket.Conn
	t *testing.T
}

// dial opens a WebSocket and sends the first request.
func dial(t *testing.T, m *harness.Member, path, request string, protocols ...string) socket {
	t.Helper()
	config, err := websocket.NewConfig("ws://"+m.ClientAddr+path, m.ClientURL())
	harness.Check(t, err)
	config.Protocol = protocols
	conn, err := config.DialContext(t.Context())
	harness.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	harness.Check(t, conn.SetDeadline(time.Now().Add(harness.Timeout)))
	harness.Check(t, websocket.Message.Send(conn, request))
	return socket{conn, t}
}

func (s socket) next() (message string) {
	s.t.Helper()
	harness.Check(s.t, websocket.Message.Receive(s.Conn, &message))
	return message
}

func TestWebSocket(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1).Members[0]
		watch := dial(t, m, "/v3/watch", watchA)
		wantJSON(t, watch.next(), watching)
		m.MustPut("a", "v")
		wantJSON(t, watch.next(), eventOfA)
		harness.Check(t, websocket.Message.Send(watch.Conn, `{"progress_request":{}}`))
		wantJSON(t, watch.next(), `{"result":{"header":2,"watch_id":"-1"}}`)
		watch.Close()
		awaitMetrics(t, m, values{"etcd_debugging_mvcc_watcher_total": 0})
	})
}

// etcd waits for the end of a unary request's body, which a WebSocket cannot signal.
func TestUnaryCallOverWebSocket(t *testing.T) {
	onlyChainfire(t)
	put := dial(t, harness.Start(t, 1).Members[0], "/v3/kv/put", `{"key":"YQ=="}`)
	wantJSON(t, put.next(), `{"header":2}`)
	if _, err := put.Read(make([]byte, 1)); err != io.EOF {
		t.Errorf("got %v, want the socket closed", err)
	}
}

func TestWebSocketTakesATokenAsSubprotocol(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1, "--bcrypt-cost=4").Members[0]
		const root = `{"name":"root","password":"secret","user":"root","role":"root"}`
		for _, path := range []string{"user/add", "user/grant", "enable"} {
			post(t, m.ClientURL()+"/v3/auth/"+path, root).has(200)
		}
		login, err := pb.NewAuthClient(m.Conn).Authenticate(t.Context(), &pb.AuthenticateRequest{Name: "root", Password: "secret"})
		harness.Check(t, err)

		wantJSON(t, dial(t, m, "/v3/watch", watchA, "Bearer", login.Token).next(), watching)
		if got := dial(t, m, "/v3/watch", watchA).next(); !strings.Contains(got, "user name is empty") {
			t.Errorf("without a token, got %s", got)
		}
	})
}
