package transport

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"regexp"
	"testing"
	"time"

	"chainfire/compat-tests/harness"
)

// shape is a chain that a client shows. Its refusal is a pattern for the line
// that Chainfire logs: the reason, and then the certificate at fault.
type shape struct {
	name    string
	id      *identity
	refusal string
}

const admitted = ""

// judge holds a member that trusts the given certificates to each verdict.
func judge(t *testing.T, trusted []*identity, shapes []shape) {
	m := start(t, selfSigned("server").flags(t, "", "--trusted-ca-file="+file(t, bundle(trusted...)))...)
	explains := harness.Server(t).IsChainfire(t)
	for _, s := range shapes {
		t.Run(s.name, func(t *testing.T) {
			logged := len(m.Output())
			harness.Check(t, admits(m.client, s.id, s.refusal == admitted))
			if s.refusal == admitted || !explains {
				return
			}
			line := regexp.MustCompile("rejected connection on client endpoint.*" + s.refusal)
			harness.Eventually(t, "the refusal "+s.refusal, func() error {
				if since := m.Output()[logged:]; !line.MatchString(since) {
					return fmt.Errorf("the log has:\n%s", since)
				}
				return nil
			})
		})
	}
}

var (
	mayNotSign  = func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageDigitalSignature }
	early       = func(c *x509.Certificate) { c.NotBefore = time.Now().Add(time.Hour / 2) }
	serversOnly = usage(x509.ExtKeyUsageServerAuth)
	anyUsage    = usage(x509.ExtKeyUsageAny)
	unknownRule = extension(unassigned, true, asn1.NullRawValue)
)

func pathLength(limit int) edit {
	return func(c *x509.Certificate) { c.MaxPathLen, c.MaxPathLenZero = limit, limit == 0 }
}

func signedWith(algorithm x509.SignatureAlgorithm) edit {
	return func(c *x509.Certificate) { c.SignatureAlgorithm = algorithm }
}

func TestLeaves(t *testing.T) {
	t.Parallel()
	ca, impostor, pinned := selfSigned("ca", asCA), selfSigned("ca", asCA), selfSigned("pinned")
	intermediate, stolen := ca.issue("i", asCA), ca.issue("c")
	stolen.key = newKey()
	shapes := []shape{
		{"no certificate", nil, "didn't provide a certificate"},
		{"without its key", stolen, "does not hold the certificate's key.*CN=c"},
		{"a stranger", selfSigned("other", asCA).issue("c"), "unknown authority.*CN=other.*CN=c"},
		{"forged", impostor.issue("c"), "unknown authority: another key.*CN=ca.*CN=c"},
		{"version 1, forged", impostor.issueV1("c"), "another key.*CN=c"},
		{"a CA, forged", impostor.issue("c", asCA), "another key.*CN=c"},
		{"the root itself", ca, admitted},
		{"the root's namesake", impostor, "another key.*CN=ca"},
		{"a pinned leaf", pinned, admitted},
		{"under a pinned leaf", pinned.issue("c"), "not marked CA:TRUE.*CN=pinned"},
	}
	for under, issuer := range map[string]*identity{"a root": ca, "an intermediate": intermediate} {
		for _, s := range []shape{
			{"no stated usage", issuer.issue("c"), admitted},
			{"for clients", issuer.issue("c", usage(x509.ExtKeyUsageClientAuth)), admitted},
			{"for any use", issuer.issue("c", anyUsage), admitted},
			{"an empty list of usages", issuer.issue("c", extension(extKeyUsage, false, []int{})), admitted},
			{"for servers", issuer.issue("c", serversOnly), "does not allow clientAuth.*CN=c"},
			{"a key only for encryption", issuer.issue("c", func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageKeyEncipherment }), admitted},
			{"expired", issuer.issue("c", expired), "has expired.*CN=c"},
			{"not yet valid", issuer.issue("c", early), "not yet valid.*CN=c"},
			{"version 1", issuer.issueV1("c"), admitted},
			{"version 1, expired", issuer.issueV1("c", expired), "has expired.*CN=c"},
			{"a CA", issuer.issue("c", asCA), admitted},
			{"a CA, for servers", issuer.issue("c", asCA, serversOnly), "does not allow clientAuth.*CN=c"},
			{"no subject", issuer.issue(""), admitted},
			{"an unknown extension", issuer.issue("c", extension(unassigned, false, 1)), admitted},
			{"an unknown critical extension", issuer.issue("c", unknownRule), "critical extension 2.5.29.99.*CN=c"},
		} {
			shapes = append(shapes, shape{s.name + ", under " + under, s.id, s.refusal})
		}
	}
	judge(t, []*identity{ca, pinned}, shapes)
}

