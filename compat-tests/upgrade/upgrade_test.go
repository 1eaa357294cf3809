// Package upgrade moves a cluster between two releases, a member at a time and under load.
package upgrade

import (
	"os"
	"strings"
	"testing"
	"time"

	"chainfire/compat-tests/harness"
)

func TestUpgradeAndRollBack(t *testing.T) {
	old, current := harness.Binary(os.Getenv("OLD_BIN")), harness.Server(t)
	if old == "" {
		t.Fatal("OLD_BIN is not set; scripts/compat-upgrade builds it")
	}
	// With so short a log in memory, a member comes back by a snapshot from the other release.
	c, ledger := old.Start(t, 3, "--snapshot-catchup-entries=10"), harness.NewLedger(t)
	stop := ledger.Write(c.Members, 4, time.Millisecond)
	timestamp := func(m *harness.Member) (string, error) {
		output, err := current.Command("tso", "timestamp", "--endpoints="+m.ClientAddr).CombinedOutput()
		return string(output), err
	}
	roll := func(to harness.Binary, afterEach func(done int)) {
		for i, m := range c.Members {
			ledger.AwaitMore(500)
			if status := m.Stop(); status != 0 {
				t.Fatalf("%s exited with %d", m.Name, status)
			}
			ledger.AwaitMore(500)
			m.Binary = to
			m.Start()
			afterEach(i + 1)
		}
		ledger.AwaitMore(500)
	}

	// Timestamps need every member to have them, and only the first release does not.
	_, err := timestamp(c.Members[0])
	lacksTimestamps := err != nil
	roll(current, func(done int) {
		output, err := timestamp(c.Members[done-1])
		mustRefuse := lacksTimestamps && done < len(c.Members)
		if mustRefuse != (err != nil) || mustRefuse != strings.Contains(output, "older release") {
			t.Errorf("with %d upgraded, a timestamp gave %v: %s", done, err, output)
		}
	})
	roll(old, func(int) {})
	roll(current, func(int) {})
	stop()
	ledger.Verify(c)
	c.AwaitEqualHashes()
}
