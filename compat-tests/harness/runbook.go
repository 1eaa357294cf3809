package harness

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
)

var (
	headingLine = regexp.MustCompile(`(?m)^#+ `)
	shellBlock  = regexp.MustCompile("(?s)```sh\n(.*?)```")
)

// CommandsByHeading returns the shell blocks of a Markdown file, joined for each heading that has some.
func CommandsByHeading(t T, path string) map[string]string {
	t.Helper()
	text, err := os.ReadFile(path)
	Check(t, err)
	commands := map[string]string{}
	for _, section := range headingLine.Split(string(text), -1) {
		heading, body, _ := strings.Cut(section, "\n")
		for _, block := range shellBlock.FindAllStringSubmatch(body, -1) {
			commands[heading] += block[1]
		}
	}
	return commands
}

// RunScript runs bash in an empty directory, with these tools on its path, and returns its output.
// The first command that fails also fails the test. The script's jobs are killed when t ends.
func RunScript(t T, script string, tools map[string]Binary) string {
	t.Helper()
	folder := t.TempDir()
	for name, tool := range tools {
		Check(t, os.Symlink(string(tool), filepath.Join(folder, name)))
	}
	// The jobs of a script that has failed would keep its output open.
	shell := exec.Command("bash", "-Exc", "trap 'tail -n 5 ./*.log; kill -9 -- -$$' ERR\n"+script)
	shell.Dir, shell.Env = t.TempDir(), []string{"PATH=" + folder + ":" + os.Getenv("PATH")}
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	process := Spawn(t, shell)
	t.Cleanup(func() { _ = syscall.Kill(-process.Pid(), syscall.SIGKILL) }) // The group is gone if all went well.
	if process.AwaitExitWithin(6*Timeout) != 0 {
		t.Fatalf("the script failed:\n%s", process.Tail(60))
	}
	return process.Output()
}
