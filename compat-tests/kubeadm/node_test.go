package kubeadm

// The etcd static pod of one control-plane node, and the kubelet's probes.

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"chainfire/compat-tests/harness"
)

// node has a loopback address of its own. All nodes also listen on 127.0.0.1,
// so free ports stand in for 2379, 2380 and 2381.
type node struct {
	*harness.Process

	t                   *testing.T
	name                string
	server              harness.Binary
	clientURL, localURL string
	peerURL, metricsURL string
	dataDir, pkiDir     string
}

func newNode(t *testing.T, server harness.Binary, ca *authority, number int) *node {
	ip := fmt.Sprintf("127.0.0.%d", 10+number)
	onNode := func(local string) string {
		_, port, err := net.SplitHostPort(local)
		harness.Check(t, err)
		return "https://" + net.JoinHostPort(ip, port)
	}
	client := harness.ReserveAddr(t)
	n := &node{
		t:          t,
		server:     server,
		name:       fmt.Sprintf("control-plane-%d", number),
		clientURL:  onNode(client),
		localURL:   "https://" + client,
		peerURL:    onNode(harness.ReserveAddr(t)),
		metricsURL: "http://" + harness.ReserveAddr(t),
		dataDir:    filepath.Join(t.TempDir(), "etcd"),
		pkiDir:     t.TempDir(),
	}
	harness.Check(t, os.Mkdir(n.dataDir, 0o700)) // It is a mount point, so it exists already.
	ca.writeNodeFiles(n.pkiDir, n.name, ip)
	t.Cleanup(func() {
		if t.Failed() && n.Process != nil {
			t.Logf("log of %s ends:\n%s", n.name, n.Tail(25))
		}
	})
	return n
}

// startAlone runs the manifest that init writes, and that upgrade writes on
// every node, however many members there are by then.
func (n *node) startAlone() { n.start("--initial-cluster=" + n.name + "=" + n.peerURL) }

// start runs the command of the pod's manifest.
func (n *node) start(clusterFlags ...string) {
	cmd := n.server.Command(n.flags(clusterFlags...)...)
	cmd.Args[0] = "etcd"
	n.Process = harness.Spawn(n.t, cmd)
}

func (n *node) flags(clusterFlags ...string) []string {
	pki := func(file string) string { return filepath.Join(n.pkiDir, file) }
	return append([]string{
		"--advertise-client-urls=" + n.clientURL,
		"--cert-file=" + pki("server.crt"),
		"--client-cert-auth=true",
		"--data-dir=" + n.dataDir,
		"--feature-gates=InitialCorruptCheck=true",
		"--initial-advertise-peer-urls=" + n.peerURL,
		"--key-file=" + pki("server.key"),
		"--listen-client-urls=" + n.localURL + "," + n.clientURL,
		"--listen-metrics-urls=" + n.metricsURL,
		"--listen-peer-urls=" + n.peerURL,
		"--name=" + n.name,
		"--peer-cert-file=" + pki("peer.crt"),
		"--peer-client-cert-auth=true",
		"--peer-key-file=" + pki("peer.key"),
		"--peer-trusted-ca-file=" + pki("ca.crt"),
		"--snapshot-count=10000",
		"--trusted-ca-file=" + pki("ca.crt"),
		"--watch-progress-notify-interval=5s",
	}, clusterFlags...)
}

func (n *node) stop() {
	n.Signal(syscall.SIGTERM)
	n.AwaitExit()
}

// awaitProbe waits until the metrics port answers path with the given status.
func (n *node) awaitProbe(path string, want int) {
	n.t.Helper()
	harness.Eventually(n.t, fmt.Sprintf("%s of %s to give %d", path, n.name, want), func() error {
		if n.Exited() {
			n.t.Fatalf("%s has stopped", n.name)
		}
		status, body, err := get(n.metricsURL+path, nil)
		if err == nil && status != want {
			return fmt.Errorf("it gives %d: %s", status, body)
		}
		return err
	})
}

func (n *node) awaitReady() {
	n.t.Helper()
	n.awaitProbe("/readyz", http.StatusOK)
	n.awaitProbe("/livez", http.StatusOK)
}

// get uses a new HTTP/1.1 connection, as the kubelet and kubeadm's preflight check do.
func get(url string, config *tls.Config) (status int, body string, err error) {
	client := http.Client{
		Transport: &http.Transport{TLSClientConfig: config.Clone(), DisableKeepAlives: true},
		Timeout:   harness.Timeout / 2,
	}
	resp, err := client.Get(url)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(text), err
}
