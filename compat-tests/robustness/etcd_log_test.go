package robustness

// The requests that an etcd member knows to be committed.

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.etcd.io/etcd/server/v3/storage/wal/walpb"
	"go.etcd.io/etcd/tests/v3/robustness/model"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"chainfire/compat-tests/harness"
)

// readEtcdLog reads the log of a stopped etcd member. etcd's own reader needs the logs of a whole
// cluster, since it tells committed entries from stale ones by a vote.
func readEtcdLog(t *testing.T, dataDir string) commitLog {
	log, uncommitted := commitLog{}, map[uint64]*raftpb.Entry{}
	decoder, record := openEtcdLog(t, dataDir), &walpb.Record{}
	for {
		err := decoder.Decode(record)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return log
		}
		harness.Check(t, err)
		switch record.GetType() {
		case wal.CrcType:
			decoder.UpdateCRC(record.GetCrc())
		case wal.EntryType:
			entry := wal.MustUnmarshalEntry(record.Data)
			uncommitted[entry.GetIndex()] = entry
		case wal.SnapshotType: // A snapshot from the leader replaces entries that may be stale.
			var snapshot walpb.Snapshot
			harness.Check(t, proto.Unmarshal(record.Data, &snapshot))
			takeUpTo(uncommitted, snapshot.GetIndex())
		case wal.StateType:
			for _, entry := range takeUpTo(uncommitted, wal.MustUnmarshalState(record.Data).GetCommit()) {
				request, err := parseEtcdEntry(entry)
				harness.Check(t, err)
				if request != nil {
					log[entry.GetIndex()] = *request
				}
			}
		}
	}
}

func openEtcdLog(t *testing.T, dataDir string) wal.Decoder {
	paths, err := filepath.Glob(filepath.Join(dataDir, "member", "wal", "*.wal"))
	harness.Check(t, err)
	var files []fileutil.FileReader
	for _, path := range paths {
		file, err := os.Open(path)
		harness.Check(t, err)
		t.Cleanup(func() { file.Close() })
		files = append(files, fileutil.NewFileReader(file))
	}
	return wal.NewDecoder(files...)
}

func takeUpTo(entries map[uint64]*raftpb.Entry, last uint64) (taken []*raftpb.Entry) {
	for index, entry := range entries {
		if index <= last {
			taken = append(taken, entry)
			delete(entries, index)
		}
	}
	return taken
}

// parseEtcdEntry returns nil for an entry that changes nothing in the model.
func parseEtcdEntry(entry *raftpb.Entry) (*model.EtcdRequest, error) {
	var r pb.InternalRaftRequest
	// Only the requests of clients have a header. etcd 3.5 sends its own in the format of v2.
	if entry.GetType() != raftpb.EntryNormal || proto.Unmarshal(entry.Data, &r) != nil || r.Header == nil {
		return nil, nil
	}
	switch {
	case r.Put != nil:
		return txnRequest(&pb.TxnRequest{Success: []*pb.RequestOp{harness.PutOp(r.Put)}})
	case r.DeleteRange != nil:
		return txnRequest(&pb.TxnRequest{Success: []*pb.RequestOp{{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: r.DeleteRange}}}})
	case r.Txn != nil:
		return txnRequest(r.Txn)
	case r.Compaction != nil:
		return command{Compact: &r.Compaction.Revision}.request()
	case r.LeaseGrant != nil:
		return &model.EtcdRequest{Type: model.LeaseGrant, LeaseGrant: &model.LeaseGrantRequest{LeaseID: r.LeaseGrant.ID}}, nil
	case r.LeaseRevoke != nil:
		return command{RevokeLease: &r.LeaseRevoke.ID}.request()
	case r.ClusterMemberAttrSet != nil, r.ClusterVersionSet != nil, r.Range != nil: // A step of a migration travels in a Range.
		return nil, nil
	default:
		return nil, fmt.Errorf("nothing asked for the entry %v", &r)
	}
}