func TestAuthorities(t *testing.T) {
	t.Parallel()
	ca, v1 := selfSigned("ca", asCA), (*identity)(nil).issueV1("v1")
	offRoot := selfSigned("untrusted", asCA).issue("anchor", asCA)
	trusted := []*identity{ca, v1, offRoot}
	shapes := []shape{
		{"a version 1 root", v1.issue("c"), admitted},
		{"a version 1 intermediate", ca.issueV1("i").issue("c"), "not marked CA:TRUE.*CN=i"},
		{"a trusted intermediate", offRoot.issue("c"), admitted},
		{"a missing intermediate", ca.issue("i", asCA).issue("c").showing(), "unknown authority.*CN=i.*CN=c"},
	}
	for name, c := range map[string]struct {
		edit    edit
		refusal string
	}{
		"for any use":                        {anyUsage, admitted},
		"for clients":                        {usage(x509.ExtKeyUsageClientAuth), admitted},
		"for servers":                        {serversOnly, "does not allow clientAuth"},
		"that is expired":                    {expired, "has expired"},
		"that is not yet valid":              {early, "not yet valid"},
		"that may not sign":                  {mayNotSign, "lacks keyCertSign"},
		"with an empty key usage":            {extension(keyUsage, true, asn1.BitString{}), admitted},
		"marked CA:FALSE":                    {func(c *x509.Certificate) { c.IsCA = false }, "not marked CA:TRUE"},
		"without basic constraints":          {func(c *x509.Certificate) { c.BasicConstraintsValid = false }, "not marked CA:TRUE"},
		"with an unknown critical extension": {unknownRule, "critical extension"},
		"with critical policies":             {policies(1), admitted},
	} {
		root := selfSigned("root "+name, asCA, c.edit)
		trusted = append(trusted, root)
		for place, authority := range map[string]*identity{"a root ": root, "an intermediate ": ca.issue("i", asCA, c.edit)} {
			refusal := c.refusal
			if refusal != admitted {
				refusal += ".*CN=" + authority.Subject.CommonName
			}
			shapes = append(shapes, shape{place + name, authority.issue("c"), refusal})
		}
	}
	judge(t, trusted, shapes)
}

func TestPathBuilding(t *testing.T) {
	t.Parallel()
	ca, zero, one := selfSigned("ca", asCA), selfSigned("zero", asCA, pathLength(0)), selfSigned("one", asCA, pathLength(1))
	i := one.issue("i", asCA)
	leaf, lapsed, stranger := i.issue("c"), one.certify(i.key, "i", asCA, expired), selfSigned("stranger", asCA)
	second := ca.issue("first", asCA).issue("second", asCA)

	renewed := selfSigned("renewed", asCA)
	oldCopy := (*identity)(nil).certify(renewed.key, "renewed", asCA, expired)
	oldKey, newKey := selfSigned("rolled", asCA), selfSigned("rolled", asCA)

	a, b := selfSigned("a", asCA), selfSigned("b", asCA)
	deep := ca
	for n := range 20 {
		deep = deep.issue(fmt.Sprint("depth ", n), asCA)
	}
	var namesakes []*identity
	for range 101 {
		namesakes = append(namesakes, selfSigned("i", asCA))
	}
	anonymous := *i
	anonymous.Certificate = &x509.Certificate{RawSubject: i.RawSubject} // Its leaves get no key identifier.

	judge(t, []*identity{ca, zero, one, oldCopy, renewed, oldKey, newKey}, []shape{
		{"within a path length of 0", zero.issue("c"), admitted},
		{"beyond a path length of 0", zero.issue("i", asCA).issue("c"), "path length constraint: it allows 0.*CN=zero"},
		{"within a path length of 1", leaf, admitted},
		{"beyond a path length of 1", i.issue("j", asCA).issue("c"), "it allows 1.*CN=one"},
		{"beyond an intermediate's path length", ca.issue("i", asCA, pathLength(0)).issue("j", asCA).issue("c"), "it allows 0.*CN=i"},
		{"a self-issued intermediate counts", ca.issue("k", asCA, pathLength(0)).issue("k", asCA).issue("c"), "it allows 0.*CN=k"},
		{"the root before the intermediate", leaf.showing(one, i), admitted},
		{"a stranger before the intermediate", leaf.showing(stranger, i), admitted},
		{"an expired copy before the intermediate", leaf.showing(lapsed, i), admitted},
		{"a dead end before the intermediate", leaf.showing(stranger.certify(i.key, "i", asCA), stranger, i), admitted},
		{"only the expired copy", leaf.showing(lapsed), "has expired.*CN=i"},
		{"each certificate twice", leaf.showing(leaf, i, i), admitted},
		{"an unused certificate with an unknown rule", leaf.showing(i, selfSigned("x", unknownRule)), admitted},
		{"in reverse order", second.issue("c").showing(second.issuer, second), admitted},
		{"20 intermediates", deep.issue("c"), admitted},
		{"a root beside its expired copy", renewed.issue("c"), admitted},
		{"a root beside its namesake", newKey.issue("c"), admitted},
		{"a loop", a.issue("c").showing(b.certify(a.key, "a", asCA), a.certify(b.key, "b", asCA)), "unknown authority"},
		{"101 namesakes, and a key identifier", leaf.showing(append(namesakes, i)...), admitted},
		{"101 namesakes, and no key identifier", anonymous.issue("c").showing(append(namesakes, i)...), "attempts limit.*CN=c"},
	})
}

