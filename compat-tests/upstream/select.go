package main

// Which tests run, and which may run side by side.

import (
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
)

// shareStride makes a run without -full take every third test. Related tests
// are neighbours by name, so each family keeps some of its members.
const shareStride = 3

// timed matches the tests that assert a latency, which holds only on idle cores.
var timed = regexp.MustCompile(`^(TestWatchDelay|TestGracefulShutdown$)`)

// failsSlowly matches the listed tests that wait for a minute before they fail. The share leaves them out.
var failsSlowly = regexp.MustCompile(`^(TestDowngradeUpgrade|TestDowngradeCancellation(After|Right)|TestMixVersionsSnapshotByMockingPartition$)`)

// listTests returns the sorted names of a test binary's top-level tests.
func listTests(binary string) ([]string, error) {
	out, err := exec.Command(binary, "-test.list=^Test").Output()
	if err != nil {
		return nil, fmt.Errorf("listing the tests of %s: %w", binary, err)
	}
	tests := strings.Fields(string(out))
	slices.Sort(tests)
	return tests, nil
}

func choose(all []string, pattern *regexp.Regexp, full bool) (chosen []string) {
	for i, test := range all {
		wanted := full || i%shareStride == 0 && !failsSlowly.MatchString(test)
		if pattern != nil {
			wanted = pattern.MatchString(test)
		}
		if wanted {
			chosen = append(chosen, test)
		}
	}
	return chosen
}

func splitByTiming(tests []string) (together, alone []string) {
	for _, test := range tests {
		if timed.MatchString(test) {
			alone = append(alone, test)
		} else {
			together = append(together, test)
		}
	}
	return together, alone
}

// mayRun keeps every test's traffic on this machine.
func mayRun(test string, isolated bool) bool {
	switch test {
	case "TestEtcdPeerLocalAddr": // Dials a public address to learn its own.
		return false
	case "TestCtlV3MemberAddAsLearnerWithOneMemberDown": // Adds a member at a private address, which the others then dial.
		return isolated
	case "TestEtcdMultiPeer", "TestEtcdPeerCNAuth", "TestEtcdPeerMultiCNAuth", "TestEtcdPeerNameAuth", "TestEtcdTLSVersion":
		return isolated // These listen on every interface.
	}
	return true
}
