package main

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestOnlyANewMemberOfAMixedLayoutWaits(t *testing.T) {
	dir := t.TempDir()
	peers := func(name string) []string {
		return peersToAwait([]string{"--name=" + name, "--data-dir", dir, "--initial-cluster=a=http://a:1,b=http://b:2"})
	}
	if got := peers("TestKVPutQuorumLastVersion-test-2"); !slices.Equal(got, []string{"http://a:1", "http://b:2"}) {
		t.Errorf("a new member waits for %q", got)
	}
	if got := peers("TestKVPutNoTLS-test-2"); got != nil {
		t.Errorf("a member of another layout waits for %q", got)
	}
	if err := os.Mkdir(filepath.Join(dir, "member"), 0o700); err != nil {
		t.Fatal(err)
	}
	if got := peers("TestKVPutQuorumLastVersion-test-2"); got != nil {
		t.Errorf("a member that restarts waits for %q", got)
	}
}
