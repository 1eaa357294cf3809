package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"chainfire/compat-tests/harness"
)

// The commands run as they are written, but for their address.
func TestTheReadmesTour(t *testing.T) {
	begin(t)
	_, tour, _ := strings.Cut(read(t, root+"README.md"), "## Trying a three-member cluster")
	script := "trap 'echo failed: $BASH_COMMAND' ERR\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(tour, -1) {
		script += block[1]
	}
	tools := t.TempDir()
	harness.Check(t, os.Symlink(string(harness.Server(t)), filepath.Join(tools, "chainfire")))
	harness.Check(t, os.Symlink(string(harness.Etcdctl(t)), filepath.Join(tools, "etcdctl")))
	shell := exec.Command("bash", "-c", strings.ReplaceAll(script, "127.0.0.1", freshIP())+"wait")
	shell.Dir, shell.Env = t.TempDir(), []string{"PATH=" + tools + ":" + os.Getenv("PATH")}
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	tourist := harness.Spawn(t, shell)
	defer func() { _ = syscall.Kill(-tourist.Pid(), syscall.SIGKILL) }() // The group is gone if all went well.
	tourist.AwaitExit()

	output := tourist.Output()
	// Waiting for a killed member gives its status, and `status` may come before the last has started.
	output = regexp.MustCompile(`failed: (wait|chainfire status).*`).ReplaceAllString(output, "")
	if strings.Contains(output, "failed: ") || strings.Count(output, "greeting\nhello\n") != 2 || !strings.Contains(output, " leader ") {
		t.Errorf("the tour went wrong:\n%s", output)
	}
}
