package gateway

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// values are by series.
type values map[string]float64

// spans give the least and the most that each series may be.
type spans map[string][2]float64

func atLeast(least float64) [2]float64 { return [2]float64{least, math.Inf(1)} }

func awaitMetrics(t *testing.T, m *harness.Member, want values) {
	t.Helper()
	exact := spans{}
	for series, value := range want {
		exact[series] = [2]float64{value, value}
	}
	awaitSpans(t, m, exact)
}

func awaitSpans(t *testing.T, m *harness.Member, want spans) {
	t.Helper()
	harness.Eventually(t, "the metrics of "+m.Name, func() (err error) {
		all := harness.Scrape(t, m.ClientURL())
		for series, span := range want {
			if got, ok := all[series]; !ok || got < span[0] || got > span[1] {
				err = errors.Join(err, fmt.Errorf("%s is %v (present: %v), want %v", series, got, ok, span))
			}
		}
		return err
	})
}

const putLabels = `grpc_method="Put",grpc_service="etcdserverpb.KV",grpc_type="unary"`

// work makes ten puts of 1,000 bytes, a failed put, a delete, a list and a
// compaction, and leaves a lease, a role and a watcher.
func work(t *testing.T, m *harness.Member) {
	ctx, check := t.Context(), func(_ any, err error) { t.Helper(); harness.Check(t, err) }
	for i := range 10 {
		m.MustPut(fmt.Sprint("k", i), strings.Repeat("v", 1000))
	}
	if _, err := m.Put(ctx, &pb.PutRequest{}); err == nil {
		t.Fatal("a put without a key passed")
	}
	check(m.DeleteRange(ctx, &pb.DeleteRangeRequest{Key: []byte("k0")}))
	check(m.Range(ctx, harness.Prefix("k")))
	check(m.Compact(ctx, &pb.CompactionRequest{Revision: 5, Physical: true}))
	check(m.LeaseGrant(ctx, &pb.LeaseGrantRequest{ID: 1, TTL: 600}))
	check(m.KeepAliveOnce(ctx, 1))
	check(pb.NewAuthClient(m.Conn).RoleAdd(ctx, &pb.AuthRoleAddRequest{Name: "r"}))
	watch, err := m.Watch(ctx)
	harness.Check(t, err)
	harness.Check(t, watch.Send(harness.CreateWatch(&pb.WatchCreateRequest{Key: []byte("k9"), StartRevision: 5})))
	check(watch.Recv())
	check(watch.Recv())
}

// failRarely makes a promotion fail, and a watch stream too, if requests may be 10,000 bytes.
func failRarely(t *testing.T, m *harness.Member) {
	if _, err := m.MemberPromote(t.Context(), &pb.MemberPromoteRequest{ID: m.ID}); err == nil {
		t.Fatal("a voter was promoted")
	}
	watch, err := m.Watch(t.Context())
	harness.Check(t, err)
	_ = watch.Send(harness.CreateWatch(&pb.WatchCreateRequest{Key: make([]byte, 1<<20)})) // Recv has the error.
	if _, err := watch.Recv(); err == nil {
		t.Fatal("an oversized watch was created")
	}
}

