package programs

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// Traefik learns of each route, and of its removal, through a watch.
func TestTraefik(t *testing.T) {
	store, addr := startStore(t), harness.ReserveAddr(t)
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "the backend served ", r.URL.Path)
	}))
	defer backend.Close()
	put(t, store, "traefik/http/services/backend/loadbalancer/servers/0/url", backend.URL)

	client := store.Authority.Issue("traefik")
	traefik := spawn(t, t.TempDir(), "traefik",
		"--global.checknewversion=false",
		"--global.sendanonymoususage=false",
		"--entrypoints.web.address="+addr,
		"--providers.etcd.endpoints="+strings.ReplaceAll(strings.Join(store.ClientURLs(), ","), "https://", ""),
		"--providers.etcd.tls.ca="+client.CAFile,
		"--providers.etcd.tls.cert="+client.CertFile,
		"--providers.etcd.tls.key="+client.KeyFile)
	proxy := API{URL: "http://" + addr}

	acrossLeaderKills(t, store, func(round string) {
		router := "traefik/http/routers/" + round + "/"
		put(t, store, router+"service", "backend")
		put(t, store, router+"rule", "Path(`/"+round+"`)")
		expect(t, proxy, "/"+round, "the backend served /"+round)

		keys := harness.Prefix(router)
		_, err := leader(store).DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: keys.Key, RangeEnd: keys.RangeEnd})
		harness.Check(t, err)
		expectNotFound(t, proxy, "/"+round)
	}, traefik)
}
