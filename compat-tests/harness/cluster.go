package harness

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

// Cluster is a set of members that run one binary with the same flags. It is
// torn down when its T ends.
type Cluster struct {
	Members []*Member
	// Network is nil unless the cluster comes from StartOnNetwork.
	Network *Network
	// Authority is nil unless the cluster comes from StartWithTLS.
	Authority *Authority

	t      T
	binary Binary
	flags  []string
	named  int
}

// Start runs a new cluster of the server under test.
func Start(t T, size int, flags ...string) *Cluster {
	t.Helper()
	return Server(t).Start(t, size, flags...)
}

// Start runs a new cluster and waits until all of its members are ready.
func (b Binary) Start(t T, size int, flags ...string) *Cluster {
	t.Helper()
	return (&Cluster{t: t, binary: b, flags: flags}).found(size)
}

// StartOnNetwork is Start for a test that cuts the links between members.
func StartOnNetwork(t T, size int, flags ...string) *Cluster {
	t.Helper()
	return Server(t).StartOnNetwork(t, size, flags...)
}

// StartOnNetwork is Start for a test that cuts the links between members.
func (b Binary) StartOnNetwork(t T, size int, flags ...string) *Cluster {
	t.Helper()
	return (&Cluster{Network: newNetwork(t), t: t, binary: b, flags: flags}).found(size)
}

// StartWithTLS is Start with mutual TLS, for clients and between members.
func StartWithTLS(t T, size int, flags ...string) *Cluster {
	t.Helper()
	return Server(t).StartWithTLS(t, size, flags...)
}

// StartWithTLS is Start with mutual TLS, for clients and between members.
func (b Binary) StartWithTLS(t T, size int, flags ...string) *Cluster {
	t.Helper()
	return (&Cluster{Authority: NewAuthority(t), t: t, binary: b, flags: flags}).found(size)
}

func (c *Cluster) found(size int) *Cluster {
	c.t.Helper()
	for range size {
		c.Members = append(c.Members, c.newMember())
	}
	for _, m := range c.Members {
		m.flags = c.bootstrapFlags("new")
	}
	c.StartAll()
	return c
}

func (c *Cluster) newMember() *Member {
	c.named++
	m := newMember(c.t, c.binary, fmt.Sprintf("m%d", c.named), c.Authority)
	if c.Network != nil {
		c.Network.attach(m)
	}
	return m
}

func (c *Cluster) bootstrapFlags(state string) []string {
	var peers []string
	for _, m := range c.Members {
		peers = append(peers, m.Name+"="+m.PeerURL())
	}
	return append([]string{"--initial-cluster=" + strings.Join(peers, ","), "--initial-cluster-state=" + state}, c.flags...)
}

// StartAll starts every member at once and waits until all are ready.
func (c *Cluster) StartAll() {
	c.t.Helper()
	for _, m := range c.Members {
		m.Launch()
	}
	for _, m := range c.Members {
		m.AwaitReady()
	}
}

// ClientURLs is where the members serve clients.
func (c *Cluster) ClientURLs() (urls []string) {
	for _, m := range c.Members {
		urls = append(urls, m.ClientURL())
	}
	return urls
}

// Others is every member but one.
func (c *Cluster) Others(except *Member) []*Member {
	return slices.DeleteFunc(slices.Clone(c.Members), func(m *Member) bool { return m == except })
}

// Leader waits until all members name the same leader.
func (c *Cluster) Leader() *Member {
	c.t.Helper()
	return c.LeaderAmong(c.Members)
}

// LeaderAmong waits until the given members agree that one of them leads.
func (c *Cluster) LeaderAmong(members []*Member) (leader *Member) {
	c.t.Helper()
	Eventually(c.t, "a leader", func() error {
		var named []uint64
		for _, m := range members {
			named = append(named, m.MustStatus().Leader)
		}
		i := slices.IndexFunc(members, func(m *Member) bool { return m.ID == named[0] })
		if i < 0 || slices.Min(named) != slices.Max(named) {
			return fmt.Errorf("the members name %x", named)
		}
		leader = members[i]
		return nil
	})
	return leader
}

// Add announces a new member, which the caller then starts.
func (c *Cluster) Add(learner bool) *Member {
	c.t.Helper()
	m := c.newMember()
	c.reconfigure("adding "+m.Name, func() error {
		resp, err := c.Leader().MemberAdd(context.Background(), &pb.MemberAddRequest{PeerURLs: []string{m.PeerURL()}, IsLearner: learner})
		m.ID = resp.GetMember().GetID()
		return err
	})
	// The newcomer may ask any member for the list, so all must have applied it.
	for _, old := range c.Members {
		Eventually(c.t, old.Name+" to list "+m.Name, func() error {
			list, err := old.MemberList(context.Background(), &pb.MemberListRequest{})
			if err == nil && !slices.ContainsFunc(list.Members, func(listed *pb.Member) bool { return listed.ID == m.ID }) {
				return errors.New("it is missing")
			}
			return err
		})
	}
	c.Members = append(c.Members, m)
	m.flags = c.bootstrapFlags("existing")
	return m
}

// Promote makes a learner a voter, by a request to via.
func (c *Cluster) Promote(learner, via *Member) {
	c.t.Helper()
	c.reconfigure("promoting "+learner.Name, func() error {
		_, err := via.MemberPromote(context.Background(), &pb.MemberPromoteRequest{ID: learner.ID})
		return err
	})
	Eventually(c.t, learner.Name+" to know of its promotion", func() error {
		_, err := learner.Range(context.Background(), &pb.RangeRequest{Key: []byte("any")})
		return err
	})
}

// Remove takes a member out of the cluster, by a request to via.
func (c *Cluster) Remove(m, via *Member) {
	c.t.Helper()
	c.reconfigure("removing "+m.Name, func() error {
		_, err := via.MemberRemove(context.Background(), &pb.MemberRemoveRequest{ID: m.ID})
		if m == via && IsUnavailable(err) && !SameError(err, rpctypes.ErrGRPCUnhealthy) {
			return nil // A member that removes itself may stop before it answers.
		}
		return err
	})
	c.Members = c.Others(m)
}

// reconfigure repeats a change for as long as it is refused for being early.
func (c *Cluster) reconfigure(what string, change func() error) {
	c.t.Helper()
	Eventually(c.t, what, func() error {
		err := change()
		if err != nil && !SameError(err, rpctypes.ErrGRPCUnhealthy) && !SameError(err, rpctypes.ErrGRPCLearnerNotReady) {
			c.t.Fatalf("%s: %v", what, err)
		}
		return err
	})
}

// AwaitEqualHashes waits until every member gives the same HashKV answer.
// Writes must have stopped.
func (c *Cluster) AwaitEqualHashes() {
	c.t.Helper()
	Eventually(c.t, "equal hashes", func() error {
		var hashes []string
		for _, m := range c.Members {
			h, err := m.HashKV(context.Background(), &pb.HashKVRequest{})
			if err != nil {
				return fmt.Errorf("%s: %w", m.Name, err)
			}
			// etcd 3.5 gives the revision only in the header.
			hashes = append(hashes, fmt.Sprintf("%08x over revisions %d to %d", h.Hash, h.CompactRevision, cmp.Or(h.HashRevision, h.Header.Revision)))
		}
		if slices.Min(hashes) != slices.Max(hashes) {
			return fmt.Errorf("the members have %q", hashes)
		}
		return nil
	})
}