func TestKeysAndSignatures(t *testing.T) {
	t.Parallel()
	_, edKey, _ := ed25519.GenerateKey(nil)
	rsaKey := must(rsa.GenerateKey(rand.Reader, 2048))
	p384, p521 := must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)), must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader))
	var none *identity
	ca, rsaCA, edCA := selfSigned("ca", asCA), none.certify(rsaKey, "rsa", asCA), none.certify(edKey, "ed", asCA)
	p521CA := none.certify(p521, "p521", asCA)
	sha1Root := none.certify(rsaKey, "sha1", asCA, signedWith(x509.SHA1WithRSA))

	ecdsaSHA256, ecdsaSHA384 := asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 2}, asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 3}
	labelled := func(algorithm ...any) func(*encoded) {
		return func(cert *encoded) { cert.Fields[algorithmField], cert.Algorithm = raw(algorithm), raw(algorithm) }
	}
	judge(t, []*identity{ca, rsaCA, edCA, p521CA, sha1Root}, []shape{
		{"an RSA key", ca.certify(rsaKey, "c"), admitted},
		{"an Ed25519 key", ca.certify(edKey, "c"), admitted},
		{"a P-384 key", ca.certify(p384, "c"), admitted},
		{"a P-521 key", ca.certify(p521, "c"), admitted},
		{"by Ed25519", edCA.issue("c"), admitted},
		{"by P-256 with SHA-512", ca.issue("c", signedWith(x509.ECDSAWithSHA512)), admitted},
		{"by P-521 with SHA-256", p521CA.issue("c", signedWith(x509.ECDSAWithSHA256)), admitted},
		{"by RSA with SHA-384", rsaCA.issue("c", signedWith(x509.SHA384WithRSA)), admitted},
		{"by RSA-PSS with SHA-256", rsaCA.issue("c", signedWith(x509.SHA256WithRSAPSS)), admitted},
		{"by RSA-PSS with SHA-512", rsaCA.issue("c", signedWith(x509.SHA512WithRSAPSS)), admitted},
		{"by RSA with SHA-1", rsaCA.issue("c", signedWith(x509.SHA1WithRSA)), "SHA1-RSA is insecure.*CN=c"},
		{"by ECDSA with SHA-1", ca.issue("c", signedWith(x509.ECDSAWithSHA1)), "ECDSA-SHA1 is insecure.*CN=c"},
		{"a root that signed itself with SHA-1", sha1Root.issue("c"), admitted},
		{"ECDSA with a NULL parameter", ca.issue("c").rewrite(labelled(ecdsaSHA256, asn1.NullRawValue)), admitted},
		{"RSA without a parameter", rsaCA.issue("c").rewrite(labelled(asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 11})), admitted},
		{"labelled with another hash", ca.issue("c", asCA).rewrite(labelled(ecdsaSHA384)), "another key.*CN=c"},
		{"two algorithms", ca.issue("c", asCA).rewrite(func(cert *encoded) { cert.Fields[algorithmField] = raw([]any{ecdsaSHA384}) }), "two different signature algorithms.*CN=c"},
	})
}

func TestWeakKeysAreRefusedInWords(t *testing.T) {
	t.Parallel()
	beyondEtcd(t) // It accepts them.
	ca, rsa1024 := selfSigned("ca", asCA), must(rsa.GenerateKey(rand.Reader, 1024))
	p224 := must(ecdsa.GenerateKey(elliptic.P224(), rand.Reader))
	judge(t, []*identity{ca}, []shape{
		{"a leaf with RSA-1024", ca.certify(rsa1024, "c"), "must be RSA of 2048.*CN=c"},
		{"an authority with RSA-1024", ca.certify(rsa1024, "i", asCA).issue("c"), "must be RSA of 2048.*CN=i"},
		{"an authority with P-224", ca.certify(p224, "i", asCA).issue("c"), "must be RSA of 2048.*CN=i"},
		{"an unused certificate with one", ca.issue("c").showing(ca.certify(rsa1024, "x")), admitted},
	})
}

