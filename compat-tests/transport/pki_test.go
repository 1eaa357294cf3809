package transport

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// identity is a certificate with its key, and the intermediates shown with it.
type identity struct {
	*x509.Certificate
	key   crypto.Signer
	chain [][]byte
	// issuer is nil if the certificate is self-signed.
	issuer *identity
}

type edit = func(*x509.Certificate)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newKey() crypto.Signer { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func asCA(c *x509.Certificate)    { c.IsCA = true }
func expired(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }

func usage(usages ...x509.ExtKeyUsage) edit {
	return func(c *x509.Certificate) { c.ExtKeyUsage = usages }
}

func hosts(names ...string) edit {
	return func(c *x509.Certificate) {
		c.IPAddresses, c.DNSNames = nil, nil
		for _, name := range names {
			if ip := net.ParseIP(name); ip != nil {
				c.IPAddresses = append(c.IPAddresses, ip)
			} else {
				c.DNSNames = append(c.DNSNames, name)
			}
		}
	}
}

// selfSigned makes a certificate for 127.0.0.1 that no one else vouches for.
func selfSigned(name string, edits ...edit) *identity {
	return (*identity)(nil).issue(name, edits...)
}

func (issuer *identity) issue(name string, edits ...edit) *identity {
	return issuer.certify(newKey(), name, edits...)
}

func (issuer *identity) certify(key crypto.Signer, name string, edits ...edit) *identity {
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: name},
		NotBefore:             time.Now().Add(-time.Hour),
		NotAfter:              time.Now().Add(time.Hour),
		IPAddresses:           []net.IP{net.IPv4(127, 0, 0, 1)},
		BasicConstraintsValid: true,
	}
	for _, edit := range edits {
		edit(template)
	}
	id := &identity{Certificate: template, key: key, issuer: issuer}
	signer := cmp.Or(issuer, id)
	template.Raw = must(x509.CreateCertificate(rand.Reader, template, signer.Certificate, key.Public(), signer.key))
	// Some tests make certificates that Go refuses to parse.
	if parsed, err := x509.ParseCertificate(template.Raw); err == nil {
		id.Certificate = parsed
	}
	if issuer != nil && issuer.issuer != nil {
		id.chain = append([][]byte{issuer.Raw}, issuer.chain...)
	}
	return id
}

// showing is id with other certificates after it, in place of its issuers.
func (id *identity) showing(others ...*identity) *identity {
	shown := *id
	shown.chain = nil
	for _, other := range others {
		shown.chain = append(shown.chain, other.Raw)
	}
	return &shown
}

// encoded is a certificate, split far enough to replace one of its fields.
type encoded struct {
	Fields    []asn1.RawValue
	Algorithm asn1.RawValue
	Signature asn1.BitString
}

// The positions in encoded.Fields of a version 3 certificate.
const versionField, serialField, algorithmField = 0, 1, 2

// rewrite changes id as Go's own functions would not, and has its issuer sign
// it again, with SHA-256.
func (id *identity) rewrite(change func(*encoded)) *identity {
	var cert encoded
	must(asn1.Unmarshal(id.Raw, &cert))
	change(&cert)
	digest := sha256.Sum256(must(asn1.Marshal(cert.Fields)))
	signature := must(cmp.Or(id.issuer, id).key.Sign(rand.Reader, digest[:], crypto.SHA256))
	cert.Signature = asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}
	id.Raw = must(asn1.Marshal(cert))
	return id
}

// issueV1 makes what older versions of `openssl x509 -req` make by default.
func (issuer *identity) issueV1(name string, edits ...edit) *identity {
	return issuer.issue(name, edits...).rewrite(func(cert *encoded) {
		cert.Fields = cert.Fields[1 : len(cert.Fields)-1] // Without the version and the extensions.
	})
}

func raw(value any) asn1.RawValue { return asn1.RawValue{FullBytes: must(asn1.Marshal(value))} }

// tagged is a primitive value with a context-specific tag.
func tagged(tag int, content string) asn1.RawValue {
	return asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: tag, Bytes: []byte(content)}
}

// nested is a constructed value with a context-specific tag.
func nested(tag int, content any) asn1.RawValue {
	return asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: tag, IsCompound: true, Bytes: raw(content).FullBytes}
}

// The numbers of extensions under 2.5.29.
const (
	subjectKeyID, keyUsage, altNames, basicConstraints, nameConstraints = 14, 15, 17, 19, 30
	crlPoints, policyList, policyMappings, policyConstraints            = 31, 32, 33, 36
	extKeyUsage, inhibitAnyPolicy, unassigned                           = 37, 54, 99
)

func extension(number int, critical bool, value any) edit {
	return func(c *x509.Certificate) {
		id := asn1.ObjectIdentifier{2, 5, 29, number}
		c.ExtraExtensions = append(c.ExtraExtensions, pkix.Extension{Id: id, Critical: critical, Value: raw(value).FullBytes})
	}
}

// revoke makes a list in DER, which is long overdue for its next update.
func (issuer *identity) revoke(ids ...*identity) []byte {
	past := time.Now().Add(-time.Hour)
	list := &x509.RevocationList{Number: issuer.SerialNumber, ThisUpdate: past, NextUpdate: past}
	for _, id := range ids {
		entry := x509.RevocationListEntry{SerialNumber: id.SerialNumber, RevocationTime: past}
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, entry)
	}
	signer := *issuer.Certificate
	signer.KeyUsage = x509.KeyUsageCRLSign
	return must(x509.CreateRevocationList(rand.Reader, list, &signer, issuer.key))
}

func block(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}

func (id *identity) keyPEM() []byte {
	return block("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(id.key)))
}

func bundle(ids ...*identity) (text []byte) {
	for _, id := range ids {
		text = append(text, block("CERTIFICATE", id.Raw)...)
	}
	return text
}

// caller shows id, if there is one, whatever the server says it accepts. It
// takes any server.
func caller(id *identity) *tls.Config {
	return &tls.Config{
		InsecureSkipVerify: true,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			if id == nil {
				return &tls.Certificate{}, nil
			}
			return id.forTLS(), nil
		},
	}
}

func (id *identity) forTLS() *tls.Certificate {
	return &tls.Certificate{Certificate: append([][]byte{id.Raw}, id.chain...), PrivateKey: id.key}
}

// chainPEM is the certificate and those that are shown with it.
func (id *identity) chainPEM() (text []byte) {
	for _, der := range id.forTLS().Certificate {
		text = append(text, block("CERTIFICATE", der)...)
	}
	return text
}

func file(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	write(t, path, content)
	return path
}

func write(t *testing.T, path string, content []byte) {
	t.Helper()
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
}

// flags has a member show id. The prefix is "" or "peer-".
func (id *identity) flags(t *testing.T, prefix string, more ...string) []string {
	return append(more, "--"+prefix+"cert-file="+file(t, id.chainPEM()), "--"+prefix+"key-file="+file(t, id.keyPEM()))
}
