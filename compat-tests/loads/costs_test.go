package loads

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// cost is what the measured part of a load took. It is zero if the load did not complete.
type cost struct {
	// cpu is the sum over all members.
	cpu time.Duration
	// peakMiB is the most resident memory that any one member had.
	peakMiB float64
}

func (c cost) String() string {
	if c == (cost{}) {
		return "did not complete"
	}
	return fmt.Sprintf("%.2f s, %.0f MiB", c.cpu.Seconds(), c.peakMiB)
}

type costRow struct {
	test            string
	etcd, chainfire cost
}

var costRows []costRow

// TestMain prints the costs as a Markdown table.
func TestMain(m *testing.M) {
	m.Run()
	if len(costRows) == 0 {
		return
	}
	fmt.Println("| Load | etcd | Chainfire | CPU, as a share of etcd's | Memory, likewise |\n|---|---|---|---|---|")
	for _, row := range costRows {
		shares := "|"
		if row.etcd.cpu > 0 && row.chainfire != (cost{}) {
			shares = fmt.Sprintf("%.2f | %.2f", row.chainfire.cpu.Seconds()/row.etcd.cpu.Seconds(), row.chainfire.peakMiB/row.etcd.peakMiB)
		}
		fmt.Printf("| `%s` | %v | %v | %s |\n", strings.TrimPrefix(row.test, "Test"), row.etcd, row.chainfire, shares)
	}
}
