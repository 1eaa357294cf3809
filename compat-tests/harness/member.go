package harness

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
)

const (
	readyLine    = "ready to serve client requests"
	logTailLines = 25
)

// Member is one server: its identity and data, which survive restarts, a
// client for it, and its latest process.
type Member struct {
	Client
	*Process

	Name       string
	ClientAddr string
	PeerAddr   string
	DataDir    string
	Binary     Binary
	// ID is known once the member has been ready or has been added.
	ID uint64

	t     T
	flags []string
	// tlsFlags is empty for a member without TLS.
	tlsFlags []string
	// earlierCPUTime is what its processes before the latest have used.
	earlierCPUTime time.Duration
	// With a network, PeerAddr is that of a proxy for peerListenAddr.
	network        *Network
	peerListenAddr string
}

func newMember(t T, binary Binary, name string, authority *Authority) *Member {
	t.Helper()
	m := &Member{
		Name:       name,
		ClientAddr: ReserveAddr(t),
		PeerAddr:   ReserveAddr(t),
		DataDir:    filepath.Join(t.TempDir(), name),
		Binary:     binary,
		t:          t,
	}
	var options []grpc.DialOption
	if authority != nil {
		m.tlsFlags = authority.Issue(name).memberFlags()
		options = append(options, grpc.WithTransportCredentials(credentials.NewTLS(authority.ClientTLS("harness"))))
	}
	m.Client = Dial(t, m.ClientAddr, options...)
	t.Cleanup(func() {
		if t.Failed() && m.Process != nil {
			t.Logf("log of %s (%x, %s) ends:\n%s", m.Name, m.ID, m.Binary, m.Tail(logTailLines))
		}
	})
	return m
}

// ClientURL is where the member serves clients.
func (m *Member) ClientURL() string { return m.url(m.ClientAddr) }

// PeerURL is where the member serves its peers.
func (m *Member) PeerURL() string { return m.url(m.PeerAddr) }

func (m *Member) url(addr string) string {
	if len(m.tlsFlags) > 0 {
		return "https://" + addr
	}
	return "http://" + addr
}

// AddFlags changes the member's later starts.
func (m *Member) AddFlags(flags ...string) { m.flags = slices.Concat(m.flags, flags) }

// Args is the command line of the member's next start.
func (m *Member) Args() []string {
	return slices.Concat([]string{
		"--name=" + m.Name,
		"--data-dir=" + m.DataDir,
		"--listen-client-urls=" + m.ClientURL(),
		"--advertise-client-urls=" + m.ClientURL(),
		"--listen-peer-urls=" + m.url(cmp.Or(m.peerListenAddr, m.PeerAddr)),
		"--initial-advertise-peer-urls=" + m.PeerURL(),
	}, m.tlsFlags, m.flags)
}

// Launch starts the member's process without waiting for it.
func (m *Member) Launch() {
	m.t.Helper()
	if m.Process != nil && m.Exited() {
		m.earlierCPUTime = m.CPUTime()
	}
	if cmd := m.Binary.Command(m.Args()...); m.network != nil {
		m.Process = m.network.spawn(m, cmd)
	} else {
		m.Process = Spawn(m.t, cmd)
	}
}

// AwaitReady waits until the member serves clients, which takes a quorum.
func (m *Member) AwaitReady() {
	m.t.Helper()
	m.AwaitOutput(readyLine)
	if m.ID == 0 {
		m.ID = m.MustStatus().Header.MemberId
	}
}

// Start launches the member and waits until it is ready.
func (m *Member) Start() {
	m.t.Helper()
	m.Launch()
	m.AwaitReady()
}

// Stop sends SIGTERM and returns the exit code.
func (m *Member) Stop() int {
	m.t.Helper()
	m.Signal(syscall.SIGTERM)
	return m.AwaitExit()
}

// MustStatus is the member's answer to Status.
func (m *Member) MustStatus() *pb.StatusResponse {
	m.t.Helper()
	status, err := m.Status(context.Background(), &pb.StatusRequest{})
	Check(m.t, err)
	return status
}

// MustPut writes a key and returns the new revision.
func (m *Member) MustPut(key, value string) int64 {
	m.t.Helper()
	resp, err := m.Put(context.Background(), &pb.PutRequest{Key: []byte(key), Value: []byte(value)})
	Check(m.t, err)
	return resp.Header.Revision
}

// MustRange reads, and tries again while an election is in the way.
func (m *Member) MustRange(req *pb.RangeRequest) (resp *pb.RangeResponse) {
	m.t.Helper()
	Eventually(m.t, "a read on "+m.Name, func() (err error) {
		resp, err = m.Range(context.Background(), req)
		if err != nil && !IsUnavailable(err) {
			m.t.Fatalf("read on %s: %v", m.Name, err)
		}
		return err
	})
	return resp
}
