package harness

import (
	"context"
	"math"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
)

// Client is the raw gRPC stubs of one member. Unlike etcd's client library it
// never retries, fails over or rewrites an error, so tests see what was sent.
type Client struct {
	pb.KVClient
	pb.WatchClient
	pb.LeaseClient
	pb.ClusterClient
	pb.MaintenanceClient
	Conn *grpc.ClientConn
}

// Dial gives a client with a connection of its own, which has no TLS unless an
// option adds it.
func Dial(t T, addr string, options ...grpc.DialOption) Client {
	t.Helper()
	options = append([]grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials())}, options...)
	conn, err := grpc.NewClient("passthrough:///"+addr, append(options,
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true), grpc.MaxCallRecvMsgSize(math.MaxInt32)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1, MaxDelay: 50 * time.Millisecond},
			MinConnectTimeout: Timeout,
		}),
		grpc.WithUnaryInterceptor(withDeadline),
	)...)
	Check(t, err)
	t.Cleanup(func() { conn.Close() })
	return Client{
		KVClient:          pb.NewKVClient(conn),
		WatchClient:       pb.NewWatchClient(conn),
		LeaseClient:       pb.NewLeaseClient(conn),
		ClusterClient:     pb.NewClusterClient(conn),
		MaintenanceClient: pb.NewMaintenanceClient(conn),
		Conn:              conn,
	}
}

func withDeadline(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	if _, isSet := ctx.Deadline(); !isSet {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, Timeout)
		defer cancel()
	}
	return invoke(ctx, method, req, reply, conn, opts...)
}

// KeepAliveOnce renews a lease over a stream of its own.
func (c Client) KeepAliveOnce(ctx context.Context, id int64) (*pb.LeaseKeepAliveResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	stream, err := c.LeaseKeepAlive(ctx)
	if err != nil {
		return nil, err
	}
	_ = stream.Send(&pb.LeaseKeepAliveRequest{ID: id}) // Recv reports why a stream broke.
	return stream.Recv()
}

// Prefix asks for the keys that start with prefix, which must not end in 0xff.
func Prefix(prefix string) *pb.RangeRequest {
	end := []byte(prefix)
	end[len(end)-1]++
	return &pb.RangeRequest{Key: []byte(prefix), RangeEnd: end}
}

// PutOp is a put inside a Txn.
func PutOp(put *pb.PutRequest) *pb.RequestOp {
	return &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: put}}
}

// TxnOp is a Txn inside a Txn.
func TxnOp(txn *pb.TxnRequest) *pb.RequestOp {
	return &pb.RequestOp{Request: &pb.RequestOp_RequestTxn{RequestTxn: txn}}
}

// CreateWatch is the stream message that creates a watcher.
func CreateWatch(create *pb.WatchCreateRequest) *pb.WatchRequest {
	return &pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: create}}
}

// CancelWatch is the stream message that cancels a watcher.
func CancelWatch(id int64) *pb.WatchRequest {
	return &pb.WatchRequest{RequestUnion: &pb.WatchRequest_CancelRequest{CancelRequest: &pb.WatchCancelRequest{WatchId: id}}}
}

// RequestProgress is the stream message that asks for a progress notice.
func RequestProgress() *pb.WatchRequest {
	return &pb.WatchRequest{RequestUnion: &pb.WatchRequest_ProgressRequest{ProgressRequest: &pb.WatchProgressRequest{}}}
}
