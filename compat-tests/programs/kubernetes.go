package programs

import (
	"net/http"
	"strings"

	"chainfire/compat-tests/harness"
)

// Kubernetes is a control plane with no scheduler and no nodes, so its pods
// stay pending. Its API is called as an administrator.
type Kubernetes struct {
	API
	APIServer, ControllerManager *harness.Process
}

const kubeconfig = `apiVersion: v1
kind: Config
current-context: admin
contexts: [{name: admin, context: {cluster: local, user: admin}}]
clusters: [{name: local, cluster: {server: %q, certificate-authority: %q}}]
users: [{name: admin, user: {client-certificate: %q, client-key: %q}}]
`

// StartKubernetes runs kube-apiserver on a cluster, with any further flags, and
// waits until kube-controller-manager is at work.
func StartKubernetes(t harness.T, store *harness.Cluster, apiServerFlags ...string) *Kubernetes {
	t.Helper()
	dir, addr, authority := t.TempDir(), harness.ReserveAddr(t), harness.NewAuthority(t)
	server, admin, tokens := authority.Issue("kube-apiserver"), authority.Issue("admin", "system:masters"), authority.Issue("tokens")
	k := &Kubernetes{API: API{
		URL:       "https://" + addr,
		Header:    http.Header{"Content-Type": {"application/json"}},
		Transport: &http.Transport{TLSClientConfig: authority.ClientTLS("admin", "system:masters"), ForceAttemptHTTP2: true},
	}}

	flags := []string{
		"--etcd-servers=" + strings.Join(store.ClientURLs(), ","),
		"--bind-address=127.0.0.1",
		"--secure-port=" + port(addr),
		"--advertise-address=127.0.0.1",
		"--endpoint-reconciler-type=none", // It refuses to publish a loopback address.
		"--tls-cert-file=" + server.CertFile,
		"--tls-private-key-file=" + server.KeyFile,
		"--client-ca-file=" + server.CAFile,
		"--authorization-mode=RBAC",
		"--service-account-issuer=" + k.URL,
		"--service-account-key-file=" + tokens.KeyFile,
		"--service-account-signing-key-file=" + tokens.KeyFile,
		"--service-cluster-ip-range=10.96.0.0/16",
	}
	if store.Authority != nil {
		client := store.Authority.Issue("kube-apiserver-etcd-client")
		flags = append(flags, "--etcd-cafile="+client.CAFile, "--etcd-certfile="+client.CertFile, "--etcd-keyfile="+client.KeyFile)
	}
	k.APIServer = spawn(t, dir, "kube-apiserver", append(flags, apiServerFlags...)...)
	awaitStart(t, k.APIServer, "kube-apiserver", func() error { return k.Expect("/readyz", "ok") })

	k.ControllerManager = spawn(t, dir, "kube-controller-manager",
		"--kubeconfig="+writeFile(t, dir, "kubeconfig", kubeconfig, k.URL, admin.CAFile, admin.CertFile, admin.KeyFile),
		"--secure-port=0",
		"--root-ca-file="+server.CAFile,
		"--service-account-private-key-file="+tokens.KeyFile,
		"--flex-volume-plugin-dir="+t.TempDir())
	awaitStart(t, k.ControllerManager, "kube-controller-manager", func() error {
		return k.Expect("/api/v1/namespaces/default/serviceaccounts/default", "ServiceAccount")
	})
	return k
}
