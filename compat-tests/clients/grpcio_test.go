package clients

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"chainfire/compat-tests/harness"
)

var grpcio = library{name: "grpcio", command: []string{"python/bin/python", "python/cases/grpcio_cases.py"}}

func TestGrpcioWithAnEndpointList(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3)
	var addrs []string
	for _, m := range c.Members {
		addrs = append(addrs, m.ClientAddr)
	}
	target := "ipv4:" + strings.Join(addrs, ",")
	awaitSuccess(t, grpcio.run(t, "calls", target))

	program := grpcio.run(t, "failover", target)
	inUse := program.AwaitOutput(`using (\d+)\n`)[1]
	for _, m := range c.Members {
		if fmt.Sprint(m.ID) == inUse {
			m.Kill()
		}
	}
	awaitSuccess(t, program)
}

func TestGrpcioOnAUnixSocket(t *testing.T) {
	t.Parallel()
	m, socket := harness.Start(t, 1).Members[0], filepath.Join(t.TempDir(), "etcd.sock")
	m.Stop()
	m.AddFlags("--listen-client-urls=" + m.ClientURL() + ",unix://" + socket)
	m.Start()
	for _, target := range []string{"unix://" + socket, "unix:" + socket} {
		awaitSuccess(t, grpcio.run(t, "calls", target))
	}
}
