package gateway

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

func dialAndWrite(t *testing.T, addr, request string) *net.TCPConn {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	harness.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	harness.Check(t, conn.SetDeadline(time.Now().Add(harness.Timeout)))
	_, err = io.WriteString(conn, request)
	harness.Check(t, err)
	return conn.(*net.TCPConn)
}

// exchange sends bytes, and returns all that comes back until the server closes the connection.
func exchange(t *testing.T, addr, request string, halfClose bool) string {
	t.Helper()
	conn := dialAndWrite(t, addr, request)
	if halfClose {
		harness.Check(t, conn.CloseWrite())
	}
	response, err := io.ReadAll(conn)
	if !errors.Is(err, syscall.ECONNRESET) {
		harness.Check(t, err)
	}
	return string(response)
}

func TestAProbeMayCloseItsSideAfterTheRequest(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1).Members[0]
		for _, request := range []string{"GET /metrics HTTP/1.0\r\n\r\n", "GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n"} {
			if got := exchange(t, m.ClientAddr, request, true); !strings.Contains(got, "process_virtual_memory_bytes") {
				t.Errorf("%q got %.200q", request, got)
			}
		}
	})
}

func TestAClientThatHangsUpLeavesTheQueueOfALock(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1).Members[0]
		holdLock(t, m)
		conn := dialAndWrite(t, m.ClientAddr, fmt.Sprintf("POST /v3/lock/lock HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n%s", len(secondLock), secondLock))
		awaitQueueLength(t, m, 2)
		conn.Close()
		awaitQueueLength(t, m, 1)
	})
}

// secondLock asks for the lock that holdLock has taken.
const secondLock = `{"name":"Yw==","lease":2}`

func holdLock(t *testing.T, m *harness.Member) {
	t.Helper()
	for _, id := range []int64{1, 2} {
		_, err := m.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{ID: id, TTL: 600})
		harness.Check(t, err)
	}
	post(t, m.ClientURL()+"/v3/lock/lock", `{"name":"Yw==","lease":1}`).has(200)
}

func awaitQueueLength(t *testing.T, m *harness.Member, want int64) {
	t.Helper()
	harness.Eventually(t, "the lock's queue", func() error {
		if got := m.MustRange(harness.Prefix("c/")).Count; got != want {
			return fmt.Errorf("it has %d keys, want %d", got, want)
		}
		return nil
	})
}

func TestManyAndLargeHeaders(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		url := server.Start(t, 1).Members[0].ClientURL()
		headers := []string{"Large: " + strings.Repeat("x", 900_000)}
		for i := range 1000 {
			headers = append(headers, fmt.Sprintf("X-%d: y", i))
		}
		post(t, url+"/v3/kv/put", `{"key":"YQ=="}`, headers...).has(200)
	})
}

func TestPathsAreCleanedAndDecoded(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		metrics := harness.ReserveAddr(t)
		m := server.Start(t, 1, "--listen-metrics-urls=http://"+metrics).Members[0]
		for _, c := range []struct{ addr, path, location string }{
			{m.ClientAddr, "//v3/kv/put", "/v3/kv/put"},
			{m.ClientAddr, "/v3/./kv//../kv/put?a=//", "/v3/kv/put?a=//"},
			{m.ClientAddr, "/../version//", "/version/"},
			{metrics, "//health", "/health"},
		} {
			got := exchange(t, c.addr, "GET "+c.path+" HTTP/1.0\r\n\r\n", false)
			if !strings.HasPrefix(got, "HTTP/1.0 307") || !strings.Contains(got, "ocation: "+c.location+"\r\n") {
				t.Errorf("%s got %q, want a redirect to %s", c.path, got, c.location)
			}
		}
		for _, path := range []string{"//v3/kv/put", "/v3beta//kv/put", "/v3/kv/%70ut", "/v3/kv%2Fput"} {
			post(t, m.ClientURL()+path, `{"key":"YQ=="}`).has(200, "revision")
		}
		get(t, "http://"+metrics+"/%6detrics").has(200, "etcd_server_has_leader")
	})
}

func TestJSONThatOnlyGoAccepts(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		url := server.Start(t, 1).Members[0].ClientURL()
		for _, ttl := range []string{`"60.0"`, `60.0`, `"6e1"`, `6E+1`, `"600e-1"`} {
			post(t, url+"/v3/lease/grant", `{"TTL":`+ttl+`}`).has(200, `"TTL":"60"`)
		}
		post(t, url+"/v3/lease/grant", `{"TTL":60,"ID":"9007199254740993.0"}`).has(200, `"ID":"9007199254740993"`)
		for _, ttl := range []string{`"60.5"`, `60.5`, `"60."`, `" 60"`, `""`, `"1e19"`} {
			post(t, url+"/v3/lease/grant", `{"TTL":`+ttl+`}`).has(400)
		}
		post(t, url+"/v3/kv/txn", `{"success":[{"request_put":{"key":"YW\r\nJj\r\n","value":"YWJj\nYWJj\nYWJj\nYQ==\n"}}]}`).has(200)
		post(t, url+"/v3/kv/range", `{"key":"YWJj","sort_order":1.0}`).has(200, `"value":"YWJjYWJjYWJjYQ=="`)
		post(t, url+"/v3/kv/put", `{"key":"Y Q=="}`).has(400)
	})
}
