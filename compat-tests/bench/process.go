package main

import (
	"time"

	"chainfire/compat-tests/harness"
)

// server is a process under load.
type server struct {
	addr    string
	process *harness.Process
}

// serversOf puts the leader first, so that a lone client always talks to it.
func serversOf(c *harness.Cluster) (servers []server) {
	leader := c.Leader()
	for _, m := range append([]*harness.Member{leader}, c.Others(leader)...) {
		servers = append(servers, server{m.ClientAddr, m.Process})
	}
	return servers
}

// cpuTime is the user and system time that the servers have used.
func cpuTime(servers []server) (total time.Duration) {
	for _, s := range servers {
		total += s.process.CPUTime()
	}
	return total
}

// memory is a member's VmRSS; its peak, VmHWM; or the part that is not mapped files, RssAnon.
func memory(m *harness.Member, name string) reading {
	return reading{value: m.MemoryMiB(name), unit: "MiB"}
}
