package transport

import (
	"crypto/tls"
	"net"
	"slices"
	"strings"
	"testing"

	"chainfire/compat-tests/harness"
)

// Clients derive names like the first four from their endpoints.
var irregularServerNames = []string{
	"localhost:2379", "[2001", "127.0.0.1:2379", "/run/etcd.sock",
	"a:1,b:2", "etcd-.test", "node.1", "a..b", "café", "\x00\xff", strings.Repeat("a", 20_000),
}

// splitter sends the first record as many, with 50 bytes in each.
type splitter struct {
	net.Conn
	done bool
}

func (s *splitter) Write(record []byte) (int, error) {
	if s.done {
		return s.Conn.Write(record)
	}
	s.done = true
	var records []byte
	for fragment := range slices.Chunk(record[5:], 50) {
		records = slices.Concat(records, record[:3], []byte{0, byte(len(fragment))}, fragment)
	}
	_, err := s.Conn.Write(records)
	return len(record), err
}

// tamperer changes the server name on its way, as an attacker might.
type tamperer struct{ net.Conn }

func (c tamperer) Write(data []byte) (int, error) {
	return c.Conn.Write([]byte(strings.ReplaceAll(string(data), "localhost:2379", "localhost:2380")))
}

func TestAnyServerNameIsAccepted(t *testing.T) {
	t.Parallel()
	ca := selfSigned("ca", asCA)
	m := start(t, ca.issue("server").flags(t, "", "--trusted-ca-file="+file(t, bundle(ca)))...)
	handshake := func(name string, id *identity, tune func(*tls.Config), wrap func(net.Conn) net.Conn) (tls.ConnectionState, error) {
		config := caller(id)
		config.ServerName, config.NextProtos = name, []string{"h2"}
		tune(config)
		conn := tls.Client(wrap(must(net.Dial("tcp", m.client))), config)
		defer conn.Close()
		_, err := greet(conn)
		return conn.ConnectionState(), err
	}
	direct := func(conn net.Conn) net.Conn { return conn }

	for kind, tune := range map[string]func(*tls.Config){
		"TLS 1.2": func(c *tls.Config) { c.MaxVersion = tls.VersionTLS12 },
		"TLS 1.3": func(*tls.Config) {},
		// Neither server takes the key share that this sends first.
		"a second ClientHello": func(c *tls.Config) { c.CurvePreferences = []tls.CurveID{tls.SecP384r1MLKEM1024, tls.X25519} },
	} {
		t.Run(kind, func(t *testing.T) {
			for _, name := range append(irregularServerNames, "regular.test") {
				state, err := handshake(name, ca.issue("c"), tune, direct)
				if err != nil {
					t.Errorf("%.20q: %v", name, err)
				} else if retried := state.HelloRetryRequest; retried != (kind == "a second ClientHello") && harness.Server(t).IsChainfire(t) {
					t.Errorf("%.20q: a HelloRetryRequest = %v", name, retried)
				}
			}
			const name = "localhost:2379"
			_, err := handshake(name, ca.issue("c"), tune, func(conn net.Conn) net.Conn { return &splitter{Conn: conn} })
			harness.Check(t, err)
			if _, err := handshake(name, selfSigned("stranger"), tune, direct); err == nil {
				t.Error("a stranger was admitted")
			}
			if _, err := handshake(name, ca.issue("c"), tune, func(conn net.Conn) net.Conn { return tamperer{conn} }); err == nil {
				t.Error("the name was changed on its way, and the handshake succeeded")
			}
		})
	}
}

func TestEtcdctlReachesASocketWhoseNameIsNoHostName(t *testing.T) {
	t.Parallel()
	ca, folder := selfSigned("ca", asCA), t.TempDir()
	socket := folder + "/etcd.2379"
	start(t, ca.issue("server", hosts("etcd.2379")).flags(t, "", "--listen-client-urls=unixs://"+socket)...)
	out, err := harness.Etcdctl(t).Command("--endpoints=unixs://"+socket, "--cacert="+file(t, bundle(ca)), "put", "k", "v").CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}
