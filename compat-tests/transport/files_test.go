package transport

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"chainfire/compat-tests/harness"
)

func shows(m *member, id, client *identity) error {
	state, err := connect("tcp", m.client, caller(client))
	if err == nil && !state.PeerCertificates[0].Equal(id.Certificate) {
		return fmt.Errorf("the member shows %s", state.PeerCertificates[0].Subject)
	}
	return err
}

func TestKeyFormats(t *testing.T) {
	t.Parallel()
	rsaKey, ecKey := must(rsa.GenerateKey(rand.Reader, 2048)), must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader))
	_, edKey, _ := ed25519.GenerateKey(nil)
	pkcs8 := func(key any) []byte { return must(x509.MarshalPKCS8PrivateKey(key)) }
	pkcs1, sec1 := x509.MarshalPKCS1PrivateKey(rsaKey), must(x509.MarshalECPrivateKey(ecKey))
	// Old encoders wrote the scalar with too few or too many zeros, and without the public key.
	shortKey := must(ecdsa.ParseRawPrivateKey(elliptic.P256(), append([]byte{0}, bytes.Repeat([]byte{7}, 31)...)))
	scalar := must(shortKey.Bytes())
	bareSEC1 := func(scalar []byte) []byte {
		return raw([]any{1, scalar, nested(0, asn1.ObjectIdentifier{1, 2, 840, 10045, 3, 1, 7})}).FullBytes
	}
	// Windows adds the key's usage as an attribute.
	var fields []asn1.RawValue
	must(asn1.Unmarshal(pkcs8(rsaKey), &fields))
	attribute := []any{asn1.ObjectIdentifier{2, 5, 29, keyUsage}, asn1.RawValue{FullBytes: []byte{0x31, 4, 3, 2, 0, 0x10}}}
	withAttribute := raw(append(fields, nested(0, attribute))).FullBytes

	for name, c := range map[string]struct {
		key  crypto.Signer
		text []byte
	}{
		"PKCS1":   {rsaKey, block("RSA PRIVATE KEY", pkcs1)},
		"SEC1":    {ecKey, append(block("EC PARAMETERS", []byte{6, 5, 43, 129, 4, 0, 35}), block("EC PRIVATE KEY", sec1)...)},
		"RSA":     {rsaKey, block("PRIVATE KEY", pkcs8(rsaKey))},
		"ECDSA":   {ecKey, block("PRIVATE KEY", pkcs8(ecKey))},
		"Ed25519": {edKey, block("PRIVATE KEY", pkcs8(edKey))},

		"PKCS8 labelled PKCS1": {rsaKey, block("RSA PRIVATE KEY", pkcs8(rsaKey))},
		"PKCS8 labelled SEC1":  {ecKey, block("EC PRIVATE KEY", pkcs8(ecKey))},
		"PKCS1 labelled PKCS8": {rsaKey, block("PRIVATE KEY", pkcs1)},
		"SEC1 labelled PKCS8":  {ecKey, block("PRIVATE KEY", sec1)},
		"SEC1 labelled PKCS1":  {ecKey, block("RSA PRIVATE KEY", sec1)},
		"an invented label":    {edKey, block("ED25519 PRIVATE KEY", pkcs8(edKey))},
		"headers":              {ecKey, pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Headers: map[string]string{"Comment": "m1"}, Bytes: sec1})},
		"an attribute":         {rsaKey, block("PRIVATE KEY", withAttribute)},
		"bytes after PKCS8":    {ecKey, block("PRIVATE KEY", append(pkcs8(ecKey), 0))},
		"no public key":        {shortKey, block("EC PRIVATE KEY", bareSEC1(scalar))},
		"a short scalar":       {shortKey, block("EC PRIVATE KEY", bareSEC1(scalar[1:]))},
		"a padded scalar":      {shortKey, block("EC PRIVATE KEY", bareSEC1(append([]byte{0}, scalar...)))},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			both := file(t, append(bundle(selfSigned("ca", asCA).certify(c.key, "server")), c.text...))
			harness.Check(t, admits(start(t, "--cert-file="+both, "--key-file="+both).client, nil, true))
		})
	}
}

