package kubeadm

// The calls that kubeadm's init, join and reset make.

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"chainfire/compat-tests/harness"
)

type cluster struct {
	t      *testing.T
	server harness.Binary
	ca     *authority
	tls    *tls.Config
	nodes  []*node
	named  int
}

// initCluster is kubeadm init.
func initCluster(t *testing.T, newKey algorithm) *cluster {
	return initClusterOf(t, harness.Server(t), newKey)
}

func initClusterOf(t *testing.T, server harness.Binary, newKey algorithm) *cluster {
	c := &cluster{t: t, server: server, ca: newAuthority(t, newKey)}
	c.tls = c.ca.clientTLS(c.ca.clientCertificate("kube-etcd-healthcheck-client"))
	first := c.newNode()
	first.startAlone()
	first.awaitReady()
	c.nodes = []*node{first}
	return c
}

func (c *cluster) newNode() *node {
	c.named++
	return newNode(c.t, c.server, c.ca, c.named)
}

// join is kubeadm join --control-plane, with a check of each state on the way.
func (c *cluster) join() *node {
	c.t.Helper()
	c.checkHealth()
	n := c.newNode()

	var added *clientv3.MemberAddResponse
	c.retry("adding "+n.name, func(ctx context.Context, client *clientv3.Client) (err error) {
		added, err = client.MemberAddAsLearner(ctx, []string{n.peerURL})
		return err
	})
	c.retry("a refusal to promote "+n.name+" before it starts", func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.MemberPromote(ctx, added.Member.ID)
		if err == nil {
			c.t.Fatalf("%s was promoted before it started", n.name)
		}
		if errors.Is(err, rpctypes.ErrMemberLearnerNotReady) {
			return nil
		}
		return err
	})

	var peers []string
	for _, m := range added.Members {
		name := m.Name
		if m.ID == added.Member.ID {
			name = n.name
		}
		peers = append(peers, name+"="+m.PeerURLs[0])
	}
	n.start("--initial-cluster="+strings.Join(peers, ","), "--initial-cluster-state=existing")
	n.awaitProbe("/livez", http.StatusOK)
	n.awaitProbe("/readyz", http.StatusServiceUnavailable)

	// A name in the list is how kubeadm knows that the learner has started.
	c.retry(n.name+" to be listed as a started learner", func(ctx context.Context, client *clientv3.Client) error {
		m, err := findMember(ctx, client, n)
		if err == nil && (m.Name != n.name || !m.IsLearner) {
			return fmt.Errorf("it is listed as %v", m)
		}
		return err
	})
	c.retry("promoting "+n.name, func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.MemberPromote(ctx, added.Member.ID)
		return err
	})
	c.nodes = append(c.nodes, n)
	n.awaitReady()
	c.checkHealth()
	return n
}

// reset is kubeadm reset on one node.
func (c *cluster) reset(n *node) {
	c.t.Helper()
	c.retry("removing "+n.name, func(ctx context.Context, client *clientv3.Client) error {
		m, err := findMember(ctx, client, n)
		if errors.Is(err, rpctypes.ErrMemberNotFound) {
			return nil // An earlier try worked, but its answer was lost.
		}
		if err == nil {
			_, err = client.MemberRemove(ctx, m.ID)
		}
		return err
	})
	n.stop()
	c.nodes = slices.DeleteFunc(c.nodes, func(other *node) bool { return other == n })
	c.checkHealth()
}

// checkHealth asks for the status of every listed member, which must be
// exactly the nodes, all of them voters.
func (c *cluster) checkHealth() {
	c.t.Helper()
	c.retry("a healthy cluster", func(ctx context.Context, client *clientv3.Client) error {
		list, err := client.MemberList(ctx)
		if err != nil {
			return err
		}
		if len(list.Members) != len(c.nodes) {
			return fmt.Errorf("want %d members, got %v", len(c.nodes), list.Members)
		}
		for _, m := range list.Members {
			if !slices.ContainsFunc(c.nodes, func(n *node) bool { return n.name == m.Name && slices.Equal(m.ClientURLs, []string{n.clientURL}) }) {
				return fmt.Errorf("no node matches %v", m)
			}
			status, err := client.Status(ctx, m.ClientURLs[0])
			if err != nil {
				return err
			}
			if m.IsLearner || status.IsLearner || len(status.Errors) > 0 {
				return fmt.Errorf("%v has the status %v", m, status)
			}
		}
		return nil
	})
}

// findMember matches by the first peer URL, as kubeadm does.
func findMember(ctx context.Context, client *clientv3.Client, n *node) (*pb.Member, error) {
	list, err := client.MemberList(ctx)
	if err != nil {
		return nil, err
	}
	for _, m := range list.Members {
		if m.PeerURLs[0] == n.peerURL {
			return m, nil
		}
	}
	return nil, rpctypes.ErrMemberNotFound
}

type call func(context.Context, *clientv3.Client) error

// retry repeats a call to the voters until it succeeds, as kubeadm does with all of its own.
func (c *cluster) retry(what string, try call) {
	c.t.Helper()
	var endpoints []string
	for _, n := range c.nodes {
		endpoints = append(endpoints, n.clientURL)
	}
	c.retryAt(endpoints, what, try)
}

func (c *cluster) retryAt(endpoints []string, what string, try call) {
	c.t.Helper()
	client, err := clientv3.New(clientv3.Config{Endpoints: endpoints, TLS: c.tls, Logger: zap.NewNop()})
	harness.Check(c.t, err)
	defer client.Close()
	harness.Eventually(c.t, what, func() error {
		ctx, cancel := context.WithTimeout(c.t.Context(), harness.Timeout/2)
		defer cancel()
		return try(ctx, client)
	})
}

// put writes as the node's API server does, through the local address.
func (c *cluster) put(n *node, key string) {
	c.t.Helper()
	c.retryAt([]string{n.localURL}, "a write on "+n.name, func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Put(ctx, key, "value")
		return err
	})
}

// wantKeys fails unless the first read that each node answers finds count keys.
func (c *cluster) wantKeys(prefix string, count int64) {
	c.t.Helper()
	for _, n := range c.nodes {
		c.retryAt([]string{n.localURL}, "a read on "+n.name, func(ctx context.Context, client *clientv3.Client) error {
			resp, err := client.Get(ctx, prefix, clientv3.WithPrefix())
			if err == nil && resp.Count != count {
				c.t.Fatalf("%s has %d keys under %s, want %d", n.name, resp.Count, prefix, count)
			}
			return err
		})
	}
}
