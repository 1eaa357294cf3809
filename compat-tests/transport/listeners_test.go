package transport

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"chainfire/compat-tests/harness"
)

func TestVersionsAndCipherSuites(t *testing.T) {
	t.Parallel()
	takes := func(m *member, version uint16, suites ...uint16) bool {
		config := caller(nil)
		config.MinVersion, config.MaxVersion, config.CipherSuites = version, version, suites
		_, err := connect("tcp", m.client, config)
		return err == nil
	}
	startWith := func(flag string) *member { return start(t, selfSigned("server").flags(t, "", flag)...) }
	if m := startWith("--tls-min-version=TLS1.3"); takes(m, tls.VersionTLS12) || !takes(m, tls.VersionTLS13) {
		t.Error("the lowest version is not 1.3")
	}
	if m := startWith("--tls-max-version=TLS1.2"); !takes(m, tls.VersionTLS12) || takes(m, tls.VersionTLS13) {
		t.Error("the highest version is not 1.2")
	}
	m := startWith("--cipher-suites=TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305,TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,TLS_RSA_WITH_AES_128_CBC_SHA")
	for suite, want := range map[uint16]bool{
		tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256: true,
		tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256:       true,
		tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384:       false,
	} {
		if takes(m, tls.VersionTLS12, suite) != want {
			t.Errorf("%s: want accepted = %v", tls.CipherSuiteName(suite), want)
		}
	}
	if !takes(m, tls.VersionTLS13) {
		t.Error("the list of suites turned TLS 1.3 off")
	}
}

func TestEveryKindOfListener(t *testing.T) {
	t.Parallel()
	ca := selfSigned("ca", asCA)
	m, socket := newMember(t), filepath.Join(t.TempDir(), "s")
	httpOnly, metrics := harness.ReserveAddr(t), harness.ReserveAddr(t)
	m.start(ca.issue("server").flags(t, "",
		"--trusted-ca-file="+file(t, bundle(ca)),
		"--listen-client-urls=https://"+m.client+",unixs://"+socket,
		"--listen-client-http-urls=https://"+httpOnly,
		"--listen-metrics-urls=https://"+metrics)...)

	for _, id := range []*identity{ca.issue("c"), nil} {
		for network, addr := range map[string]string{"tcp": m.client, "unix": socket} {
			if _, err := connect(network, addr, caller(id)); (err == nil) != (id != nil) {
				t.Errorf("%s, with a certificate = %v: %v", addr, id != nil, err)
			}
		}
		config := caller(id)
		config.NextProtos = []string{"http/1.1"}
		client := http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}, Timeout: harness.Timeout}
		for _, addr := range []string{httpOnly, metrics} {
			if _, err := client.Head("https://" + addr + "/health"); (err == nil) != (id != nil) {
				t.Errorf("%s, with a certificate = %v: %v", addr, id != nil, err)
			}
		}
	}
}

func TestPlainTextIsServedOnlyWhereItIsListed(t *testing.T) {
	t.Parallel()
	m, both := newMember(t), harness.ReserveAddr(t)
	m.start("--auto-tls", "--listen-client-urls=https://"+m.client+",https://"+both+",http://"+both)
	for addr, want := range map[string]bool{m.client: false, both: true} {
		harness.Check(t, admits(addr, nil, true))
		conn := must(net.Dial("tcp", addr))
		defer conn.Close()
		if _, err := greet(conn); (err == nil) != want {
			t.Errorf("want plain text served = %v, got error %v", want, err)
		}
	}
}

func TestSilentCallersHoldUpNoOneAndAreDropped(t *testing.T) {
	t.Parallel()
	beyondEtcd(t)
	m := start(t, "--auto-tls")
	silent := must(net.Dial("tcp", m.client))
	defer silent.Close()
	since := time.Now()
	harness.Check(t, admits(m.client, nil, true))
	if waited := time.Since(since); waited > 8*time.Second {
		t.Errorf("the next caller waited %v", waited)
	}
	m.AwaitOutput("rejected connection on client endpoint.*timed out")
}

func TestPingsOnAnIdleConnectionAreAnswered(t *testing.T) {
	t.Parallel()
	beyondEtcd(t) // It hangs up on a plain connection after the third.
	m := newMember(t)
	m.start("--auto-tls", "--listen-client-urls=https://"+m.client+",http://"+m.client)
	config := caller(nil)
	config.NextProtos = []string{"h2"}
	for _, conn := range []net.Conn{must(net.Dial("tcp", m.client)), must(tls.Dial("tcp", m.client, config))} {
		defer conn.Close()
		framer, err := greet(conn)
		harness.Check(t, err)
		for i := range byte(200) {
			harness.Check(t, framer.WritePing(false, [8]byte{i}))
			for answered := false; !answered; {
				frame, err := framer.ReadFrame()
				harness.Check(t, err)
				if frame.Header().Type == http2.FrameGoAway {
					t.Fatalf("ping %d was answered with %v", i, frame)
				}
				ping, ok := frame.(*http2.PingFrame)
				answered = ok && ping.IsAck() && ping.Data[0] == i
			}
		}
	}
}

func TestFailedHandshakesAreAllCountedAndLoggedOnce(t *testing.T) {
	t.Parallel()
	beyondEtcd(t) // It logs each one, and counts none.
	ca, metrics := selfSigned("ca", asCA), harness.ReserveAddr(t)
	m := start(t, ca.issue("server").flags(t, "", "--trusted-ca-file="+file(t, bundle(ca)), "--listen-metrics-urls=http://"+metrics)...)
	since, stranger := time.Now(), selfSigned("stranger")
	must(net.Dial("tcp", m.client)).Close() // A load balancer's probe is no rejection.
	for range 25 {
		harness.Check(t, admits(m.client, stranger, false))
	}
	harness.Eventually(t, "the count", func() error {
		response := must(http.Get("http://" + metrics + "/metrics"))
		defer response.Body.Close()
		count := regexp.MustCompile(`chainfire_rejected_total{endpoint="client",protocol="tls"} \d+`).Find(must(io.ReadAll(response.Body)))
		if !bytes.HasSuffix(count, []byte(" 50")) {
			return fmt.Errorf("the metrics have %q", count)
		}
		return nil
	})
	m.AwaitOutput("CN=stranger")
	if lines := strings.Count(m.Output(), "rejected connection"); lines > 2+int(time.Since(since)/(10*time.Second)) {
		t.Errorf("the log has %d lines for one cause", lines)
	}
}
