// Package kubeadm runs the server as kubeadm runs etcd: with the flags of its
// static pod, its certificates, its probes and its changes of membership.
package kubeadm

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"chainfire/compat-tests/harness"
)

func TestInit(t *testing.T) {
	t.Parallel()
	for name, newKey := range map[string]algorithm{"RSA-2048": rsa2048, "ECDSA-P256": harness.NewECDSAKey} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := initCluster(t, newKey)
			c.checkHealth()
			c.put(c.nodes[0], "/registry/a")
			c.wantKeys("/registry/", 1)
		})
	}
}

func TestJoinUpgradeAndReset(t *testing.T) {
	t.Parallel()
	c := initCluster(t, rsa2048)
	first := c.nodes[0]
	c.put(first, "/registry/before")
	c.put(c.join(), "/registry/second")
	c.put(c.join(), "/registry/third")
	c.wantKeys("/registry/", 3)

	for _, n := range c.nodes {
		n.stop()
		n.startAlone()
		n.awaitReady()
		c.checkHealth()
	}
	c.wantKeys("/registry/", 3)

	c.reset(first)
	c.put(c.join(), "/registry/replacement")
	c.wantKeys("/registry/", 4)

	for len(c.nodes) > 1 {
		c.reset(c.nodes[0])
	}
	c.put(c.nodes[0], "/registry/alone")
	c.wantKeys("/registry/", 5)
}

// The kubelet restarts a pod that fails /livez, which cannot bring a quorum back.
func TestProbesWithoutQuorum(t *testing.T) {
	t.Parallel()
	c := initCluster(t, harness.NewECDSAKey)
	first, second := c.nodes[0], c.join()

	second.Kill()
	first.awaitProbe("/readyz", http.StatusServiceUnavailable)
	first.awaitProbe("/livez", http.StatusOK)

	second.startAlone()
	first.awaitReady()
	second.awaitReady()
}

func TestOnlyTheClustersCertificatesGetIn(t *testing.T) {
	t.Parallel()
	c := initCluster(t, harness.NewECDSAKey)
	n := c.nodes[0]
	strangers := map[string]*tls.Config{
		"no certificate":           c.ca.clientTLS(),
		"another CA's certificate": c.ca.clientTLS(newAuthority(t, harness.NewECDSAKey).clientCertificate("kube-apiserver-etcd-client")),
	}
	for _, url := range []string{n.clientURL, n.localURL, n.peerURL} {
		_, _, err := get(url+"/version", c.tls)
		harness.Check(t, err)
		for name, config := range strangers {
			if status, _, err := get(url+"/version", config); err == nil {
				t.Errorf("%s answers %d to a client with %s", url, status, name)
			}
		}
	}
}

// For an external etcd, kubeadm reads the version over HTTP from the gRPC port.
func TestPreflightVersion(t *testing.T) {
	t.Parallel()
	c := initCluster(t, harness.NewECDSAKey)
	_, body, err := get(c.nodes[0].clientURL+"/version", c.tls)
	harness.Check(t, err)
	var version struct{ Etcdserver string }
	harness.Check(t, json.Unmarshal([]byte(body), &version))
	if !strings.HasPrefix(version.Etcdserver, "3.7.") {
		t.Fatalf("the version is %s", body)
	}
}

// The pod's interval keeps the API server's caches of quiet resources fresh.
func TestQuietWatchHearsOfProgress(t *testing.T) {
	t.Parallel()
	c := initCluster(t, harness.NewECDSAKey)
	c.retry("a progress notice", func(ctx context.Context, client *clientv3.Client) error {
		watch := client.Watch(ctx, "/registry/quiet", clientv3.WithProgressNotify())
		put, err := client.Put(ctx, "/registry/busy", "")
		if err != nil {
			return err
		}
		for resp := range watch {
			if resp.IsProgressNotify() && resp.Header.Revision >= put.Header.Revision {
				return nil
			}
		}
		return fmt.Errorf("none reached revision %d", put.Header.Revision)
	})
}
