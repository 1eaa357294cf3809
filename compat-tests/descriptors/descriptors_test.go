package descriptors

import (
	"context"
	"fmt"
	"net"
	"testing"

	"github.com/google/go-cmp/cmp"
	"go.etcd.io/etcd/api/v3/authpb"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3election/v3electionpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3lock/v3lockpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/reflection"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"

	"chainfire/compat-tests/harness"
)

func TestDescriptorsEqualEtcds(t *testing.T) {
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("etcd has no reflection service")
	}
	compareWithEtcd(t, harness.Start(t, 1).Members[0].Conn)
}

// TestEtcdEqualsItself proves the comparison on a reflection service that
// offers the descriptors linked into this test.
func TestEtcdEqualsItself(t *testing.T) {
	listener, err := net.Listen("tcp", harness.ReserveAddr(t))
	harness.Check(t, err)
	server := grpc.NewServer()
	reflection.RegisterV1(server)
	go server.Serve(listener)
	defer server.Stop()

	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	harness.Check(t, err)
	defer conn.Close()
	compareWithEtcd(t, conn)
}

// compareWithEtcd goes by symbol, since the files are split and named differently.
func compareWithEtcd(t *testing.T, conn *grpc.ClientConn) {
	want := symbols{}
	for _, inFile := range []proto.Message{
		&etcdserverpb.RangeRequest{}, &mvccpb.KeyValue{}, &authpb.User{}, &v3lockpb.LockRequest{}, &v3electionpb.CampaignRequest{},
	} {
		want.addFile(protodesc.ToFileDescriptorProto(inFile.ProtoReflect().Descriptor().ParentFile()))
	}

	got := symbols{}
	for name := range want {
		if got[name] == nil {
			if err := fetch(t.Context(), conn, name, got); err != nil {
				t.Errorf("%s: %v", name, err)
				continue
			}
		}
		if diff := cmp.Diff(want[name], got[name]); diff != "" {
			t.Errorf("%s (- etcd, + server under test):\n%s", name, diff)
		}
	}
}

// fetch adds the symbols of the file that defines name.
func fetch(ctx context.Context, conn *grpc.ClientConn, name string, into symbols) error {
	ctx, cancel := context.WithTimeout(ctx, harness.Timeout)
	defer cancel()
	stream, err := reflectionpb.NewServerReflectionClient(conn).ServerReflectionInfo(ctx)
	if err != nil {
		return err
	}
	_ = stream.Send(&reflectionpb.ServerReflectionRequest{ // Recv reports why a stream broke.
		MessageRequest: &reflectionpb.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: name},
	})
	resp, err := stream.Recv()
	if err != nil {
		return err
	}
	if refusal := resp.GetErrorResponse(); refusal != nil {
		return fmt.Errorf("reflection answers: %s", refusal.ErrorMessage)
	}
	for _, encoded := range resp.GetFileDescriptorResponse().GetFileDescriptorProto() {
		file := &descriptorpb.FileDescriptorProto{}
		if err := proto.Unmarshal(encoded, file); err != nil {
			return err
		}
		into.addFile(file)
	}
	return nil
}
