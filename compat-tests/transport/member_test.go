package transport

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"chainfire/compat-tests/harness"
)

const ready = "ready to serve client requests"

// member serves clients over TLS, unless its flags say otherwise.
type member struct {
	*harness.Process
	t                     *testing.T
	client, peer, dataDir string
}

func newMember(t *testing.T) *member {
	return &member{t: t, client: harness.ReserveAddr(t), peer: harness.ReserveAddr(t), dataDir: filepath.Join(t.TempDir(), "data")}
}

func start(t *testing.T, flags ...string) *member {
	t.Helper()
	return newMember(t).start(flags...)
}

func (m *member) launch(flags ...string) *member {
	m.Process = harness.Spawn(m.t, harness.Server(m.t).Command(append([]string{
		"--name=m",
		"--data-dir=" + m.dataDir,
		"--listen-client-urls=https://" + m.client,
		"--advertise-client-urls=https://" + m.client,
		"--listen-peer-urls=http://" + m.peer,
		"--initial-advertise-peer-urls=http://" + m.peer,
	}, flags...)...))
	return m
}

func (m *member) start(flags ...string) *member {
	m.t.Helper()
	m.launch(flags...).AwaitOutput(ready)
	return m
}

func (m *member) peerTLS() []string {
	return []string{"--listen-peer-urls=https://" + m.peer, "--initial-advertise-peer-urls=https://" + m.peer}
}

func beyondEtcd(t *testing.T) {
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("etcd differs here")
	}
}

// greet opens HTTP/2 on conn. Only an answer shows that the caller was let in.
func greet(conn net.Conn) (*http2.Framer, error) {
	framer := http2.NewFramer(conn, conn)
	_ = conn.SetDeadline(time.Now().Add(harness.Timeout))
	_, _ = io.WriteString(conn, http2.ClientPreface) // The read reports why a write failed.
	_ = framer.WriteSettings()
	_, err := framer.ReadFrame()
	return framer, err
}

func connect(network, addr string, config *tls.Config) (tls.ConnectionState, error) {
	config.NextProtos = []string{"h2"}
	if network == "unix" {
		config.ServerName = filepath.Base(addr) // As etcd's client names it.
	}
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: harness.Timeout}, network, addr, config)
	if err != nil {
		return tls.ConnectionState{}, err
	}
	defer conn.Close()
	_, err = greet(conn)
	return conn.ConnectionState(), err
}

// admits fails unless both versions of TLS give the wanted verdict on id.
func admits(addr string, id *identity, want bool) error {
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		config := caller(id)
		config.MaxVersion = version
		if _, err := connect("tcp", addr, config); (err == nil) != want {
			return fmt.Errorf("%s: want admitted = %v, got error %v", tls.VersionName(version), want, err)
		}
	}
	return nil
}

type verdict struct {
	name     string
	id       *identity
	admitted bool
}

func checkVerdicts(t *testing.T, addr string, verdicts []verdict) {
	t.Helper()
	for _, v := range verdicts {
		if err := admits(addr, v.id, v.admitted); err != nil {
			t.Errorf("%s: %v", v.name, err)
		}
	}
}
