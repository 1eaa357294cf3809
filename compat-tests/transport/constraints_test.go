package transport

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"net"
	"net/url"
	"testing"
)

// constrain adds name constraints of one kind. Those that start with ! exclude.
func constrain(kind string, subtrees ...string) edit {
	return func(c *x509.Certificate) {
		c.PermittedDNSDomainsCritical = true
		for _, subtree := range subtrees {
			dns, email, uri, ip := &c.PermittedDNSDomains, &c.PermittedEmailAddresses, &c.PermittedURIDomains, &c.PermittedIPRanges
			if len(subtree) > 0 && subtree[0] == '!' {
				subtree = subtree[1:]
				dns, email, uri, ip = &c.ExcludedDNSDomains, &c.ExcludedEmailAddresses, &c.ExcludedURIDomains, &c.ExcludedIPRanges
			}
			if list := map[string]*[]string{"dns": dns, "email": email, "uri": uri}[kind]; list != nil {
				*list = append(*list, subtree)
			} else {
				_, network, _ := net.ParseCIDR(subtree)
				*ip = append(*ip, network)
			}
		}
	}
}

func emails(addresses ...string) edit {
	return func(c *x509.Certificate) { c.EmailAddresses = addresses }
}

func uri(text string) edit {
	return func(c *x509.Certificate) { c.URIs = append(c.URIs, must(url.Parse(text))) }
}

func TestNameConstraints(t *testing.T) {
	t.Parallel()
	const outside, excluded, unchecked = "does not permit.*CN=c", "excludes.*CN=c", "cannot check.*CN=c"
	ca, inTest := selfSigned("ca", asCA), constrain("dns", "in.test")
	directory := []any{nested(0, []any{nested(4, pkix.Name{CommonName: "other"}.ToRDNSequence())})}
	trusted := []*identity{ca}
	shapes := []shape{
		{"a version 1 leaf", ca.issue("i", asCA, inTest).issueV1("c"), admitted},
		{"an intermediate's own name", ca.issue("i", asCA, inTest).issue("j", asCA, hosts("out.test")).issue("c"), "does not permit.*out.test.*CN=j"},
		{"a wider constraint below", ca.issue("i", asCA, inTest).issue("j", asCA, constrain("dns", "test")).issue("c", hosts("out.test")), outside},
		{"a directory name", ca.issue("i", asCA, extension(nameConstraints, false, directory)).issue("c"), admitted},
		{"a directory name, critical", ca.issue("i", asCA, extension(nameConstraints, true, directory)).issue("c"), "critical extension 2.5.29.30.*CN=i"},
		{"no subtree", ca.issue("i", asCA, extension(nameConstraints, true, []any{})).issue("c"), "2.5.29.30 is invalid.*CN=i"},
		{"a malformed exclusion", ca.issue("i", asCA, extension(nameConstraints, true, []any{nested(0, []any{tagged(2, "test")}), nested(1, 1)})).issue("c"), "2.5.29.30 is invalid.*CN=i"},
		{"a trailing dot", ca.issue("i", asCA, constrain("dns", "in.test.")).issue("c"), "2.5.29.30 is invalid.*CN=i"},
	}
	for _, c := range []struct {
		name             string
		constraint, leaf edit
		refusal          string
	}{
		{"the domain", inTest, hosts("IN.test"), admitted},
		{"a subdomain", inTest, hosts("a.b.in.test"), admitted},
		{"a wildcard", inTest, hosts("*.in.test"), admitted},
		{"an irregular name", inTest, hosts("-etcd_0.in.test"), admitted},
		{"a CA as the leaf", inTest, func(c *x509.Certificate) { asCA(c); hosts("a.in.test")(c) }, admitted},
		{"an address, with only domains constrained", inTest, hosts("10.0.0.1"), admitted},
		{"only a common name", inTest, func(c *x509.Certificate) { c.Subject.CommonName, c.IPAddresses = "out.test", nil }, admitted},
		{"another domain", inTest, hosts("a.in.test", "out.test"), "does not permit.*out.test.*CN=c"},
		{"part of a label", inTest, hosts("within.test"), outside},
		{"an empty label", inTest, hosts("a..in.test"), unchecked},
		{"below a leading dot", constrain("dns", ".in.test"), hosts("a.in.test"), admitted},
		{"at a leading dot", constrain("dns", ".in.test"), hosts("in.test"), outside},
		{"an exclusion", constrain("dns", "test", "!out.test"), hosts("a.out.test"), excluded},
		{"a wildcard over an exclusion", constrain("dns", "!out.test"), hosts("*.test"), excluded},
		{"all domains excluded", constrain("dns", "!"), hosts("in.test"), excluded},
		{"in a range", constrain("ip", "10.0.0.0/8", "fd00::/8"), hosts("10.1.2.3", "fd00::1"), admitted},
		{"outside a range", constrain("ip", "10.0.0.0/8"), hosts("11.0.0.1"), "does not permit 11.0.0.1.*CN=c"},
		{"the other address family", constrain("ip", "0.0.0.0/0"), hosts("::1"), outside},
		{"in an excluded range", constrain("ip", "!10.0.0.0/9"), hosts("10.127.0.1"), excluded},
		{"an email domain", constrain("email", "in.test"), emails("a@in.test", "b@sub.in.test"), admitted},
		{"a mailbox", constrain("email", "a@in.test"), emails(`"a"@IN.test`), admitted},
		{"another mailbox", constrain("email", "a@in.test"), emails("A@in.test"), outside},
		{"a malformed mailbox", inTest, emails("nobody"), unchecked},
		{"a URI's host", constrain("uri", "in.test"), uri("spiffe://me@in.test:1/out.test"), admitted},
		{"another URI", constrain("uri", "in.test"), uri("spiffe://in.test@out.test/in.test"), outside},
		{"a URI with an address", inTest, uri("https://10.0.0.1/"), unchecked},
		{"a URI with no host", inTest, uri("urn:uuid:1"), unchecked},
	} {
		root := selfSigned("root for "+c.name, asCA, c.constraint)
		trusted = append(trusted, root)
		shapes = append(shapes,
			shape{c.name + ", under a root", root.issue("c", c.leaf), c.refusal},
			shape{c.name + ", under an intermediate", ca.issue("i", asCA, c.constraint).issue("c", c.leaf), c.refusal})
	}
	judge(t, trusted, shapes)
}

