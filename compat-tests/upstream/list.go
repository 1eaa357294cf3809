package main

// The checked-in list of the tests that do not pass.

import (
	_ "embed"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const listName = "not-passing.txt"

//go:embed not-passing.txt
var notPassing string

// stopsEtcdToo has the acceptable reasons, and whether each holds for etcd as well.
var stopsEtcdToo = map[string]bool{
	"etcd-too":     true,
	"gofail":       true,
	"downgrade":    false,
	"snapshot-log": false,
	"data-files":   false,
	"go-runtime":   false,
	"proxy":        false,
}

// list gives the reason why each of its tests does not pass.
type list map[string]string

// parseList returns the entries of one suite, whose tests are given.
func parseList(text, suite string, tests []string) (list, error) {
	listed := list{}
	for i, line := range strings.Split(text, "\n") {
		fields := strings.Fields(line)
		if len(fields) == 0 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		if err := listed.add(fields, suite, tests); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", listName, i+1, err)
		}
	}
	return listed, nil
}

func (l list) add(fields []string, suite string, tests []string) error {
	if len(fields) < 4 {
		return fmt.Errorf("expected a suite, a test, a reason and an explanation")
	}
	test, reason := fields[1], fields[2]
	if _, ok := stopsEtcdToo[reason]; !ok {
		return fmt.Errorf("the reason %q is not one of %v", reason, slices.Sorted(maps.Keys(stopsEtcdToo)))
	}
	switch {
	case fields[0] != "common" && fields[0] != "e2e":
		return fmt.Errorf("there is no suite %q", fields[0])
	case fields[0] != suite:
		return nil
	case !slices.Contains(tests, test):
		return fmt.Errorf("%s has no test %s", suite, test)
	case l[test] != "":
		return fmt.Errorf("%s is listed twice", test)
	}
	l[test] = reason
	return nil
}

// forEtcd is the part of the list that holds when etcd is the server. Running
// etcd against it checks the reasons themselves.
func (l list) forEtcd() list {
	part := maps.Clone(l)
	maps.DeleteFunc(part, func(_, reason string) bool { return !stopsEtcdToo[reason] })
	return part
}

// surprise says how a result contradicts the list, or is empty if it does not.
func (l list) surprise(r result) string {
	switch reason := l[r.test]; {
	case r.outcome == passed && reason != "":
		return fmt.Sprintf("passed, but is listed as %s", reason)
	case r.outcome == failed && reason == "", r.outcome == skipped && reason == "":
		return fmt.Sprintf("%s, and is not listed", r.outcome)
	}
	return ""
}