func TestAnAuthorityCountsUnderAnyLabel(t *testing.T) {
	t.Parallel()
	ca := selfSigned("ca", asCA)
	m := start(t, ca.issue("server").flags(t, "", "--trusted-ca-file="+file(t, block("X509 CERTIFICATE", ca.Raw)))...)
	checkVerdicts(t, m.client, []verdict{{"its leaf", ca.issue("c"), true}, {"no certificate", nil, false}})
}

func TestEveryAuthorityOfAnUntidyBundleCounts(t *testing.T) {
	t.Parallel()
	beyondEtcd(t)
	first, second := selfSigned("first", asCA), selfSigned("second", asCA)
	a, b := string(bundle(first)), string(bundle(second))
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + a + b)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, text := range map[string]string{
		"byte-order marks": "\ufeff" + a + "\ufeff" + b,
		"CRLF":             strings.ReplaceAll(a+b, "\n", "\r\n"),
		"stray text":       "Bag Attributes: caf\xe9\n" + a + "# second\n\n" + b + "end",
		"no line end":      strings.TrimSpace(a) + strings.TrimSpace(b),
		"indented":         strings.ReplaceAll(a+b, "\n", " \n\t"),
		"UTF-16":           string(wide),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := start(t, "--auto-tls", "--trusted-ca-file="+file(t, []byte(text)))
			checkVerdicts(t, m.client, []verdict{{"first", first.issue("c"), true}, {"second", second.issue("c"), true}, {"neither", nil, false}})
		})
	}
}

func TestFilesReloadAndABadOneKeepsTheLastGoodSet(t *testing.T) {
	t.Parallel()
	beyondEtcd(t)
	oldCA, newCA := selfSigned("old", asCA), selfSigned("new", asCA)
	oldServer, newServer := oldCA.issue("old server"), newCA.issue("new server")
	oldClient, newClient := oldCA.issue("c"), newCA.issue("c")
	cert, key, trusted, crl := file(t, bundle(oldServer)), file(t, oldServer.keyPEM()), file(t, bundle(oldCA)), file(t, oldCA.revoke())
	m := start(t, "--cert-file="+cert, "--key-file="+key, "--trusted-ca-file="+trusted, "--client-crl-file="+crl)
	checkVerdicts(t, m.client, []verdict{{"old", oldClient, true}, {"new", newClient, false}})

	write(t, trusted, bundle(newCA))
	harness.Eventually(t, "the new authority", func() error { return admits(m.client, newClient, true) })
	harness.Check(t, admits(m.client, oldClient, false))

	const keeping = "keeping the last good set"
	write(t, trusted, bundle(oldCA, newCA)[:len(bundle(oldCA))+100])
	m.AwaitOutput(keeping + ".*cut short")
	// The member goes on trying the file, and must neither use it nor complain again.
	for since := time.Now(); time.Since(since) < time.Second; {
		checkVerdicts(t, m.client, []verdict{{"old", oldClient, false}, {"new", newClient, true}})
	}
	if n := strings.Count(m.Output(), keeping); n != 1 {
		t.Errorf("the bad file was reported %d times", n)
	}

	write(t, trusted, bundle(newCA))
	write(t, cert, bundle(newServer))
	m.AwaitOutput(keeping + ".*is not the key of")
	harness.Check(t, shows(m, oldServer, newClient))
	harness.Check(t, os.Rename(file(t, newServer.keyPEM()), key))
	harness.Eventually(t, "the new certificate", func() error { return shows(m, newServer, newClient) })

	write(t, crl, block("X509 CRL", newCA.revoke(newClient)))
	harness.Eventually(t, "the revocation", func() error { return admits(m.client, newClient, false) })
	harness.Check(t, admits(m.client, newCA.issue("c"), true))
}

