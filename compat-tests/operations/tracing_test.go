package operations

import (
	"context"
	"encoding/hex"
	"net"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"chainfire/compat-tests/harness"
)

// collector passes on the spans of Put calls.
type collector struct {
	collectorpb.UnimplementedTraceServiceServer
	puts chan *tracepb.Span
}

func (c collector) Export(_ context.Context, req *collectorpb.ExportTraceServiceRequest) (*collectorpb.ExportTraceServiceResponse, error) {
	for _, resource := range req.ResourceSpans {
		for _, scope := range resource.ScopeSpans {
			for _, span := range scope.Spans {
				if span.Name == "etcdserverpb.KV/Put" {
					c.puts <- span
				}
			}
		}
	}
	return &collectorpb.ExportTraceServiceResponse{}, nil
}

func TestOnlyTheTracedCallReachesTheCollector(t *testing.T) {
	const trace, parent = "0102030405060708090a0b0c0d0e0f10", "1112131415161718"
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(t, err)
	server, puts := grpc.NewServer(), make(chan *tracepb.Span, 2)
	collectorpb.RegisterTraceServiceServer(server, collector{puts: puts})
	go server.Serve(listener)
	t.Cleanup(server.Stop)

	m := harness.Start(t, 1, "--enable-distributed-tracing", "--distributed-tracing-address="+listener.Addr().String()).Members[0]
	m.MustPut("untraced", "")
	ctx := metadata.AppendToOutgoingContext(t.Context(), "traceparent", "00-"+trace+"-"+parent+"-01")
	_, err = m.Put(ctx, &pb.PutRequest{Key: []byte("traced")})
	harness.Check(t, err)

	select {
	case span := <-puts:
		if hex.EncodeToString(span.TraceId) != trace || hex.EncodeToString(span.ParentSpanId) != parent || span.Kind != tracepb.Span_SPAN_KIND_SERVER {
			t.Fatalf("the first span is not the traced call's: %v", span)
		}
	case <-time.After(harness.Timeout):
		t.Fatal("no span arrived")
	}
}
