package transport

import (
	"crypto/x509"
	"regexp"
	"slices"
	"testing"

	"chainfire/compat-tests/harness"
)

func TestAllowedHostnamesAndRevocation(t *testing.T) {
	t.Parallel()
	ca := selfSigned("ca", asCA)
	revoked, revokedCA := ca.issue("c", hosts("a.db.test")), ca.issue("i", asCA)
	m := start(t, ca.issue("server").flags(t, "",
		"--trusted-ca-file="+file(t, bundle(ca)),
		"--client-crl-file="+file(t, ca.revoke(revoked, revokedCA)),
		"--client-cert-allowed-hostname=a.db.test,127.0.0.9")...)
	checkVerdicts(t, m.client, []verdict{
		{"the name", ca.issue("c", hosts("A.db.test")), true},
		{"the address", ca.issue("c", hosts("127.0.0.9")), true},
		{"a wildcard", ca.issue("c", hosts("*.db.test")), true},
		{"a wildcard too far up", ca.issue("c", hosts("*.test")), false},
		{"only the common name", ca.issue("a.db.test", hosts()), false},
		{"revoked", revoked, false},
		{"under a revoked intermediate", revokedCA.issue("c", hosts("a.db.test")), false},
	})
}

func TestPeersNeedAnAllowedNameAndTheirOwnAddress(t *testing.T) {
	t.Parallel()
	beyondEtcd(t) // Its peer port speaks no HTTP/2.
	ca := selfSigned("ca", asCA)
	elsewhere := ca.issue("peer", hosts("127.0.0.9"))
	startPeer := func(more ...string) *member {
		m := newMember(t)
		more = append(more, "--auto-tls", "--peer-trusted-ca-file="+file(t, bundle(ca)), "--peer-cert-allowed-cn=peer")
		return m.start(slices.Concat(m.peerTLS(), ca.issue("peer").flags(t, "peer-"), more)...)
	}

	m := startPeer()
	checkVerdicts(t, m.peer, []verdict{
		{"its address", ca.issue("peer"), true},
		{"a name for its address", ca.issue("peer", hosts("localhost")), true},
		{"no host", ca.issue("peer", hosts()), true},
		{"another address", elsewhere, false},
		{"another common name", ca.issue("client"), false},
	})
	m.AwaitOutput("rejected connection on peer endpoint.*" + regexp.QuoteMeta("valid for 127.0.0.9, not 127.0.0.1"))
	harness.Check(t, admits(startPeer("--peer-skip-client-san-verification").peer, elsewhere, true))
}

func TestAMemberChecksThePeersThatItDials(t *testing.T) {
	t.Parallel()
	ca := selfSigned("ca", asCA)
	for complaint, shown := range map[string]*identity{
		"x509: certificate signed by unknown authority":           selfSigned("other", asCA).issue("b"),
		"x509: certificate is valid for 127.0.0.9, not 127.0.0.1": ca.issue("b", hosts("127.0.0.9")),
		"x509: certificate specifies an incompatible key usage":   ca.issue("b", usage(x509.ExtKeyUsageClientAuth)),
	} {
		t.Run(complaint, func(t *testing.T) {
			t.Parallel()
			a, b := newMember(t), newMember(t)
			common := []string{"--auto-tls", "--peer-trusted-ca-file=" + file(t, bundle(ca)), "--initial-cluster=a=https://" + a.peer + ",b=https://" + b.peer}
			a.launch(slices.Concat(common, a.peerTLS(), ca.issue("a").flags(t, "peer-", "--name=a"))...)
			b.launch(slices.Concat(common, b.peerTLS(), shown.flags(t, "peer-", "--name=b"))...)
			a.AwaitOutput(regexp.QuoteMeta(complaint))
		})
	}
}

func TestPeersDialWithTheirClientCertificates(t *testing.T) {
	t.Parallel()
	ca := selfSigned("ca", asCA)
	a, b := newMember(t), newMember(t)
	for name, m := range map[string]*member{"a": a, "b": b} {
		dialling := ca.issue(name, usage(x509.ExtKeyUsageClientAuth)).flags(t, "peer-client-")
		m.launch(slices.Concat(m.peerTLS(), dialling, ca.issue(name, usage(x509.ExtKeyUsageServerAuth)).flags(t, "peer-",
			"--name="+name, "--auto-tls", "--peer-trusted-ca-file="+file(t, bundle(ca)),
			"--initial-cluster=a=https://"+a.peer+",b=https://"+b.peer))...)
	}
	a.AwaitOutput(ready)
	b.AwaitOutput(ready)
}

func TestPeersFormAClusterWithCertificatesFromAPrivateAuthority(t *testing.T) {
	t.Parallel()
	ca := selfSigned("ca", asCA, pathLength(1), policies(1))
	intermediate := ca.issue("i", asCA, anyUsage, policies(1), limitPolicies(0, 0), constrain("ip", "127.0.0.0/8"))
	a, b := newMember(t), newMember(t)
	for name, m := range map[string]*member{"a": a, "b": b} {
		id := intermediate.issue(name, asCA, anyUsage, policies(1)).showing(ca, intermediate)
		m.launch(slices.Concat(m.peerTLS(), id.flags(t, "peer-",
			"--name="+name, "--auto-tls", "--peer-trusted-ca-file="+file(t, bundle(ca)),
			"--initial-cluster=a=https://"+a.peer+",b=https://"+b.peer))...)
	}
	a.AwaitOutput(ready)
	b.AwaitOutput(ready)
}
