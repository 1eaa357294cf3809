// Upstream runs one of etcd's own test suites, unmodified, against a server,
// and compares the results with the list in not-passing.txt.
//
// scripts/compat builds the binaries and calls it. As in the other suites,
// CHAINFIRE_BIN is the server, ETCDCTL_BIN and ETCDUTL_BIN are the tools, and
// OLD_ETCDS has the last release.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

type options struct {
	suite    string
	binary   string
	fixtures string
	logs     string
	full     bool
	pattern  *regexp.Regexp
	jobs     int
	limit    time.Duration
	verbose  bool
}

func main() {
	if len(os.Args) > 1 && os.Args[1] == superviseCommand {
		os.Exit(supervise(os.Args[2:]))
	}
	if filepath.Base(os.Args[0]) == serverName {
		fmt.Fprintln(os.Stderr, "launcher:", launch(os.Args))
		os.Exit(1)
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	if err := run(ctx, parseOptions()); err != nil {
		fmt.Fprintln(os.Stderr, "upstream:", err)
		os.Exit(1)
	}
}

func parseOptions() (o options) {
	flag.StringVar(&o.suite, "suite", "", "the suite's name in the list: common or e2e")
	flag.StringVar(&o.binary, "binary", "", "the suite's compiled tests")
	flag.StringVar(&o.fixtures, "fixtures", "", "the fixtures folder of etcd's tests module")
	flag.StringVar(&o.logs, "logs", "", "the folder for the output of tests that fail")
	flag.BoolVar(&o.full, "full", false, "run every test, not a fixed share")
	flag.Func("run", "run every top-level test that matches this `regexp`", func(s string) (err error) {
		o.pattern, err = regexp.Compile(s)
		return err
	})
	flag.IntVar(&o.jobs, "jobs", 3, "how many tests run at once")
	flag.DurationVar(&o.limit, "limit", 5*time.Minute, "the time limit of each test")
	flag.BoolVar(&o.verbose, "v", false, "print every result, not only the unexpected ones")
	flag.Parse()
	return o
}

func run(ctx context.Context, o options) error {
	if o.suite == "" || o.binary == "" || o.fixtures == "" || o.logs == "" || flag.NArg() > 0 {
		return errors.New("expected -suite, -binary, -fixtures and -logs, and no arguments")
	}
	if o.jobs < 1 || o.limit <= 0 {
		return errors.New("-jobs and -limit must be positive")
	}
	all, err := listTests(o.binary)
	if err != nil {
		return err
	}
	listed, err := parseList(notPassing, o.suite, all)
	if err != nil {
		return err
	}
	chosen := choose(all, o.pattern, o.full)
	if len(chosen) == 0 {
		fmt.Printf("%s: no test matches\n", o.suite)
		return nil
	}

	box, err := newSandbox(o)
	if err != nil {
		return err
	}
	defer box.close()
	if !box.serverIsChainfire {
		listed = listed.forEtcd()
	}
	if !box.isolated {
		o.jobs = 1
	}

	report := newReport(os.Stdout, o.suite, listed, o.verbose)
	together, alone := splitByTiming(chosen)
	err = errors.Join(runAll(ctx, box, together, o.jobs, report), runAll(ctx, box, alone, 1, report))
	if ctx.Err() != nil {
		return errors.New("interrupted")
	}
	if err != nil {
		return err
	}
	return report.finish(len(all))
}

func runAll(ctx context.Context, box *sandbox, tests []string, jobs int, report *report) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(jobs)
	for _, test := range tests {
		group.Go(func() error {
			result, err := box.run(ctx, test)
			if err == nil {
				report.add(result)
			}
			return err
		})
	}
	return group.Wait()
}
