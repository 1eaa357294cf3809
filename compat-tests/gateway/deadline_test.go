package gateway

import (
	"slices"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

func TestAWritePastItsDeadlineIsNotStored(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1).Members[0]
		conn, url := dialRaw(t, m.ClientAddr), m.ClientURL()+"/v3/kv/put"
		for timeout, want := range map[string]string{"1n": "4", "0S": "4", "1x": "13", "-1S": "13"} {
			if got := conn.put("a", "localhost", "grpc-timeout: "+timeout); got != want {
				t.Errorf("a timeout of %s ended with %s, want %s", timeout, got, want)
			}
		}
		for timeout, want := range map[string]int{"1n": 504, "-1S": 504, "1": 400, "1x": 400} {
			post(t, url, `{"key":"YQ=="}`, "Grpc-Timeout: "+timeout).has(want)
		}
		post(t, url, `{"key":"Yg=="}`, "Grpc-Timeout: 0S").has(200)
		if got := conn.put("b", "localhost", "grpc-timeout: 99999999H"); got != "0" {
			t.Errorf("a distant deadline ended with %s", got)
		}
		if got := m.MustRange(&pb.RangeRequest{Key: []byte("a")}); got.Count != 0 || got.Header.Revision != 3 {
			t.Errorf("the store has %v", got)
		}
	})
}

func TestAWaitingCallEndsAtItsDeadline(t *testing.T) {
	onBoth(t, func(t *testing.T, server harness.Binary) {
		m := server.Start(t, 1).Members[0]
		holdLock(t, m)
		post(t, m.ClientURL()+"/v3/lock/lock", secondLock, "Grpc-Timeout: 1S").has(504, `"code":4`)
		awaitQueueLength(t, m, 1)
		post(t, m.ClientURL()+"/v3/watch", `{"create_request":{"key":"YQ=="}}`, "Grpc-Timeout: 2S").has(200, `"created":true`, `"code":4`)

		// etcd resets the stream, which a client reports as the same error.
		conn := dialRaw(t, m.ClientAddr)
		conn.begin("Watch/Watch", "localhost", "grpc-timeout: 200m")
		if got := conn.outcome(); !slices.Contains([]string{"4", "CANCEL"}, got) {
			t.Errorf("a watch ended with %s", got)
		}
	})
}