func TestMetricsOfOneMember(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1, "--metrics=extensive", "--quota-backend-bytes=50000000").Members[0]
		work(t, m)
		awaitMetrics(t, m, values{
			fmt.Sprintf(`etcd_server_id{server_id="%x"}`, m.ID): 1,

			"etcd_server_has_leader":                 1,
			"etcd_server_is_leader":                  1,
			"etcd_server_leader_changes_seen_total":  1,
			"etcd_server_quota_backend_bytes":        50e6,
			"etcd_server_proposals_pending":          0,
			"etcd_server_proposals_failed_total":     0,
			"etcd_mvcc_put_total":                    10,
			"etcd_mvcc_delete_total":                 1,
			"etcd_debugging_auth_revision":           2,
			"etcd_debugging_lease_granted_total":     1,
			"etcd_debugging_lease_renewed_total":     1,
			"etcd_debugging_mvcc_keys_total":         9,
			"etcd_debugging_mvcc_current_revision":   12,
			"etcd_debugging_mvcc_compact_revision":   5,
			"etcd_debugging_mvcc_watch_stream_total": 1,
			"etcd_debugging_mvcc_watcher_total":      1,
			"etcd_debugging_mvcc_slow_watcher_total": 0,
			"etcd_debugging_mvcc_events_total":       1,

			"etcd_debugging_lease_ttl_total_sum":                                             600,
			"etcd_debugging_mvcc_pending_events_total":                                       0,
			"etcd_debugging_mvcc_total_put_size_in_bytes":                                    10_020,
			`etcd_server_apply_duration_seconds_count{op="Put",success="true",version="v3"}`: 10,
			`etcd_server_request_duration_seconds_count{success="true",type="Put"}`:          10,
			`etcd_server_request_duration_seconds_count{success="true",type="AuthRoleAdd"}`:  1,
			`etcd_server_range_duration_seconds_count{success="true"}`:                       1,
			`etcd_server_feature_enabled{name="InitialCorruptCheck",stage="ALPHA"}`:          0,

			`grpc_server_started_total{` + putLabels + `}`:                             11,
			`grpc_server_handled_total{grpc_code="OK",` + putLabels + `}`:              10,
			`grpc_server_handled_total{grpc_code="InvalidArgument",` + putLabels + `}`: 1,
			`grpc_server_handled_total{grpc_code="Unavailable",` + putLabels + `}`:     0,
			`grpc_server_handling_seconds_bucket{` + putLabels + `,le="+Inf"}`:         11,
			`grpc_server_msg_received_total{` + putLabels + `}`:                        11,
		})
		resident := residentBytes(t, m)
		awaitSpans(t, m, spans{
			"etcd_network_client_grpc_received_bytes_total":                {10_000, 11_000},
			"etcd_network_client_grpc_sent_bytes_total":                    {10_000, 12_000},
			`etcd_disk_wal_fsync_duration_seconds_bucket{le="8.192"}`:      {14, 50},
			`etcd_disk_backend_commit_duration_seconds_bucket{le="8.192"}`: {1, 50},
			"process_resident_memory_bytes":                                {resident / 2, resident * 2},
		})
		harness.Eventually(t, "the metrics to agree with Status", func() (err error) {
			status, all := m.MustStatus(), harness.Scrape(t, m.ClientURL())
			for series, want := range (values{
				"etcd_server_proposals_committed_total":   float64(status.RaftIndex),
				"etcd_server_proposals_applied_total":     float64(status.RaftAppliedIndex),
				"etcd_mvcc_db_total_size_in_bytes":        float64(status.DbSize),
				"etcd_mvcc_db_total_size_in_use_in_bytes": float64(status.DbSizeInUse),
			}) {
				if all[series] != want || want == 0 {
					err = errors.Join(err, fmt.Errorf("%s is %v, want %v", series, all[series], want))
				}
			}
			return err
		})
	})
}

func TestMetricsOfRareEvents(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1, "--max-request-bytes=10000").Members[0]
		ctx, check := t.Context(), func(_ any, err error) { t.Helper(); harness.Check(t, err) }
		began := float64(time.Now().Unix())
		m.MustPut("k", "1")
		m.MustPut("k", "2")
		m.MustPut("k", "3")
		check(m.Compact(ctx, &pb.CompactionRequest{Revision: m.MustPut("other", ""), Physical: true}))
		check(m.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: 1}))
		check(m.HashKV(ctx, &pb.HashKVRequest{}))
		check(m.Alarm(ctx, &pb.AlarmRequest{Action: pb.AlarmRequest_ACTIVATE, MemberID: m.ID, Alarm: pb.AlarmType_NOSPACE}))
		failRarely(t, m)
		if server.IsChainfire(t) { // etcd takes this failure for the client's going away.
			awaitMetrics(t, m, values{`etcd_network_server_stream_failures_total{API="watch",Type="receive"}`: 1})
		}
		awaitMetrics(t, m, values{
			"etcd_debugging_mvcc_db_compaction_keys_total":                                         2,
			"etcd_debugging_mvcc_db_compaction_total_duration_milliseconds_count":                  1,
			"etcd_debugging_server_lease_expired_total":                                            1,
			"etcd_mvcc_hash_rev_duration_seconds_count":                                            1,
			fmt.Sprintf(`etcd_debugging_server_alarms{alarm_type="NOSPACE",server_id="%x"}`, m.ID): 1,
		})
		awaitSpans(t, m, spans{
			"etcd_debugging_mvcc_db_compaction_last":             {began, began + 600},
			`promhttp_metric_handler_requests_total{code="200"}`: atLeast(1),
		})
		harness.Eventually(t, "a fraction of a second of CPU time", func() error {
			if seconds := harness.Scrape(t, m.ClientURL())["process_cpu_seconds_total"]; seconds == math.Trunc(seconds) {
				return fmt.Errorf("it is %v", seconds)
			}
			return nil
		})
	})
}

