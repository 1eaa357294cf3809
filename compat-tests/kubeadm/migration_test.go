package kubeadm

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"sigs.k8s.io/yaml"

	"chainfire/compat-tests/harness"
)

const etcdImage, chainfireImage = "registry.example/etcd:3.7", "registry.example/chainfire:latest"

type container struct {
	Image   string   `json:"image"`
	Command []string `json:"command"`
}

type pod struct {
	Spec struct {
		Containers []container `json:"containers"`
	} `json:"spec"`
}

// startKubelet writes the manifest of the node's running pod below root. From then on, it stops the
// pod whenever that file changes, and starts what the file then describes.
func (n *node) startKubelet(root string) {
	var manifest pod
	command := append([]string{"etcd"}, n.flags("--initial-cluster="+n.name+"="+n.peerURL)...)
	manifest.Spec.Containers = []container{{etcdImage, command}}
	running, err := yaml.Marshal(manifest)
	harness.Check(n.t, err)
	path := filepath.Join(root, "manifests", "etcd.yaml")
	harness.Check(n.t, os.Mkdir(filepath.Dir(path), 0o700))
	harness.Check(n.t, os.WriteFile(path, running, 0o600))

	images := map[string]harness.Binary{etcdImage: harness.Etcd(n.t), chainfireImage: harness.Server(n.t)}
	harness.Repeat(n.t, 200*time.Millisecond, func(context.Context) {
		wanted, _ := os.ReadFile(path) // A missing file describes no pod.
		if string(wanted) == string(running) {
			return
		}
		n.stop()
		var manifest pod
		harness.Check(n.t, yaml.Unmarshal(wanted, &manifest))
		for _, it := range manifest.Spec.Containers {
			cmd := images[it.Image].Command()
			cmd.Args = it.Command
			n.Process = harness.Spawn(n.t, cmd)
		}
		running = wanted
	})
}

// The commands of the migration guide run as they are written, but for their paths and ports.
func TestMigrationFromEtcd(t *testing.T) {
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("etcd has no such commands")
	}
	t.Parallel()
	c := initClusterOf(t, harness.Etcd(t), harness.NewECDSAKey)
	c.join()
	c.join()
	roots := map[*node]string{}
	for _, n := range c.nodes {
		roots[n] = t.TempDir()
		n.startKubelet(roots[n])
	}

	guide, steps := harness.CommandsByHeading(t, "../../docs/guides/migrating.md"), int64(0)
	follow := func(n *node, heading, wantOutput string) {
		onNode := strings.NewReplacer(
			"/etc/kubernetes/pki/etcd", n.pkiDir, "/etc/kubernetes", roots[n], "/var/lib/etcd", n.dataDir,
			"https://127.0.0.1:2379", n.localURL, "http://127.0.0.1:2381", n.metricsURL,
		)
		script := onNode.Replace(guide["Under kubeadm"] + guide[heading])
		if output := harness.RunScript(t, script, map[string]harness.Binary{"chainfire": harness.Server(t)}); !strings.Contains(output, wantOutput) {
			t.Fatalf("%q on %s did not print %q:\n%s", heading, n.name, wantOutput, output)
		}
		c.checkHealth()
		steps++
		c.put(n, "/registry/"+strings.Repeat("x", int(steps)))
		c.wantKeys("/registry/", steps)
	}
	first := c.nodes[0]
	follow(first, "Moving a node", "Next: Stop etcd")
	follow(c.nodes[1], "Moving a node", "Next: Stop etcd")
	follow(c.nodes[2], "Moving a node", "Every member runs Chainfire")
	follow(first, "Rolling a node back", "The directory is etcd's again")
	follow(first, "Moving a node", "Every member runs Chainfire")
	follow(first, "After the last node", "finalized on every member")
}
