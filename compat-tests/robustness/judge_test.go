package robustness

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"go.etcd.io/etcd/tests/v3/robustness/model"
	"go.etcd.io/etcd/tests/v3/robustness/report"
	"go.etcd.io/etcd/tests/v3/robustness/validate"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest"

	"chainfire/compat-tests/harness"
)

const maxSearchTime = 2 * time.Minute

// judge checks a history against the model, and against the logs of all who
// were ever members. They must have stopped.
func judge(t *testing.T, w workload, history []report.ClientReport, members []*harness.Member, readLogs func() []model.EtcdRequest) {
	var result validate.RobustnessResult
	defer func() {
		if t.Failed() {
			keepEvidence(t, history, members, result.Linearization)
		}
	}()

	committed := readLogs()
	last := report.OperationsMaxRevision(history)
	if _, err := model.NewReplay(committed).StateForRevision(last); err != nil {
		t.Fatalf("the logs end before a revision that a client saw: %v", err)
	}

	logger := zaptest.NewLogger(t, zaptest.Level(zap.ErrorLevel))
	config := validate.Config{ExpectRevisionUnique: w.ExpectUniqueRevision()}
	result = validate.ValidateAndReturnVisualize(logger, config, history, committed, maxSearchTime)
	// result.Error would take a check that never ran for one that passed.
	for _, check := range []struct {
		name string
		validate.Result
	}{
		{"the model's assumptions", result.Assumptions},
		{"linearizability", result.Linearization.Result},
		{"watches", result.Watch},
		{"reads at old revisions", result.Serializable},
	} {
		switch check.Status {
		case validate.Success:
		case validate.Unknown:
			t.Errorf("%s: not checked", check.name)
		default:
			t.Errorf("%s: %s", check.name, check.Result)
		}
	}
	logSize(t, history, len(committed))
}

func logSize(t *testing.T, history []report.ClientReport, committed int) {
	var requests, failed, events int
	for _, client := range history {
		requests += len(client.KeyValue)
		events += client.WatchEventCount()
		for _, op := range client.KeyValue {
			if op.Output.(model.MaybeEtcdResponse).Error != "" {
				failed++
			}
		}
	}
	t.Logf("judged %d requests (%d failed, %d committed) and %d watch events", requests, failed, committed, events)
}

// keepEvidence saves a run that no seed can repeat, in the layout of etcd's reports.
func keepEvidence(t *testing.T, history []report.ClientReport, members []*harness.Member, search validate.LinearizationResult) {
	dir, err := os.MkdirTemp("", "robustness-")
	harness.Check(t, err)
	t.Logf("the history, the data directories and the members' output are in %s", dir)

	dataDirs := map[string]string{}
	for _, m := range members {
		dataDirs[m.Name] = m.DataDir
	}
	evidence, err := report.NewTestReport(zap.NewNop(), dir, dataDirs, nil)
	harness.Check(t, err)
	evidence.SetClientReports(history)
	harness.Check(t, evidence.SaveEtcdData())
	for _, m := range members {
		harness.Check(t, os.WriteFile(filepath.Join(dir, m.Name+".log"), []byte(m.Output()), 0o644))
	}
	if search.Status == validate.Failure {
		harness.Check(t, porcupine.VisualizePath(search.Model, search.Info, filepath.Join(dir, "history.html")))
	}
}
