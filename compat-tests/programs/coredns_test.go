package programs

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"chainfire/compat-tests/harness"
)

const corefile = `db.test:%s {
	bind %s
	errors
	etcd {
		path /skydns
		endpoint %s
		tls %s %s %s
	}
}
`

// CoreDNS 1.8.4 is built on the Go client 3.5.0, whose :authority is not a URI authority.
func TestCoreDNS(t *testing.T) {
	store, dir := startStore(t), t.TempDir()
	// The harness holds the reserved port's UDP side on 127.0.0.1.
	const ip = "127.0.0.2"
	dnsPort, client := port(harness.ReserveAddr(t)), store.Authority.Issue("coredns")
	config := writeFile(t, dir, "Corefile", corefile, dnsPort, ip, strings.Join(store.ClientURLs(), " "), client.CertFile, client.KeyFile, client.CAFile)
	coredns := spawn(t, dir, "coredns", "-conf", config)
	resolver := net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, net.JoinHostPort(ip, dnsPort))
	}}

	var want []string
	acrossLeaderKills(t, store, func(round string) {
		address := fmt.Sprint("10.0.0.", len(want)+1)
		want = append(want, address)
		put(t, store, "/skydns/test/db/web/"+round, fmt.Sprintf(`{"host": %q}`, address))
		harness.Eventually(t, "all addresses of web.db.test", func() error {
			got, err := resolver.LookupHost(t.Context(), "web.db.test.")
			if slices.Sort(got); err == nil && !slices.Equal(got, want) {
				return fmt.Errorf("got %v, want %v", got, want)
			}
			return err
		})
	}, coredns)
}