func TestAutoTLSKeepsItsCertificate(t *testing.T) {
	t.Parallel()
	m := start(t, "--auto-tls", "--self-signed-cert-validity=3")
	folder := filepath.Join(m.dataDir, "fixtures", "client")
	if mode := must(os.Stat(filepath.Join(folder, "key.pem"))).Mode(); mode != 0o600 {
		t.Errorf("the key has mode %v", mode)
	}
	config := caller(nil)
	config.InsecureSkipVerify, config.RootCAs = false, x509.NewCertPool()
	config.RootCAs.AppendCertsFromPEM(must(os.ReadFile(filepath.Join(folder, "cert.pem"))))
	for range 2 {
		state, err := connect("tcp", m.client, config)
		harness.Check(t, err)
		if cert := state.PeerCertificates[0]; cert.NotAfter.Sub(cert.NotBefore).Round(time.Hour) != 3*365*24*time.Hour {
			t.Errorf("the certificate is valid from %v to %v", cert.NotBefore, cert.NotAfter)
		}
		m.Kill()
		m.start("--auto-tls")
	}
}

func TestARefusedStartSaysWhyAndWritesNothing(t *testing.T) {
	t.Parallel()
	beyondEtcd(t)
	id := selfSigned("ca", asCA)
	good, auto := file(t, bundle(id)), []string{"--auto-tls"}
	damaged := bytes.Replace(bundle(id), []byte("\nMII"), []byte("\nAII"), 1)
	peerTLS := slices.Concat(auto, newMember(t).peerTLS(), []string{"--peer-auto-tls"})
	for complaint, flags := range map[string][]string{
		"must be provided for the client url": nil,
		"must be given together":              {"--cert-file=" + good},
		"cannot be read":                      {"--cert-file=" + good, "--key-file=" + good + ".missing"},
		"holds no private key":                {"--cert-file=" + good, "--key-file=" + good},
		"holds an encrypted key":              {"--cert-file=" + good, "--key-file=" + file(t, block("ENCRYPTED PRIVATE KEY", id.Raw))},
		"is not the key of":                   {"--cert-file=" + good, "--key-file=" + file(t, selfSigned("other").keyPEM())},
		"holds no certificate":                append(auto, "--trusted-ca-file="+file(t, nil)),
		"has a damaged certificate":           append(auto, "--trusted-ca-file="+file(t, damaged)),
		"is not a regular file":               append(auto, "--trusted-ca-file="+t.TempDir()),
		"is not a revocation list":            append(auto, "--trusted-ca-file="+good, "--client-crl-file="+good),
		"crl-file needs --trusted-ca-file":    append(auto, "--client-crl-file="+file(t, id.revoke())),
		"hostname needs --trusted-ca-file":    append(auto, "--client-cert-allowed-hostname=a"),
		"unexpected TLS cipher suite":         append(auto, "--cipher-suites=AES"),
		"needs an ECDHE suite":                append(auto, "--cipher-suites=TLS_RSA_WITH_RC4_128_SHA", "--tls-max-version=TLS1.2"),
		"mutually exclusive":                  slices.Concat(peerTLS, []string{"--peer-cert-allowed-cn=a", "--peer-cert-allowed-hostname=a"}),
		"no authority vouches for":            slices.Concat(peerTLS, []string{"--peer-client-cert-auth"}),
		"cannot listen on":                    append(auto, "--listen-metrics-urls=unix://"+good+"/socket"),
	} {
		m := newMember(t).launch(flags...)
		if m.AwaitExit() == 0 || !strings.Contains(m.Tail(1), complaint) {
			t.Errorf("want a failure with %q, got:\n%s", complaint, m.Output())
		}
		if _, err := os.Stat(m.dataDir); err == nil {
			t.Errorf("%q left a data directory", complaint)
		}
	}
}
