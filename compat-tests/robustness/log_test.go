package robustness

// The requests that a cluster committed, in the model's terms.

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/tests/v3/robustness/model"
	"go.etcd.io/etcd/tests/v3/robustness/report"
	"go.uber.org/zap"
	"google.golang.org/protobuf/encoding/protojson"

	"chainfire/compat-tests/harness"
)

func committedRequests(t *testing.T, members []*harness.Member) (requests []model.EtcdRequest) {
	var dirs []string
	for _, m := range members {
		dirs = append(dirs, m.DataDir)
	}
	if !harness.Server(t).IsChainfire(t) {
		requests, err := report.PersistedRequests(zap.NewNop(), dirs)
		harness.Check(t, err)
		return requests
	}

	return dumpLog(t, dirs...).requests()
}

// commitLog has the committed requests by their index.
type commitLog map[uint64]model.EtcdRequest

func (l commitLog) requests() (requests []model.EtcdRequest) {
	for _, index := range slices.Sorted(maps.Keys(l)) {
		requests = append(requests, l[index])
	}
	return requests
}

// dumpLog reads the logs of stopped Chainfire members.
func dumpLog(t *testing.T, args ...string) commitLog {
	var complaint bytes.Buffer
	cmd := harness.Server(t).Command(append([]string{"log", "dump"}, args...)...)
	cmd.Stderr = &complaint
	dump, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &complaint)
	}
	log := commitLog{}
	for line := range bytes.Lines(dump) {
		var entry struct {
			Index   uint64 `json:"index,string"`
			Command command
		}
		harness.Check(t, json.Unmarshal(line, &entry))
		if bytes.Contains(line, []byte(`"command":{"internal":true}`)) || bytes.Contains(line, []byte(`"command":{}`)) {
			continue // An entry of etcd's that has no effect, such as the cluster version.
		}
		request, err := entry.Command.request()
		if err != nil {
			t.Fatalf("%v, in the entry %s", err, line)
		}
		if request != nil {
			log[entry.Index] = *request
		}
	}
	return log
}

// command has the kinds of chainfire.internal.Command that a run can cause.
type command struct {
	Put         json.RawMessage `json:"put"`
	DeleteRange json.RawMessage `json:"delete_range"`
	Txn         json.RawMessage `json:"txn"`
	Compact     *int64          `json:"compact,string"`
	GrantLease  *struct {
		ID int64 `json:"id,string"`
	} `json:"grant_lease"`
	RevokeLease  *int64 `json:"revoke_lease,string"`
	ReviewLeases *struct {
		Expired []string `json:"expired"`
	} `json:"review_leases"`
	AddMember      json.RawMessage `json:"add_member"`
	RemoveMember   json.RawMessage `json:"remove_member"`
	AnnounceMember json.RawMessage `json:"announce_member"`
	MigrationStep  json.RawMessage `json:"migration_step"`
}

// request returns nil for a command that changes nothing in the model.
func (c command) request() (*model.EtcdRequest, error) {
	switch {
	case c.Put != nil:
		return parseTxn(fmt.Appendf(nil, `{"success":[{"request_put":%s}]}`, c.Put))
	case c.DeleteRange != nil:
		return parseTxn(fmt.Appendf(nil, `{"success":[{"request_delete_range":%s}]}`, c.DeleteRange))
	case c.Txn != nil:
		return parseTxn(c.Txn)
	case c.Compact != nil:
		return &model.EtcdRequest{Type: model.Compact, Compact: &model.CompactRequest{Revision: *c.Compact}}, nil
	case c.GrantLease != nil:
		return &model.EtcdRequest{Type: model.LeaseGrant, LeaseGrant: &model.LeaseGrantRequest{LeaseID: c.GrantLease.ID}}, nil
	case c.RevokeLease != nil:
		return &model.EtcdRequest{Type: model.LeaseRevoke, LeaseRevoke: &model.LeaseRevokeRequest{LeaseID: *c.RevokeLease}}, nil
	case c.ReviewLeases != nil && len(c.ReviewLeases.Expired) > 0:
		return nil, errors.New("a lease of two hours has expired")
	case c.ReviewLeases != nil, c.AddMember != nil, c.RemoveMember != nil, c.AnnounceMember != nil, c.MigrationStep != nil:
		return nil, nil
	default:
		return nil, errors.New("nothing asked for this kind of command")
	}
}

func parseTxn(text []byte) (*model.EtcdRequest, error) {
	var txn pb.TxnRequest
	if err := protojson.Unmarshal(text, &txn); err != nil {
		return nil, err
	}
	return txnRequest(&txn)
}

func txnRequest(txn *pb.TxnRequest) (*model.EtcdRequest, error) {
	var conditions []model.EtcdCondition
	for _, c := range txn.Compare {
		if c.Result != pb.Compare_EQUAL || (c.Target != pb.Compare_MOD && c.Target != pb.Compare_VERSION) {
			return nil, fmt.Errorf("the model has no comparison like %v", c)
		}
		conditions = append(conditions, model.EtcdCondition{
			Key: string(c.Key), ExpectedRevision: c.GetModRevision(), ExpectedVersion: c.GetVersion(),
		})
	}
	success, successErr := writes(txn.Success)
	failure, failureErr := writes(txn.Failure)
	return &model.EtcdRequest{
		Type: model.Txn,
		Txn:  &model.TxnRequest{Conditions: conditions, OperationsOnSuccess: success, OperationsOnFailure: failure},
	}, errors.Join(successErr, failureErr)
}

// writes leaves out the reads, which change nothing, and which etcd's and Chainfire's logs record differently.
func writes(branch []*pb.RequestOp) (ops []model.EtcdOperation, err error) {
	for _, op := range branch {
		switch put, del := op.GetRequestPut(), op.GetRequestDeleteRange(); {
		case onlyReads(op):
		case put != nil:
			options := model.PutOptions{Key: string(put.Key), Value: model.ToValueOrHash(string(put.Value)), LeaseID: put.Lease}
			ops = append(ops, model.EtcdOperation{Type: model.PutOperation, Put: options})
		case del != nil && len(del.RangeEnd) == 0:
			ops = append(ops, model.EtcdOperation{Type: model.DeleteOperation, Delete: model.DeleteOptions{Key: string(del.Key)}})
		default:
			return nil, fmt.Errorf("the model has no operation like %v", op)
		}
	}
	return ops, nil
}

func onlyReads(op *pb.RequestOp) bool {
	if txn := op.GetRequestTxn(); txn != nil {
		return !slices.ContainsFunc(slices.Concat(txn.Success, txn.Failure), func(op *pb.RequestOp) bool { return !onlyReads(op) })
	}
	return op.GetRequestRange() != nil
}
