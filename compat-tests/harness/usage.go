package harness

import (
	"bytes"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// clockTick is the unit of the times in /proc on every Linux platform.
const clockTick = 10 * time.Millisecond

// CPUTime is the user and system time that the process has used.
func (p *Process) CPUTime() (total time.Duration) {
	p.t.Helper()
	if p.Exited() {
		return p.cmd.ProcessState.UserTime() + p.cmd.ProcessState.SystemTime()
	}
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.Pid()))
	Check(p.t, err)
	// utime and stime are the 12th and 13th fields after the command's name.
	for _, field := range strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))[11:13] {
		ticks, err := strconv.Atoi(field)
		Check(p.t, err)
		total += time.Duration(ticks) * clockTick
	}
	return total
}

// MemoryMiB reads a field of the process's status, such as VmRSS or its peak, VmHWM.
func (p *Process) MemoryMiB(field string) float64 {
	p.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
	Check(p.t, err)
	kibibytes, err := strconv.Atoi(string(regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(status)[1]))
	Check(p.t, err)
	return float64(kibibytes) / 1024
}

// ResetPeakMemory sets VmHWM to the present VmRSS.
func (p *Process) ResetPeakMemory() {
	p.t.Helper()
	Check(p.t, os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", p.Pid()), []byte("5"), 0))
}

// CPUTime is the user and system time of all the processes that the member has had.
func (m *Member) CPUTime() time.Duration {
	m.t.Helper()
	if m.Process == nil {
		return 0
	}
	return m.earlierCPUTime + m.Process.CPUTime()
}