func TestEncodings(t *testing.T) {
	t.Parallel()
	ca := selfSigned("ca", asCA)
	field := func(index int, value any) *identity {
		return ca.issue("c").rewrite(func(cert *encoded) { cert.Fields[index] = raw(value) })
	}
	serial := func(content ...byte) *identity {
		return field(serialField, asn1.RawValue{Tag: asn1.TagInteger, Bytes: content})
	}
	organization := func(tag int, content string) *identity {
		value := pkix.AttributeTypeAndValue{Type: asn1.ObjectIdentifier{2, 5, 4, 10}, Value: asn1.RawValue{Tag: tag, Bytes: []byte(content)}}
		return ca.issue("c", func(c *x509.Certificate) { c.Subject.ExtraNames = append(c.Subject.ExtraNames, value) })
	}
	altName := func(critical bool, tag int, content string) *identity {
		return ca.issue("c", extension(altNames, critical, []any{tagged(tag, content)}))
	}
	const email, dns, uri, ip, registeredID = 1, 2, 6, 7, 8
	const badName = "extension 2.5.29.17 is invalid.*CN=c"
	unknown := extension(unassigned, false, 1)
	// Go compares names byte by byte, where RFC 5280 ignores case.
	otherCase := *ca
	otherCase.Certificate = &x509.Certificate{Subject: pkix.Name{CommonName: "CA"}}
	trailing := ca.issue("c")
	trailing.Raw = append(trailing.Raw, 0)

	judge(t, []*identity{ca}, []shape{
		{"a serial number of zero", serial(0), admitted},
		{"a serial number of 30 bytes", serial(append([]byte{1}, make([]byte, 29)...)...), admitted},
		{"a negative serial number", serial(0x80, 1), "serial number is negative.*CN=c"},
		{"a padded serial number", serial(0, 1), "shortest form.*CN=c"},
		{"version 2", field(versionField, nested(0, 1)), admitted},
		{"version 4", field(versionField, nested(0, 3)), "version is above 3.*CN=c"},
		{"a byte after the certificate", trailing, "malformed certificate"},
		{"an unused certificate that is malformed", ca.issue("c").showing(serial(0x80, 2)), "serial number is negative"},

		{"a Teletex string", organization(asn1.TagT61String, "caf\xe9"), admitted},
		{"a BMP string", organization(asn1.TagBMPString, "\x00a\x00\x00"), admitted},
		{"an asterisk in a printable string", organization(asn1.TagPrintableString, "*&"), admitted},
		{"an underscore in a printable string", organization(asn1.TagPrintableString, "a_b"), "invalid string.*CN=c"},
		{"invalid UTF-8", organization(asn1.TagUTF8String, "\xff"), "invalid string"},
		{"an issuer in another case", otherCase.issue("c"), "unknown authority.*CN=CA"},

		{"an irregular DNS name", altName(false, dns, "etcd_0:2379."), admitted},
		{"an irregular email address", altName(false, email, "nobody"), admitted},
		{"a SPIFFE identity", altName(true, uri, "spiffe://db.test/ns/a%20b"), admitted},
		{"a URN", altName(true, uri, "urn:uuid:1"), admitted},
		{"a DNS name beyond ASCII", altName(false, dns, "café.test"), badName},
		{"an address of five bytes", altName(false, ip, "12345"), badName},
		{"a URI with a space in its host", altName(false, uri, "spiffe://a b/c"), badName},
		{"a URI with a broken escape", altName(false, uri, "spiffe://a/%z"), badName},
		{"only unknown names", altName(false, registeredID, "\x2a\x03"), admitted},
		{"only unknown names, critical", altName(true, registeredID, "\x2a\x03"), "critical extension 2.5.29.17.*CN=c"},

		{"an extension twice", ca.issue("c", unknown, unknown), "2.5.29.99 twice.*CN=c"},
		{"a critical key identifier", ca.issue("c", extension(subjectKeyID, true, []byte{1})), "2.5.29.14 is invalid.*CN=c"},
		{"critical CRL distribution points", ca.issue("c", extension(crlPoints, true, []any{[]any{nested(0, nested(0, tagged(uri, "http://ca.test")))}})), admitted},
		{"malformed CRL distribution points", ca.issue("c", extension(crlPoints, false, 1)), "2.5.29.31 is invalid.*CN=c"},
		{"malformed basic constraints", ca.issue("c", extension(basicConstraints, false, 1)), "2.5.29.19 is invalid.*CN=c"},
		{"malformed usages", ca.issue("c", extension(extKeyUsage, false, []int{1})), "2.5.29.37 is invalid.*CN=c"},
	})
}
