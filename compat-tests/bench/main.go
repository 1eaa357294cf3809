// Command bench measures etcd and Chainfire in turn, with the same flags and
// fsync on, and prints the medians as a Markdown table.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"
	"time"

	"chainfire/compat-tests/harness"
)

var (
	rowNames    = flag.String("rows", names(func(s scenario) bool { return !s.isExtra }), "scenarios to run; there are also "+names(func(s scenario) bool { return s.isExtra }))
	serverNames = flag.String("servers", "etcd,chainfire,floor", "servers to measure; floor does no work")
	runs        = flag.Int("runs", 3, "runs of each scenario, each on a new cluster")
	duration    = flag.Duration("duration", 5*time.Second, "length of a load that has no fixed count")
	chart       = flag.String("chart", "", "write the ratios to this SVG file")
)

var binaries = map[string]func(harness.T) harness.Binary{"etcd": harness.Etcd, "chainfire": harness.Server}

func main() {
	log.SetFlags(0)
	flag.Parse()
	rows := choose("rows", *rowNames, names(func(scenario) bool { return true }))
	servers := choose("servers", *serverNames, "etcd,chainfire,floor")
	if *runs < 1 || *duration <= 0 || flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}

	var results report
	for _, s := range scenarios {
		if !slices.Contains(rows, s.name) {
			continue
		}
		// The servers take turns, so that a change in the machine's other load falls on all.
		for range *runs {
			for _, name := range servers {
				measure(s, name, &results)
			}
		}
	}
	fmt.Print(results.markdown())
	if *chart != "" {
		if err := os.WriteFile(*chart, []byte(results.chart()), 0o644); err != nil {
			log.Fatal(err)
		}
	}
}

func measure(s scenario, name string, results *report) {
	t := &scope{}
	defer t.close()
	record := func(row string, r reading) {
		log.Printf("%s, %s: %s", row, name, r)
		results.add(row, name, r)
	}
	compare := func(row string, r reading, baseline string, base reading) {
		row += " | " + baseline
		record(row, r)
		results.add(row, "baseline", base)
	}
	if binary, isReal := binaries[name]; isReal && (!s.isOwn || name == "chainfire") {
		s.run(trial{t, binary(t).Start(t, s.members, s.flags...), record, compare})
	} else if s.floor != nil && len(*results) > 0 {
		addr := harness.ReserveAddr(t)
		floor := harness.Spawn(t, harness.Binary(os.Getenv("FLOOR_BIN")).Command(addr))
		floor.AwaitOutput("listening")
		// It belongs beside the row that the real servers have just given.
		record((*results)[len(*results)-1].title, s.floor(t, []server{{addr, floor}}))
	}
}

func names(chosen func(scenario) bool) string {
	var found []string
	for _, s := range scenarios {
		if chosen(s) {
			found = append(found, s.name)
		}
	}
	return strings.Join(found, ",")
}

// choose keeps the order of allowed.
func choose(flagName, list, allowed string) []string {
	chosen, all := strings.Split(list, ","), strings.Split(allowed, ",")
	for _, name := range chosen {
		if !slices.Contains(all, name) {
			log.Fatalf("-%s: %q is not one of %s", flagName, name, allowed)
		}
	}
	return slices.DeleteFunc(all, func(name string) bool { return !slices.Contains(chosen, name) })
}
