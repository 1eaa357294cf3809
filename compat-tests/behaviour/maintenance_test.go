package behaviour

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"chainfire/compat-tests/harness"
)

func TestRecoveryFromFullQuota(t *testing.T) {
	const quota = 4 << 20
	m := startOne(t, fmt.Sprint("--quota-backend-bytes=", quota))
	ctx := t.Context()
	large, small := &pb.PutRequest{Key: []byte("k"), Value: make([]byte, quota/32)}, &pb.PutRequest{Key: []byte("k")}

	var err error
	for sent := 0; err == nil && sent < 1000; sent++ {
		_, err = m.Put(ctx, large)
	}
	harness.WantError(t, err, rpctypes.ErrGRPCNoSpace)
	harness.Eventually(t, "the alarm", func() error {
		resp, err := m.Alarm(ctx, &pb.AlarmRequest{})
		if err == nil && (len(resp.Alarms) != 1 || resp.Alarms[0].MemberID != m.ID || resp.Alarms[0].Alarm != pb.AlarmType_NOSPACE) {
			return fmt.Errorf("the alarms are %v", resp.Alarms)
		}
		return err
	})

	m.Stop()
	m.Start()
	full := m.MustStatus()
	if full.DbSizeQuota != quota || full.DbSize < quota/2 || !slices.ContainsFunc(full.Errors, func(e string) bool { return strings.Contains(e, "alarm:NOSPACE") }) {
		t.Fatalf("Status of a full member is %v", full)
	}
	harness.WantError(t, harness.ErrorOf(m.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: 60})), rpctypes.ErrGRPCNoSpace)

	deleted, err := m.DeleteRange(ctx, &pb.DeleteRangeRequest{Key: []byte("k")})
	harness.Check(t, err)
	harness.Check(t, harness.ErrorOf(m.Compact(ctx, &pb.CompactionRequest{Revision: deleted.Header.Revision, Physical: true})))
	harness.Check(t, harness.ErrorOf(m.Defragment(ctx, &pb.DefragmentRequest{})))
	if size := m.MustStatus().DbSize; size > quota/4 {
		t.Fatalf("an empty store takes %d bytes", size)
	}

	harness.WantError(t, harness.ErrorOf(m.Put(ctx, small)), rpctypes.ErrGRPCNoSpace)
	harness.Check(t, harness.ErrorOf(m.Alarm(ctx, &pb.AlarmRequest{Action: pb.AlarmRequest_DEACTIVATE, MemberID: m.ID, Alarm: pb.AlarmType_NOSPACE})))
	harness.Check(t, harness.ErrorOf(m.Put(ctx, large)))
}

func TestPeriodicCompaction(t *testing.T) {
	const retention = 3 * time.Second
	c := start(t, 3, "--auto-compaction-mode=periodic", fmt.Sprint("--auto-compaction-retention=", retention))
	old := c.Members[0].MustPut("k", "old")
	replaced := time.Now()
	c.Members[0].MustPut("k", "new")

	for _, m := range c.Members {
		harness.Eventually(t, "a compaction on "+m.Name, func() error {
			if _, err := m.Range(t.Context(), &pb.RangeRequest{Key: []byte("k"), Revision: old}); !harness.SameError(err, rpctypes.ErrGRPCCompacted) {
				return fmt.Errorf("a read of the old revision gives error %v", err)
			}
			return nil
		})
		// etcd samples the revision ten times a period, and rounds by one sample.
		if kept := time.Since(replaced); kept < retention*3/4 {
			t.Fatalf("history was kept for %v, want %v", kept, retention)
		}
		if kv := m.MustRange(key("k")).Kvs[0]; string(kv.Value) != "new" {
			t.Fatalf("%s has %v", m.Name, kv)
		}
	}
}

func TestGRPCHealth(t *testing.T) {
	health := healthpb.NewHealthClient(startOne(t).Conn)
	resp, err := health.Check(t.Context(), &healthpb.HealthCheckRequest{})
	if resp.GetStatus() != healthpb.HealthCheckResponse_SERVING {
		t.Errorf("got %v and error %v, want SERVING", resp, err)
	}
	if _, err := health.Check(t.Context(), &healthpb.HealthCheckRequest{Service: "no.such.Service"}); status.Code(err) != codes.NotFound {
		t.Errorf("an unknown service gave %v, want NotFound", err)
	}
}

// This test judges latency, so it runs alone and keeps fsync out of the picture.
func TestDefragmentDoesNotPause(t *testing.T) {
	onlyChainfire(t)
	m := harness.Start(t, 1, "--unsafe-no-fsync").Members[0]
	const rows = 4000
	value := strings.Repeat("v", 32<<10)
	for i := range rows {
		m.MustPut(fmt.Sprint("bulk/", i), value)
	}

	began := time.Now()
	done := make(chan error, 1)
	go func() { done <- harness.ErrorOf(m.Defragment(t.Context(), &pb.DefragmentRequest{})) }()
	var writes int64
	var longest time.Duration
	for ; len(done) == 0; writes++ {
		sent := time.Now()
		m.MustPut(fmt.Sprint("during/", writes), "v")
		m.MustRange(key(fmt.Sprint("bulk/", writes%rows)))
		longest = max(longest, time.Since(sent))
	}
	harness.Check(t, <-done)
	if took := time.Since(began); longest > took/2 {
		t.Errorf("a write and a read took %v of Defragment's %v", longest, took)
	}

	m.Stop()
	m.Start()
	for prefix, want := range map[string]int64{"bulk/": rows, "during/": writes} {
		count := harness.Prefix(prefix)
		count.CountOnly = true
		if got := m.MustRange(count).Count; got != want {
			t.Errorf("%d keys under %s are left, want %d", got, prefix, want)
		}
	}
}
