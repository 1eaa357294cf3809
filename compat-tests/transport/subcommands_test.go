package transport

import (
	"crypto/ecdsa"
	"crypto/x509"
	"regexp"
	"testing"

	"chainfire/compat-tests/harness"
)

// The subcommands connect through the Rust client, so this holds both to etcdctl's verdicts.
func TestSubcommandsJudgeAServerAsEtcdctlDoes(t *testing.T) {
	t.Parallel()
	ca := selfSigned("ca", asCA, pathLength(1))
	intermediate := ca.issue("i", asCA, anyUsage, policies(1), constrain("dns", "in.test"))
	client := intermediate.issueV1("c")
	mislabelledKey := block("PRIVATE KEY", must(x509.MarshalECPrivateKey(client.key.(*ecdsa.PrivateKey))))
	trusted, cert, key := file(t, bundle(ca)), file(t, client.chainPEM()), file(t, mislabelledKey)

	for _, s := range []shape{
		{"a CA for any use, with critical policies", intermediate.issue("s", asCA, anyUsage, policies(1)), admitted},
		{"an extra certificate under a path length", intermediate.issue("s").showing(ca, intermediate), admitted},
		{"outside the name constraints", intermediate.issue("s", hosts("127.0.0.1", "out.test")), "does not permit.*out.test.*CN=s"},
		{"for clients", ca.issue("s", usage(x509.ExtKeyUsageClientAuth)), "does not allow serverAuth.*CN=s"},
		{"only a common name", ca.issueV1("127.0.0.1"), "names no host.*CN=127.0.0.1"},
	} {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			m := start(t, s.id.flags(t, "", "--trusted-ca-file="+trusted)...)
			flags := []string{"--endpoints=https://" + m.client, "--cacert=" + trusted, "--cert=" + cert, "--key=" + key}
			out, err := harness.Etcdctl(t).Command(append(flags, "member", "list")...).CombinedOutput()
			if (err == nil) != (s.refusal == admitted) {
				t.Fatalf("etcdctl: %v\n%s", err, out)
			}
			beyondEtcd(t)
			out, err = harness.Server(t).Command(append([]string{"status"}, flags...)...).CombinedOutput()
			if (err == nil) != (s.refusal == admitted) || !regexp.MustCompile(s.refusal).Match(out) {
				t.Errorf("want the refusal %q, got %v:\n%s", s.refusal, err, out)
			}
		})
	}
}