const anyPolicy = 0

func policy(number int) asn1.ObjectIdentifier {
	if number == anyPolicy {
		return asn1.ObjectIdentifier{2, 5, 29, 32, 0}
	}
	return asn1.ObjectIdentifier{2, 999, number}
}

func policies(numbers ...int) edit {
	var list []any
	for _, number := range numbers {
		list = append(list, []any{policy(number)})
	}
	return extension(policyList, true, list)
}

func mapPolicy(from, to int) edit {
	return extension(policyMappings, true, []any{[]any{policy(from), policy(to)}})
}

// limitPolicies sets the certificates that may follow before an explicit policy
// is required, and before mappings stop. A negative count is left out.
func limitPolicies(explicit, mapping int) edit {
	var fields []any
	for tag, count := range []int{explicit, mapping} {
		if count >= 0 {
			fields = append(fields, tagged(tag, string(rune(count))))
		}
	}
	return extension(policyConstraints, true, fields)
}

func TestPolicies(t *testing.T) {
	t.Parallel()
	const noPolicy = "requires an explicit policy.*CN=c"
	explicit, noAnyPolicy := limitPolicies(0, -1), extension(inhibitAnyPolicy, true, 0)
	ca, strictRoot := selfSigned("ca", asCA), selfSigned("strict", asCA, explicit, noAnyPolicy, mapPolicy(1, 2))
	under := func(edits ...edit) *identity { return ca.issue("i", append(edits, asCA)...) }
	qualified := []any{[]any{policy(1), []any{[]any{asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 2, 1}, "https://ca.test/cps"}}}}

	judge(t, []*identity{ca, strictRoot}, []shape{
		{"critical policies", ca.issue("c", policies(1)), admitted},
		{"a qualifier", ca.issue("c", extension(policyList, true, qualified)), admitted},
		{"a policy twice", ca.issue("c", policies(1, 1)), "2.5.29.32 is invalid.*CN=c"},
		{"different policies, none required", under(policies(1)).issue("c", policies(2)), admitted},
		{"a root's requirement does not count", strictRoot.issue("c"), admitted},
		{"the required policy", under(explicit, policies(1, 2)).issue("c", policies(2, 3)), admitted},
		{"another policy", under(explicit, policies(1)).issue("c", policies(2)), noPolicy},
		{"no policy", under(explicit, policies(1)).issue("c"), noPolicy},
		{"a leaf's own requirement", ca.issue("c", explicit), noPolicy},
		{"required after one more", under(limitPolicies(1, -1)).issue("c"), noPolicy},
		{"required after two more", under(limitPolicies(2, -1)).issue("c"), admitted},
		{"any policy above", under(explicit, policies(anyPolicy)).issue("c", policies(2)), admitted},
		{"any policy below", under(explicit, policies(1)).issue("c", policies(anyPolicy)), admitted},
		{"any policy, inhibited", under(explicit, policies(1), noAnyPolicy).issue("c", policies(anyPolicy)), noPolicy},
		{"a mapped policy", under(explicit, policies(1), mapPolicy(1, 2)).issue("c", policies(2)), admitted},
		{"the policy before its mapping", under(explicit, policies(1), mapPolicy(1, 2)).issue("c", policies(1)), noPolicy},
		{"a mapping, inhibited", under(limitPolicies(0, 0), policies(1)).issue("j", asCA, policies(1), mapPolicy(1, 2)).issue("c", policies(2)), noPolicy},
		{"a mapping to any policy", under(policies(1), mapPolicy(1, anyPolicy)).issue("c"), "maps to or from anyPolicy.*CN=i"},
	})
}
