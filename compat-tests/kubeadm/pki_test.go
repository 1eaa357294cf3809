package kubeadm

// The certificates that `kubeadm init phase certs` makes for etcd.

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"chainfire/compat-tests/harness"
)

// algorithm makes a key, and its file in the encoding that kubeadm writes.
type algorithm func(t harness.T) (crypto.Signer, *pem.Block)

func rsa2048(t harness.T) (crypto.Signer, *pem.Block) {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	harness.Check(t, err)
	return key, &pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)}
}

type authority struct {
	t      *testing.T
	newKey algorithm
	cert   *x509.Certificate
	key    crypto.Signer
}

func newAuthority(t *testing.T, newKey algorithm) *authority {
	ca := &authority{t: t, newKey: newKey, cert: template("etcd-ca")}
	ca.cert.IsCA = true
	ca.cert.KeyUsage |= x509.KeyUsageCertSign
	ca.cert.DNSNames = []string{"etcd-ca"}
	ca.key, _ = newKey(t)
	ca.cert = ca.sign(ca.cert, ca.key)
	return ca
}

func template(commonName string, usages ...x509.ExtKeyUsage) *x509.Certificate {
	return &x509.Certificate{
		Subject:               pkix.Name{CommonName: commonName},
		NotBefore:             time.Now().Add(-5 * time.Minute),
		NotAfter:              time.Now().AddDate(1, 0, 0),
		KeyUsage:              x509.KeyUsageKeyEncipherment | x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           usages,
		BasicConstraintsValid: true,
	}
}

func (ca *authority) sign(cert *x509.Certificate, key crypto.Signer) *x509.Certificate {
	return harness.SignCertificate(ca.t, cert, key.Public(), ca.cert, ca.key)
}

// writeNodeFiles fills a node's /etc/kubernetes/pki/etcd.
func (ca *authority) writeNodeFiles(dir, name, ip string) {
	write := func(file string, block *pem.Block) {
		harness.Check(ca.t, os.WriteFile(filepath.Join(dir, file), pem.EncodeToMemory(block), 0o600))
	}
	write("ca.crt", &pem.Block{Type: "CERTIFICATE", Bytes: ca.cert.Raw})
	for _, role := range []string{"server", "peer"} {
		cert := template(name, x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth)
		cert.DNSNames = []string{name, "localhost"}
		cert.IPAddresses = []net.IP{net.ParseIP(ip), net.IPv4(127, 0, 0, 1), net.IPv6loopback}
		key, keyFile := ca.newKey(ca.t)
		write(role+".crt", &pem.Block{Type: "CERTIFICATE", Bytes: ca.sign(cert, key).Raw})
		write(role+".key", keyFile)
	}
}

// clientCertificate has a name and no addresses, as kubeadm's and the API server's do.
func (ca *authority) clientCertificate(commonName string) tls.Certificate {
	key, _ := ca.newKey(ca.t)
	cert := ca.sign(template(commonName, x509.ExtKeyUsageClientAuth), key)
	return tls.Certificate{Certificate: [][]byte{cert.Raw}, PrivateKey: key}
}

// clientTLS trusts the authority and presents the given certificates.
func (ca *authority) clientTLS(certs ...tls.Certificate) *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(ca.cert)
	return &tls.Config{RootCAs: roots, Certificates: certs}
}
