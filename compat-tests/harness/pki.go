package harness

import (
	"crypto"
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
	key         crypto.Signer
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
	key, _ := NewECDSAKey(t)
	a := &Authority{t: t, certificate: template, key: key}
	a.certificate, a.file = a.sign(template, a.key)
	return a
}

// Issue makes a certificate with this common name and these organizations.
func (a *Authority) Issue(name string, organizations ...string) Credentials {
	a.t.Helper()
	key, keyBlock := NewECDSAKey(a.t)
	_, certFile := a.sign(&x509.Certificate{
		Subject:     pkix.Name{CommonName: name, Organization: organizations},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		DNSNames:    []string{"localhost"},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, key)
	return Credentials{CAFile: a.file, CertFile: certFile, KeyFile: writePEM(a.t, keyBlock)}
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

func (a *Authority) sign(template *x509.Certificate, key crypto.Signer) (*x509.Certificate, string) {
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(1, 0, 0)
	certificate := SignCertificate(a.t, template, key.Public(), a.certificate, a.key)
	return certificate, writePEM(a.t, &pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw})
}

// SignCertificate makes a certificate for a public key, from a template.
func SignCertificate(t T, template *x509.Certificate, key crypto.PublicKey, issuer *x509.Certificate, issuerKey crypto.Signer) *x509.Certificate {
	t.Helper()
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, key, issuerKey)
	Check(t, err)
	certificate, err := x509.ParseCertificate(der)
	Check(t, err)
	return certificate
}

// memberFlags require a certificate of every client and peer.
func (c Credentials) memberFlags() (flags []string) {
	for _, prefix := range []string{"--", "--peer-"} {
		flags = append(flags, prefix+"cert-file="+c.CertFile, prefix+"key-file="+c.KeyFile, prefix+"trusted-ca-file="+c.CAFile, prefix+"client-cert-auth")
	}
	return flags
}

// NewECDSAKey makes a P-256 key, and the content of its file.
func NewECDSAKey(t T) (crypto.Signer, *pem.Block) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Check(t, err)
	der, err := x509.MarshalECPrivateKey(key)
	Check(t, err)
	return key, &pem.Block{Type: "EC PRIVATE KEY", Bytes: der}
}

func writePEM(t T, block *pem.Block) string {
	path := filepath.Join(t.TempDir(), "file.pem")
	Check(t, os.WriteFile(path, pem.EncodeToMemory(block), 0o600))
	return path
}
