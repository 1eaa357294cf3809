// Package programs runs unchanged programs that keep their state in etcd, on
// loopback and with nothing that reports home. Its tests run each of them across
// the loss of the leader, and other suites may import it to start one.
//
// scripts/compat-programs installs the programs, and names their folder in
// PROGRAMS_DIR.
package programs

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"chainfire/compat-tests/harness"
)

const (
	// startLimit bounds a start, since these are large programs that share the machine.
	startLimit   = 2 * time.Minute
	logTailLines = 30
)

// spawn runs an installed program with dir as its folder and its home.
func spawn(t harness.T, dir, name string, args ...string) *harness.Process {
	t.Helper()
	installed := os.Getenv("PROGRAMS_DIR")
	if installed == "" {
		t.Fatalf("PROGRAMS_DIR is not set; scripts/compat-programs installs the programs and sets it")
	}
	cmd := harness.Binary(filepath.Join(installed, name)).Command(args...)
	cmd.Dir = dir
	// The last two keep Vault from checking for updates and from starting a D-Bus daemon.
	cmd.Env = append(cmd.Env, "HOME="+dir, "TMPDIR="+dir, "CHECKPOINT_DISABLE=1", "DBUS_SESSION_BUS_ADDRESS=disabled:")
	p := harness.Spawn(t, cmd)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("log of %s ends:\n%s", name, p.Tail(logTailLines))
		}
	})
	return p
}

// awaitStart polls ready until it succeeds, and fails at once if p ends.
func awaitStart(t harness.T, p *harness.Process, what string, ready func() error) {
	t.Helper()
	deadline := time.Now().Add(startLimit)
	for err := ready(); err != nil; err = ready() {
		if p.Exited() || time.Now().After(deadline) {
			t.Fatalf("%s did not start: %v", what, err)
		}
		time.Sleep(200 * time.Millisecond)
	}
}

func writeFile(t harness.T, dir, name, format string, args ...any) string {
	t.Helper()
	path := filepath.Join(dir, name)
	harness.Check(t, os.WriteFile(path, fmt.Appendf(nil, format, args...), 0o600))
	return path
}

func port(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}

// API is an HTTP server, and how to call it.
type API struct {
	URL    string
	Header http.Header
	// Transport is nil for plain HTTP.
	Transport http.RoundTripper
}

// StatusError is a response with a status of 300 or more.
type StatusError struct {
	Code int
	Body string
}

func (e *StatusError) Error() string { return fmt.Sprintf("status %d: %s", e.Code, e.Body) }

// HasStatus reports whether err is a response with this status.
func HasStatus(err error, code int) bool {
	status, ok := errors.AsType[*StatusError](err)
	return ok && status.Code == code
}

// Do sends one request and returns the body of the response.
func (a API) Do(method, path, body string) (string, error) {
	request, err := http.NewRequest(method, a.URL+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	if a.Header != nil {
		request.Header = a.Header.Clone()
	}
	response, err := (&http.Client{Transport: a.Transport, Timeout: harness.Timeout / 3}).Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode >= http.StatusMultipleChoices {
		err = &StatusError{response.StatusCode, string(content)}
	}
	return string(content), err
}

// Expect fails unless a GET of path gives a body that contains want.
func (a API) Expect(path, want string) error {
	body, err := a.Do(http.MethodGet, path, "")
	if err == nil && !strings.Contains(body, want) {
		return fmt.Errorf("%s lacks %.100q: %.1000s", path, want, body)
	}
	return err
}