func TestMetricsOfLateHeartbeatsAndSnapshots(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		c := server.Start(t, 3, "--heartbeat-interval=10", "--election-timeout=3000", "--snapshot-count=5", "--snapshot-catchup-entries=5")
		leader := c.Leader()
		harness.Eventually(t, "a late heartbeat", func() error {
			before := harness.Scrape(t, leader.ClientURL())["etcd_server_heartbeat_send_failures_total"]
			leader.Pause()
			time.Sleep(50 * time.Millisecond) // The fault itself: five intervals without a heartbeat.
			leader.Resume()
			leader.MustPut("k", "v")
			if harness.Scrape(t, leader.ClientURL())["etcd_server_heartbeat_send_failures_total"] == before {
				return errors.New("none was counted")
			}
			return nil
		})

		for range 30 {
			leader.MustPut("k", "v")
		}
		learner := c.Add(true)
		learner.Start()
		c.Promote(learner, leader)
		awaitSpans(t, leader, spans{
			fmt.Sprintf(`etcd_network_snapshot_send_success{To="%x"}`, learner.ID):         atLeast(1),
			fmt.Sprintf(`etcd_network_snapshot_send_inflights_total{To="%x"}`, learner.ID): {0, 0},
			"etcd_server_learner_promote_successes":                                        {1, 1},
		})
		awaitSpans(t, learner, spans{
			fmt.Sprintf(`etcd_network_snapshot_receive_success{From="%x"}`, leader.ID): atLeast(1),
			"etcd_snap_db_save_total_duration_seconds_count":                           atLeast(1),
			"etcd_server_snapshot_apply_in_progress_total":                             {0, 0},
		})
	})
}

func residentBytes(t *testing.T, m *harness.Member) float64 {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", m.Pid()))
	harness.Check(t, err)
	var mapped, resident int
	_, err = fmt.Sscan(string(statm), &mapped, &resident)
	harness.Check(t, err)
	return float64(resident * os.Getpagesize())
}

func TestMetricsOfACluster(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		c := server.Start(t, 3)
		leader := c.Leader()
		follower, other := c.Others(leader)[0], c.Others(leader)[1]
		about := func(name, label string, m *harness.Member) string {
			return fmt.Sprintf(`etcd_network_peer_%s{%s="%x"}`, name, label, m.ID)
		}
		active := fmt.Sprintf(`etcd_network_active_peers{Local="%x",Remote="%x"}`, leader.ID, other.ID)
		leader.MustPut("k", strings.Repeat("v", 1e6))
		awaitSpans(t, leader, spans{
			about("sent_bytes_total", "To", follower):              {1e6, 3.5e6},
			about("round_trip_time_seconds_count", "To", follower): atLeast(1),
			active: {1, 1},
		})
		awaitSpans(t, follower, spans{about("received_bytes_total", "From", leader): {1e6, 3.5e6}, "etcd_server_is_leader": {0, 0}})

		changes := harness.Scrape(t, follower.ClientURL())["etcd_server_leader_changes_seen_total"]
		other.Kill()
		awaitSpans(t, leader, spans{
			about("sent_failures_total", "To", other):                              atLeast(1),
			strings.Replace(active, "active_peers", "disconnected_peers_total", 1): atLeast(1),
			active: {0, 0},
		})
		_, err := leader.MoveLeader(t.Context(), &pb.MoveLeaderRequest{TargetID: follower.ID})
		harness.Check(t, err)
		awaitMetrics(t, follower, values{"etcd_server_leader_changes_seen_total": changes + 1, "etcd_server_is_leader": 1})

		leader.Kill()
		go follower.Range(t.Context(), harness.Prefix("k"))
		go follower.Put(t.Context(), &pb.PutRequest{Key: []byte("k")})
		awaitMetrics(t, follower, values{"etcd_server_proposals_pending": 1})
		awaitMetrics(t, follower, values{"etcd_server_proposals_pending": 0, "etcd_server_proposals_failed_total": 1})
		awaitSpans(t, follower, spans{"etcd_server_slow_read_indexes_total": atLeast(1)})
	})
}

func TestChainfiresOwnMetrics(t *testing.T) {
	onlyChainfire(t)
	m := harness.Start(t, 1).Members[0]
	work(t, m)
	awaitMetrics(t, m, values{
		`chainfire_kv_operations_total{operation="put"}`:     10,
		`chainfire_kv_operations_total{operation="delete"}`:  1,
		`chainfire_kv_operations_total{operation="range"}`:   1,
		`chainfire_kv_operations_total{operation="compact"}`: 1,
		`chainfire_kv_operations_total{operation="txn"}`:     0,
		"chainfire_raft_term":                                float64(m.MustStatus().RaftTerm),
		"chainfire_watch_active":                             1,
	})
	harness.Eventually(t, "the size on disk", func() error {
		var onDisk float64
		err := filepath.Walk(m.DataDir, func(_ string, file fs.FileInfo, err error) error {
			if err == nil && !file.IsDir() {
				onDisk += float64(file.Sys().(*syscall.Stat_t).Blocks * 512)
			}
			return err
		})
		// The slack is for the small files beside the log and the backend.
		if got := harness.Scrape(t, m.ClientURL())["chainfire_storage_bytes"]; got == 0 || math.Abs(got-onDisk) > 16<<10 {
			return fmt.Errorf("the metric is %v, and the files take %v", got, onDisk)
		}
		return err
	})
	for series := range harness.Scrape(t, m.ClientURL()) {
		if strings.HasPrefix(series, "go_") {
			t.Errorf("%s is about a runtime that is not there", series)
		}
	}
}
