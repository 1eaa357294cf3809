package mixed

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"chainfire/compat-tests/harness"
)

// The commands run as they are written, but for their addresses.
func TestTheGuide(t *testing.T) {
	begin(t)
	const rehearsal, check, back = "A cluster to rehearse on", "Before you begin", "Back to etcd, through a snapshot"
	ways := []struct {
		name     string
		headings []string
	}{
		{"one member at a time", []string{rehearsal, check, "1. Try a shadow", "2. Replace each member", "3. Roll a member back, if you need to", "4. Finalize"}},
		{"all stopped", []string{rehearsal, "With all members stopped"}},
		{"through a snapshot", []string{rehearsal, "Through a snapshot"}},
	}
	commands := harness.CommandsByHeading(t, "../../docs/guides/migrating.md")
	etcd := harness.EtcdRelease(t, "3.5")
	tools := map[string]harness.Binary{
		"chainfire": harness.Server(t), "etcd": etcd, "etcdctl": harness.Etcdctl(t),
		"etcdutl": harness.Binary(filepath.Join(filepath.Dir(string(etcd)), "etcdutl")),
	}

	// The suite kubeadm runs these.
	covered := []string{back, "Under kubeadm", "Moving a node", "Rolling a node back", "After the last node"}
	for i, way := range ways {
		covered = append(covered, way.headings...)
		t.Run(way.name, func(t *testing.T) {
			t.Parallel()
			var script string
			for _, heading := range way.headings {
				script += commands[heading]
			}
			// Only a finalized cluster of Chainfire allocates an id.
			script += "until chainfire tso id; do sleep 1; done\netcdctl put moved yes\n" + commands[back]
			script += "etcdctl get '' --prefix --print-value-only\netcdctl endpoint status\nkill -9 $(jobs -p)\n"
			network := fmt.Sprintf("127.%d.%d.", 240+i, os.Getpid()%256)
			output := harness.RunScript(t, strings.ReplaceAll(script, "127.0.0.", network), tools)
			harness.Check(t, lacking(output, "All is well", "\nhello\nyes\n", ", 3.5."))
		})
	}
	for heading := range commands {
		if !slices.Contains(covered, heading) {
			t.Errorf("no test runs the commands under %q", heading)
		}
	}
}
