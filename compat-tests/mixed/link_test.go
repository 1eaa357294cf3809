package mixed

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"chainfire/compat-tests/harness"
)

// An etcd that is stopping answers 404 for its streams, and Chainfire may take its port before the
// next request. A link that went on in etcd's protocol would fall silent once the cluster is finalized.
func TestALinkNoticesThatItsPeerWasSwappedBetweenTwoRequests(t *testing.T) {
	const marker = "X-Chainfire-Version"
	begin(t)
	etcd, chainfire := start(t, "3.7", 2).mix()
	response := must(http.Get(chainfire.PeerURL() + "/version"))
	response.Body.Close()
	if response.Header.Get(marker) == "" {
		t.Fatalf("Chainfire's response lacks %s", marker)
	}

	etcd.Kill()
	var streamRequests atomic.Int32
	var probedAgain atomic.Bool
	standIn := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/version":
			probedAgain.Store(streamRequests.Load() > 1)
			fmt.Fprint(w, `{"etcdserver": "3.7.4", "etcdcluster": "3.7.0"}`)
		case strings.HasPrefix(r.URL.Path, "/raft/stream/"):
			if streamRequests.Add(1) > 1 {
				w.Header().Set(marker, response.Header.Get(marker))
			}
			w.WriteHeader(http.StatusNotFound)
		default:
			w.WriteHeader(http.StatusNoContent)
		}
	})}
	go standIn.Serve(must(net.Listen("tcp", etcd.PeerAddr)))
	defer standIn.Close()
	harness.Eventually(t, "the link to ask anew what its peer runs", func() error {
		if !probedAgain.Load() {
			return errors.New("it has not")
		}
		return nil
	})
}
