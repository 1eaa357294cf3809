package harness

import (
	"bytes"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Process is a child process whose merged output is kept.
type Process struct {
	t      T
	cmd    *exec.Cmd
	output syncBuffer
	exited chan struct{}
}

// Spawn starts cmd. It is killed when t ends, if it still runs.
func Spawn(t T, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.output, &p.output
	Check(t, cmd.Start())
	go func() {
		_ = cmd.Wait() // The outcome is in cmd.ProcessState.
		close(p.exited)
	}()
	t.Cleanup(p.Kill)
	return p
}

// Pid is the process id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Output is all that the process has printed so far.
func (p *Process) Output() string { return p.output.String() }

// Tail is the last n lines of Output.
func (p *Process) Tail(n int) string {
	lines := strings.Split(strings.TrimSpace(p.Output()), "\n")
	return strings.Join(lines[max(0, len(lines)-n):], "\n")
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Signal sends sig, unless the process has ended.
func (p *Process) Signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// Kill ends the process with SIGKILL and waits until it is gone.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.exited
}

// Pause sends SIGSTOP and waits until every thread has stopped.
func (p *Process) Pause() {
	p.t.Helper()
	p.Signal(syscall.SIGSTOP)
	var status syscall.WaitStatus
	_, err := syscall.Wait4(p.Pid(), &status, syscall.WUNTRACED, nil)
	Check(p.t, err)
}

// Resume undoes Pause.
func (p *Process) Resume() { p.Signal(syscall.SIGCONT) }

// AwaitExit returns the exit code, which is -1 after death by a signal.
func (p *Process) AwaitExit() int {
	p.t.Helper()
	return p.AwaitExitWithin(Timeout)
}

// AwaitExitWithin is AwaitExit for a process that takes long.
func (p *Process) AwaitExitWithin(limit time.Duration) int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(limit):
		p.t.Fatalf("%s still runs after %v:\n%s", p.cmd, limit, p.Tail(10))
	}
	return p.cmd.ProcessState.ExitCode()
}

// AwaitOutput waits until the output matches pattern, and returns the match
// and its groups.
func (p *Process) AwaitOutput(pattern string) (match []string) {
	p.t.Helper()
	re := regexp.MustCompile(pattern)
	Eventually(p.t, fmt.Sprintf("%s to print %q", p.cmd, pattern), func() error {
		p.t.Helper()
		exited := p.Exited()
		if match = re.FindStringSubmatch(p.Output()); match != nil {
			return nil
		}
		if exited {
			p.t.Fatalf("%s ended (%v) without printing %q:\n%s", p.cmd, p.cmd.ProcessState, pattern, p.Tail(10))
		}
		return fmt.Errorf("its output ends:\n%s", p.Tail(10))
	})
	return match
}

type syncBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
