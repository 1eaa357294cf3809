package gateway

import (
	"context"
	"fmt"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/version"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"chainfire/compat-tests/harness"
)

const healthy = `{"health":"true","reason":""}`

func TestVersion(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		url := server.Start(t, 1).Members[0].ClientURL() + "/version"
		want := fmt.Sprintf(`{"etcdserver":%q,"etcdcluster":"3.7.0","storage":"3.7.0"}`, version.Version)
		// etcd takes a moment to decide on the last two.
		harness.Eventually(t, want, func() error {
			if got := get(t, url).has(200).hasHeader("Content-Type", "application/json").text; got != want {
				return fmt.Errorf("got %s", got)
			}
			return nil
		})
		post(t, url, "").has(405).hasHeader("Allow", "GET")
	})
}

func TestProbesAndAlarms(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1).Members[0]
		url := m.ClientURL()
		alarm := func(action pb.AlarmRequest_AlarmAction, kind pb.AlarmType) {
			_, err := m.Alarm(t.Context(), &pb.AlarmRequest{Action: action, MemberID: m.ID, Alarm: kind})
			harness.Check(t, err)
		}
		get(t, url+"/health").has(200, healthy)
		get(t, url+"/livez?verbose").has(200, "[+]serializable_read ok\nok\n")
		get(t, url+"/readyz?verbose").has(200, "[+]data_corruption ok\n", "[+]serializable_read ok\n", "[+]linearizable_read ok\n", "[+]non_learner ok\n")
		if got := get(t, url+"/readyz/linearizable_read").has(200).text; got != "ok\n" {
			t.Errorf("got %q, want only ok", got)
		}
		get(t, url+"/livez/linearizable_read").has(404)
		post(t, url+"/health", "").has(405)
		post(t, url+"/readyz", "").has(405)

		alarm(pb.AlarmRequest_ACTIVATE, pb.AlarmType_NOSPACE)
		get(t, url+"/health").has(503, `{"health":"false","reason":"ALARM NOSPACE"}`)
		get(t, url+"/health?exclude=NOSPACE").has(200, healthy)
		get(t, url+"/readyz").has(200)

		alarm(pb.AlarmRequest_ACTIVATE, pb.AlarmType_CORRUPT)
		get(t, url+"/health?exclude=NOSPACE").has(503, "ALARM CORRUPT")
		get(t, url+"/readyz").has(503, "[-]data_corruption failed: alarm activated: CORRUPT\n")
		get(t, url+"/readyz?exclude=data_corruption").has(200)
		get(t, url+"/livez").has(200)
		awaitMetrics(t, m, values{
			"etcd_server_health_success":                                                          2,
			"etcd_server_health_failures":                                                         2,
			`etcd_server_healthcheck{name="data_corruption",type="readyz"}`:                       0,
			`etcd_server_healthchecks_total{name="data_corruption",status="error",type="readyz"}`: 1,
		})
	})
}

func TestProbesWithoutAQuorum(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		c := server.Start(t, 2, "--heartbeat-interval=50", "--election-timeout=500")
		c.Members[1].Kill()
		awaitMetrics(t, c.Members[0], values{"etcd_server_has_leader": 0, "etcd_server_is_leader": 0})
		url := c.Members[0].ClientURL()
		get(t, url+"/livez").has(200)
		get(t, url+"/health").has(503, `{"health":"false","reason":"RAFT NO LEADER"}`)
		get(t, url+"/health?serializable=true").has(200, healthy)
		get(t, url+"/readyz").has(503, "[-]linearizable_read failed")
	})
}

func TestALearnerIsAliveButNotReady(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		learner := server.Start(t, 1).Add(true)
		learner.Start()
		awaitMetrics(t, learner, values{"etcd_server_is_learner": 1})
		get(t, learner.ClientURL()+"/livez").has(200)
		get(t, learner.ClientURL()+"/readyz").has(503, "[-]non_learner failed: not supported for learner\n")
	})
}

func TestSeparateListeners(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		httpAddr, metricsAddr := harness.ReserveAddr(t), harness.ReserveAddr(t)
		httpURL, metricsURL := "http://"+httpAddr, "http://"+metricsAddr
		m := server.Start(t, 1, "--listen-client-http-urls="+httpURL, "--listen-metrics-urls="+metricsURL).Members[0]
		m.MustPut("a", "v")

		post(t, httpURL+"/v3/kv/range", `{"key":"YQ=="}`).has(200, `"dg=="`)
		get(t, httpURL+"/version").has(200)
		for _, url := range []string{httpURL, metricsURL} {
			get(t, url+"/metrics").has(200, "\netcd_mvcc_put_total 1\n")
			get(t, url+"/health").has(200, healthy)
			get(t, url+"/livez").has(200)
			get(t, url+"/readyz").has(200)
		}
		get(t, metricsURL+"/version").has(404)
		post(t, metricsURL+"/v3/kv/range", `{"key":"YQ=="}`).has(404)
		// etcd hangs up, and Chainfire answers 404.
		if resp, err := web.Get(m.ClientURL() + "/version"); err == nil {
			if resp.Body.Close(); resp.StatusCode != 404 {
				t.Errorf("the gRPC listener answers %s", resp.Status)
			}
		}
		for _, addr := range []string{httpAddr, metricsAddr} {
			conn, err := grpc.NewClient("passthrough:///"+addr, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
			harness.Check(t, err)
			defer conn.Close()
			ctx, cancel := context.WithTimeout(t.Context(), harness.Timeout)
			defer cancel()
			if _, err := pb.NewKVClient(conn).Range(ctx, harness.Prefix("a")); err == nil {
				t.Errorf("%s serves gRPC", addr)
			}
		}
	})
}
