package mixed

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"

	"chainfire/compat-tests/harness"
)

// callPeer makes one HTTP/1.1 request to a member's peer URL, and returns the response's status.
func callPeer(t *testing.T, m *harness.Member, config *tls.Config, method, path string, headers map[string]string, body []byte) (int, error) {
	request := must(http.NewRequestWithContext(t.Context(), method, m.PeerURL()+path, bytes.NewReader(body)))
	for name, value := range headers {
		request.Header.Set(name, value)
	}
	client := http.Client{Timeout: harness.Timeout, Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return 0, err
	}
	return response.StatusCode, response.Body.Close()
}

// These are numbers of fields and of kinds in Raft's message.
const (
	fieldKind, fieldTo, fieldFrom, fieldTerm, fieldSnapshot = 1, 2, 3, 4, 9
	kindSnapshot, kindHeartbeat                             = 7, 8
)

func number(field protowire.Number, value uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(nil, field, protowire.VarintType), value)
}

func nested(field protowire.Number, parts ...[]byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, field, protowire.BytesType), slices.Concat(parts...))
}

func framed(parts ...[]byte) []byte {
	message := slices.Concat(parts...)
	return append(binary.BigEndian.AppendUint64(nil, uint64(len(message))), message...)
}

func TestEtcdsRoutesRefuseBadRequests(t *testing.T) {
	begin(t)
	c := startWithAuth(t, "3.6", 2)
	etcd, chainfire := c.mix()
	c.MakeLeader(chainfire)
	before, peer := chainfire.MustStatus(), c.Authority.ClientTLS("peer")

	foreign := harness.NewAuthority(t).ClientTLS("stranger")
	foreign.RootCAs = peer.RootCAs
	for _, path := range []string{"/version", "/members", "/raft/probing"} {
		if status, err := callPeer(t, chainfire, peer, "GET", path, nil, nil); status != http.StatusOK {
			t.Errorf("%s gives %d and %v to a peer", path, status, err)
		}
		for _, stranger := range []*tls.Config{{RootCAs: peer.RootCAs}, foreign} {
			if status, err := callPeer(t, chainfire, stranger, "GET", path, nil, nil); err == nil {
				t.Errorf("%s gives %d to a client without the cluster's certificate", path, status)
			}
		}
	}

	valid := map[string]string{
		"X-Etcd-Cluster-ID": fmt.Sprintf("%x", before.Header.ClusterId),
		"X-Server-From":     fmt.Sprintf("%x", etcd.ID),
		"X-Raft-To":         fmt.Sprintf("%x", chainfire.ID),
		"X-Server-Version":  etcd.MustStatus().Version,
	}
	with := func(name, value string) map[string]string {
		headers := maps.Clone(valid)
		headers[name] = value
		return headers
	}
	garbage, stream := bytes.Repeat([]byte{0xff}, 100), fmt.Sprintf("/raft/stream/message/%x", etcd.ID)
	// A member that accepted a message with this term would stop leading.
	envelope := slices.Concat(number(fieldTo, chainfire.ID), number(fieldFrom, etcd.ID), number(fieldTerm, before.RaftTerm+10))
	heartbeat := slices.Concat(envelope, number(fieldKind, kindHeartbeat))
	metadata := nested(2, nested(1, number(1, etcd.ID), number(1, chainfire.ID)), number(2, 1_000_000), number(3, before.RaftTerm))
	snapshot := framed(envelope, number(fieldKind, kindSnapshot), nested(fieldSnapshot, metadata))

	for _, bad := range []struct {
		what, method, path string
		headers            map[string]string
		body               []byte
		want               int
	}{
		{"no headers", "POST", "/raft", nil, heartbeat, 412},
		{"another cluster", "POST", "/raft", with("X-Etcd-Cluster-ID", "1"), heartbeat, 412},
		{"no sender", "POST", "/raft", with("X-Server-From", "nobody"), heartbeat, 412},
		{"another release", "POST", "/raft", with("X-Server-Version", "3.5.36"), heartbeat, 412},
		{"an early patch release", "POST", "/raft", with("X-Server-Version", "3.6.0"), heartbeat, 412},
		{"no message", "POST", "/raft", valid, garbage, 400},
		{"half a message", "POST", "/raft", valid, heartbeat[:5], 400},
		{"another addressee", "POST", "/raft", valid, slices.Concat(heartbeat, number(fieldTo, 1)), 204},
		{"an unknown kind", "POST", "/raft", valid, slices.Concat(envelope, number(fieldKind, 99)), 204},
		{"a snapshot without a database", "POST", "/raft", valid, snapshot[8:], 204},
		{"another method", "DELETE", "/raft", valid, nil, 404},
		{"an endless frame", "POST", "/raft/snapshot", valid, garbage, 500},
		{"another kind", "POST", "/raft/snapshot", valid, framed(heartbeat), 500},
		{"no database", "POST", "/raft/snapshot", valid, snapshot, 500},
		{"a damaged database", "POST", "/raft/snapshot", valid, slices.Concat(snapshot, harness.RandomValue(1, 32<<10)), 500},
		{"another addressee", "GET", stream, with("X-Raft-To", "1"), nil, 412},
		{"another cluster", "GET", stream, with("X-Etcd-Cluster-ID", "1"), nil, 412},
		{"no request", "POST", "/leases", valid, garbage, 400},
		{"no such lease", "POST", "/leases", valid, number(1, 1), 404},
		{"no request", "POST", "/leases/internal", valid, garbage, 400},
		{"no id", "POST", "/members/promote/x", valid, nil, 404},
		{"a voter", "POST", fmt.Sprint("/members/promote/", etcd.ID), valid, nil, 412},
		{"no such route", "GET", "/v2/keys", valid, nil, 404},
	} {
		if status, err := callPeer(t, chainfire, peer, bad.method, bad.path, bad.headers, bad.body); status != bad.want {
			t.Errorf("%s %s with %s gives %d and %v, want %d", bad.method, bad.path, bad.what, status, err, bad.want)
		}
	}

	etcd.MustPut("k", "v")
	c.AwaitEqualHashes()
	if term := chainfire.MustStatus().RaftTerm; term >= before.RaftTerm+10 {
		t.Errorf("the member has taken the term %d from a bad request", term)
	}
}
