package main

// Runs each test in a process, a folder and a network of its own. The process
// is needed because one leaked goroutine makes etcd's framework skip every
// later test, and the network because all tests use the same ports.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// dumpTime is how long past its limit a test may take to print its goroutines.
const dumpTime = 10 * time.Second

type sandbox struct {
	root              string // Holds bin/, fixtures/ and a folder for each running test.
	binary            string
	logs              string
	limit             time.Duration
	isolated          bool
	serverIsChainfire bool
}

func newSandbox(o options) (*sandbox, error) {
	root, err := os.MkdirTemp("", "upstream")
	if err != nil {
		return nil, err
	}
	s := &sandbox{root: root, logs: o.logs, limit: o.limit}
	if err := errors.Join(s.furnish(o), s.chooseNetwork()); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *sandbox) close() { _ = os.RemoveAll(s.root) }

func (s *sandbox) bin() string { return filepath.Join(s.root, "bin") }

func (s *sandbox) furnish(o options) (err error) {
	if s.binary, err = filepath.Abs(o.binary); err != nil {
		return err
	}
	if _, err := exec.LookPath("curl"); err != nil {
		return fmt.Errorf("etcd's tests need curl: %w", err)
	}
	if err := s.linkBinaries(o); err != nil {
		return err
	}
	server := exec.Command(filepath.Join(s.bin(), "etcd"), "--version")
	server.Env = []string{}
	version, err := server.Output()
	if err != nil {
		return fmt.Errorf("asking the server for its version: %w", err)
	}
	s.serverIsChainfire = bytes.Contains(bytes.ToLower(version), []byte("chainfire"))

	// The tests look for ../fixtures.
	if err := os.CopyFS(filepath.Join(s.root, "fixtures"), os.DirFS(o.fixtures)); err != nil {
		return err
	}
	return os.MkdirAll(s.logs, 0o755)
}

func (s *sandbox) linkBinaries(o options) error {
	runner, err := os.Executable()
	if err = errors.Join(err, os.MkdirAll(filepath.Join(s.bin(), serverFolder), 0o700)); err != nil {
		return err
	}
	links := map[string]string{
		serverName:                              runner,
		filepath.Join(serverFolder, serverName): os.Getenv("CHAINFIRE_BIN"),
		"etcdctl":                               os.Getenv("ETCDCTL_BIN"),
		"etcdutl":                               os.Getenv("ETCDUTL_BIN"),
	}
	// With the last release, many tests of common run on two more clusters, which takes minutes.
	if o.suite != "common" || o.full || o.pattern != nil {
		links["etcd-last-release"] = filepath.Join(os.Getenv("OLD_ETCDS"), "etcd-3.6", "etcd")
	}
	for name, path := range links {
		if !filepath.IsAbs(path) {
			return fmt.Errorf("%s has no absolute path; scripts/compat builds the binaries and sets the variables", name)
		}
		if err := os.Symlink(path, filepath.Join(s.bin(), name)); err != nil {
			return err
		}
	}
	return nil
}

func (s *sandbox) chooseNetwork() error {
	s.isolated = true
	refusal := s.command(context.Background(), s.root, "true").Run()
	if refusal == nil {
		return nil
	}
	s.isolated = false
	fmt.Fprintf(os.Stderr, "upstream: no network namespace (%v), so one test runs at a time\n", refusal)

	// Some tests write to whatever listens on etcd's default ports.
	for _, address := range []string{"localhost:2379", "localhost:2380", "localhost:20000"} {
		listener, err := net.Listen("tcp", address)
		if err != nil {
			return fmt.Errorf("the tests need %s: %w", address, err)
		}
		listener.Close()
	}
	return nil
}

// command runs args under a supervisor. None of the caller's ETCD_* variables
// is passed on, since the framework would hand them to the server.
func (s *sandbox) command(ctx context.Context, dir string, args ...string) *exec.Cmd {
	network := sharedNetwork
	attr := &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM, Setpgid: true}
	if s.isolated {
		network = ownNetwork
		attr.Cloneflags = syscall.CLONE_NEWNET
		if os.Geteuid() != 0 {
			attr.Cloneflags |= syscall.CLONE_NEWUSER
			attr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
			attr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
		}
	}
	cmd := exec.CommandContext(ctx, "/proc/self/exe", append([]string{superviseCommand, network}, args...)...)
	cmd.Dir = dir
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "TMPDIR=" + dir}
	cmd.SysProcAttr = attr
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	return cmd
}

// run runs one top-level test. An error means that it has no result.
func (s *sandbox) run(ctx context.Context, test string) (result, error) {
	log := filepath.Join(s.logs, test+".log")
	if err := os.Remove(log); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return result{}, err
	}
	if !mayRun(test, s.isolated) {
		return result{test: test, outcome: notRun}, nil
	}
	// A short name, because the path of a unix socket has at most 107 bytes.
	dir, err := os.MkdirTemp(s.root, "")
	if err != nil {
		return result{}, err
	}
	defer os.RemoveAll(dir)

	limited, cancel := context.WithTimeout(ctx, s.limit+dumpTime)
	defer cancel()
	start := time.Now()
	output, err := s.command(limited, dir, s.binary, "-bin-dir="+s.bin(), "-test.run=^"+test+"$",
		"-test.v=test2json", "-test.timeout="+s.limit.String()).CombinedOutput()
	if ctx.Err() != nil {
		return result{}, ctx.Err()
	}
	if _, exited := errors.AsType[*exec.ExitError](err); err != nil && !exited {
		return result{}, fmt.Errorf("running %s: %w", test, err)
	}

	r := result{test: test, outcome: readOutcome(test, string(output), err == nil), took: time.Since(start)}
	if r.outcome == passed {
		return r, nil
	}
	r.log = log
	return r, os.WriteFile(log, []byte(strings.ReplaceAll(string(output), frame, "")), 0o644)
}
