package harness

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"time"
)

// Authority issues certificates for loopback, which serve for servers and for clients.
type Authority struct {
	t           T
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
	file        string
}

// Credentials are the PEM files of one party to mutual TLS.
type Credentials struct {
	CAFile, CertFile, KeyFile string
}

// NewAuthority makes a self-signed authority.
func NewAuthority(t T) *Authority {
	t.Helper()
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "ca"}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	a := &Authority{t: t, certificate: template, key: newKey(t)}
	a.certificate, a.file = a.sign(template, a.key)
	return a
}

// Issue makes a certificate with this common name and these organizations.
func (a *Authority) Issue(name string, organizations ...string) Credentials {
	a.t.Helper()
	key := newKey(a.t)
	_, certFile := a.sign(&x509.Certificate{
		Subject:     pkix.Name{CommonName: name, Organization: organizations},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		DNSNames:    []string{"localhost"},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, key)
	der, err := x509.MarshalECPrivateKey(key)
	Check(a.t, err)
	return Credentials{CAFile: a.file, CertFile: certFile, KeyFile: writePEM(a.t, "EC PRIVATE KEY", der)}
}

// ClientTLS shows a new certificate, and trusts only this authority.
func (a *Authority) ClientTLS(name string, organizations ...string) *tls.Config {
	a.t.Helper()
	files := a.Issue(name, organizations...)
	pair, err := tls.LoadX509KeyPair(files.CertFile, files.KeyFile)
	Check(a.t, err)
	roots := x509.NewCertPool()
	roots.AddCert(a.certificate)
	return &tls.Config{Certificates: []tls.Certificate{pair}, RootCAs: roots}
}

func (a *Authority) sign(template *x509.Certificate, key *ecdsa.PrivateKey) (*x509.Certificate, string) {
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(1, 0, 0)
	der, err := x509.CreateCertificate(rand.Reader, template, a.certificate, key.Public(), a.key)
	Check(a.t, err)
	certificate, err := x509.ParseCertificate(der)
	Check(a.t, err)
	return certificate, writePEM(a.t, "CERTIFICATE", der)
}

// memberFlags require a certificate of every client and peer.
func (c Credentials) memberFlags() (flags []string) {
	for _, prefix := range []string{"--", "--peer-"} {
		flags = append(flags, prefix+"cert-file="+c.CertFile, prefix+"key-file="+c.KeyFile, prefix+"trusted-ca-file="+c.CAFile, prefix+"client-cert-auth")
	}
	return flags
}

func newKey(t T) *ecdsa.PrivateKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Check(t, err)
	return key
}

func writePEM(t T, label string, der []byte) string {
	path := filepath.Join(t.TempDir(), "file.pem")
	Check(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}), 0o600))
	return path
}
