package behaviour

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"

	"chainfire/compat-tests/harness"
)

func TestASnapshotBeingSavedOutlastsSIGTERM(t *testing.T) {
	m := startOne(t)
	for i := range 8 {
		m.MustPut(fmt.Sprint(i), strings.Repeat("v", 1<<20))
	}
	stream, err := harness.Dial(t, m.ClientAddr, grpc.WithStaticStreamWindowSize(64<<10)).Snapshot(t.Context(), &pb.SnapshotRequest{})
	harness.Check(t, err)
	first, err := stream.Recv()
	harness.Check(t, err)

	// A connection that never acknowledges the server's GOAWAY must not be waited for as long.
	idle, err := net.Dial("tcp", m.ClientAddr)
	harness.Check(t, err)
	defer idle.Close()
	_, err = io.WriteString(idle, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\x00\x00\x00\x04\x00\x00\x00\x00\x00")
	harness.Check(t, err)
	harness.Check(t, idle.SetDeadline(time.Now().Add(harness.Timeout)))
	_, err = idle.Read(make([]byte, 1))
	harness.Check(t, err)
	m.Signal(syscall.SIGTERM)
	if m.Binary.IsChainfire(t) {
		_, _ = io.Copy(io.Discard, idle) // However it ends, the server has given up on idle clients.
	}

	file := first.Blob
	for {
		chunk, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		harness.Check(t, err)
		file = append(file, chunk.Blob...)
	}
	if end := len(file) - sha256.Size; end < 8<<20 || sha256.Sum256(file[:end]) != [sha256.Size]byte(file[end:]) {
		t.Errorf("the snapshot's %d bytes do not end with their hash", len(file))
	}
	idle.Close()
	m.AwaitExit()
}
