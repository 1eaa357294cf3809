package differential

import (
	"context"
	"errors"
	"fmt"
	"io"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/protobuf/proto"

	"chainfire/compat-tests/harness"
)

// The limits are low so that random requests run into them.
const (
	maxTxnOps       = 12
	maxRequestBytes = 256 << 10
)

// server is one side of a round.
type server struct {
	*harness.Member
	clusterID uint64
	watch     *watchStream
}

// outcome is what a server made of a request.
type outcome struct {
	Responses []proto.Message
	// Error holds the gRPC code and text.
	Error string
}

func outcomeOf(resp proto.Message, err error) outcome {
	if err != nil {
		return outcome{Error: err.Error()}
	}
	return outcome{Responses: []proto.Message{resp}}
}

func startServer(t harness.T, binary harness.Binary) *server {
	m := binary.Start(t, 1,
		"--unsafe-no-fsync", "--heartbeat-interval=10", "--election-timeout=100",
		fmt.Sprint("--max-txn-ops=", maxTxnOps), fmt.Sprint("--max-request-bytes=", maxRequestBytes),
	).Members[0]
	return &server{Member: m, clusterID: m.MustStatus().Header.ClusterId, watch: openWatchStream(t, m.Client)}
}

// send makes a request of a store that is at the given revision. The error is
// for behaviour that is wrong whatever the other server does.
func (s *server) send(req proto.Message, revision int64) (outcome, error) {
	ctx := context.Background()
	switch req := req.(type) {
	case *pb.RangeRequest:
		return outcomeOf(s.Range(ctx, req)), nil
	case rangeStreamRequest:
		return s.rangeStream(ctx, req.RangeRequest)
	case *pb.PutRequest:
		return outcomeOf(s.Put(ctx, req)), nil
	case *pb.DeleteRangeRequest:
		return outcomeOf(s.DeleteRange(ctx, req)), nil
	case *pb.TxnRequest:
		return outcomeOf(s.Txn(ctx, req)), nil
	case *pb.CompactionRequest:
		return outcomeOf(s.Compact(ctx, req)), nil
	case *pb.LeaseGrantRequest:
		return s.grant(ctx, req)
	case *pb.LeaseRevokeRequest:
		return outcomeOf(s.LeaseRevoke(ctx, req)), nil
	case *pb.LeaseKeepAliveRequest:
		return outcomeOf(s.KeepAliveOnce(ctx, req.ID)), nil
	case *pb.LeaseTimeToLiveRequest:
		return outcomeOf(s.LeaseTimeToLive(ctx, req)), nil
	case *pb.LeaseLeasesRequest:
		return outcomeOf(s.LeaseLeases(ctx, req)), nil
	case *pb.AlarmRequest:
		return outcomeOf(s.Alarm(ctx, req)), nil
	case *pb.HashKVRequest:
		return outcomeOf(s.HashKV(ctx, req)), nil
	case *pb.WatchCreateRequest:
		return s.watch.create(req)
	case *pb.WatchCancelRequest:
		return s.watch.cancel(req.WatchId)
	case *pb.WatchProgressRequest:
		return s.watch.catchUp(revision)
	}
	panic(fmt.Sprintf("no way to send a %T", req))
}

// rangeStreamRequest is a RangeRequest for the RangeStream method.
type rangeStreamRequest struct{ *pb.RangeRequest }

func (s *server) rangeStream(ctx context.Context, req *pb.RangeRequest) (outcome, error) {
	ctx, cancel := context.WithTimeout(ctx, harness.Timeout)
	defer cancel()
	stream, err := s.RangeStream(ctx, req)
	if err != nil {
		return outcome{}, err
	}
	whole := &pb.RangeResponse{}
	for {
		chunk, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return outcomeOf(whole, nil), nil
		} else if err != nil {
			return outcomeOf(nil, err), nil
		}
		if err := joinChunk(whole, chunk.RangeResponse); err != nil {
			return outcome{}, err
		}
	}
}

// grant revokes at once a lease whose id the server picked, as that id would
// make the stores differ.
func (s *server) grant(ctx context.Context, req *pb.LeaseGrantRequest) (outcome, error) {
	resp, err := s.LeaseGrant(ctx, req)
	if err != nil || req.ID != 0 {
		return outcomeOf(resp, err), nil
	}
	_, err = s.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: resp.ID})
	if resp.TTL < longTTL && harness.SameError(err, rpctypes.ErrGRPCLeaseNotFound) {
		err = nil // It may have expired already.
	}
	return outcomeOf(resp, nil), err
}
