package harness

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// SharableReleases are the minor releases of etcd with which Chainfire can share a cluster.
var SharableReleases = []string{"3.5", "3.6", "3.7"}

// EtcdRelease is the server of one minor release of etcd.
func EtcdRelease(t T, minor string) Binary {
	t.Helper()
	if minor == "3.7" {
		return Etcd(t)
	}
	return Binary(filepath.Join(string(fromEnv(t, "OLD_ETCDS")), "etcd-"+minor, "etcd"))
}

// Exists reports whether the executable is there.
func (b Binary) Exists() bool { return ErrorOf(os.Stat(string(b))) == nil }

// Run runs a tool to its end. It returns the tool's merged output, which an error holds too.
func (b Binary) Run(args ...string) (string, error) {
	output, err := b.Command(args...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %q: %w\n%s", b, args, err, output)
	}
	return string(output), err
}

// RunsChainfire reports whether the member's next start is of the server under test.
func (m *Member) RunsChainfire() bool { return m.Binary == Server(m.t) }

var panicLine = regexp.MustCompile(`(?m)^panic: .*|.*"level":"d?panic".*|.*panicked at.*`)

// WantNoPanic fails the test if the member's latest process has panicked.
func (m *Member) WantNoPanic() {
	m.t.Helper()
	if line := panicLine.FindString(m.Output()); line != "" {
		m.t.Fatalf("%s (%s) has panicked: %s", m.Name, m.Binary, line)
	}
}

// Swap stops an etcd member, unless it has stopped, and starts Chainfire with its flags.
func (m *Member) Swap() {
	m.t.Helper()
	m.Stop()
	m.WantNoPanic()
	m.Binary = Server(m.t)
	m.Start()
}

// RollBack stops a Chainfire member, unless it has stopped, and starts etcd with its flags.
func (m *Member) RollBack(etcd Binary) {
	m.t.Helper()
	m.Stop()
	m.WantNoPanic()
	Check(m.t, ErrorOf(Server(m.t).Run(m.RollbackArgs()...)))
	m.Binary = etcd
	m.Start()
}

// RollbackArgs is the command line that turns the stopped member's directory into etcd's.
func (m *Member) RollbackArgs() []string {
	directories := slices.DeleteFunc(m.Args(), func(flag string) bool {
		return !strings.HasPrefix(flag, "--data-dir=") && !strings.HasPrefix(flag, "--wal-dir=")
	})
	return append([]string{"migrate", "rollback"}, directories...)
}

// ConnectionFlags point etcdctl, or a subcommand of Chainfire, at some members. With TLS, they give
// a certificate of the user "harness", as whom the members' own clients connect too.
func (c *Cluster) ConnectionFlags(members ...*Member) []string {
	var urls []string
	for _, m := range members {
		urls = append(urls, m.ClientURL())
	}
	flags := []string{"--endpoints=" + strings.Join(urls, ",")}
	if c.Authority != nil {
		files := c.Authority.Issue("harness")
		flags = append(flags, "--cacert="+files.CAFile, "--cert="+files.CertFile, "--key="+files.KeyFile)
	}
	return flags
}

// Finalize runs `chainfire migrate finalize` against one member. An error holds its output.
func (c *Cluster) Finalize(via *Member, flags ...string) error {
	return ErrorOf(Server(c.t).Run(slices.Concat([]string{"migrate", "finalize"}, c.ConnectionFlags(via), flags)...))
}

// MakeLeader transfers the leadership to a member, unless it leads. Every member must be running.
func (c *Cluster) MakeLeader(target *Member) {
	c.t.Helper()
	Eventually(c.t, target.Name+" to lead", func() error {
		leader := c.Leader()
		if leader == target {
			return nil
		}
		ctx, cancel := context.WithTimeout(context.Background(), Timeout/6)
		defer cancel()
		_, err := leader.MoveLeader(ctx, &pb.MoveLeaderRequest{TargetID: target.ID})
		return fmt.Errorf("%s led, and its transfer returned %v", leader.Name, err)
	})
}

// Join starts a Chainfire member that adds itself to the cluster, through via. It does not
// support TLS.
func (c *Cluster) Join(via *Member, flags ...string) *Member {
	c.t.Helper()
	m := c.newMember()
	m.Binary, m.flags = Server(c.t), slices.Concat(c.flags, flags, []string{"--join=" + via.ClientURL()})
	m.Start()
	c.Members = append(c.Members, m)
	return m
}
