package loads

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"chainfire/compat-tests/harness"
)

// longContext is for calls that may queue for longer than the harness would wait.
func (t *trial) longContext() context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// beside makes heavy calls all at once. From when the first is answered until the last is, it makes
// light calls one after another, and returns how many of those were answered.
func (t *trial) beside(heavyCalls int, heavy, light func(i int) error) (answered int) {
	t.Helper()
	var group errgroup.Group
	var done atomic.Int64
	first := make(chan struct{})
	for i := range heavyCalls {
		group.Go(func() error {
			err := heavy(i)
			if done.Add(1) == 1 {
				close(first)
			}
			return err
		})
	}
	<-first
	for ; done.Load() < int64(heavyCalls); answered++ {
		harness.Check(t, light(answered))
	}
	harness.Check(t, group.Wait())
	t.Logf("%d light calls were answered beside %d heavy ones", answered, heavyCalls)
	return answered
}

func TestGetsBesideAnotherClientsSortedRanges(t *testing.T) {
	run(t, func(t *trial) {
		ctx := t.longContext()
		m := t.start(1).Members[0]
		keys, ranges := size(6_000, 50_000), 200
		t.fill(m, "k/", keys, 100)
		if t.isChainfire {
			m.AddFlags("--value-cache-bytes=0")
		}
		m.Stop()
		m.Start()
		other := harness.Dial(t, m.ClientAddr)
		sorted := harness.Prefix("k/")
		sorted.SortTarget, sorted.SortOrder, sorted.Limit = pb.RangeRequest_VALUE, pb.RangeRequest_DESCEND, 1
		t.measure(func() {
			gets := t.beside(ranges, func(int) error {
				return errorOf(m.Range(ctx, sorted))
			}, func(i int) error {
				return errorOf(other.Range(ctx, &pb.RangeRequest{Key: key("k/", i%keys)}))
			})
			// In one queue for all, the first get would wait for nearly every range.
			if t.isChainfire && gets < 25 {
				t.Errorf("only %d gets were answered", gets)
			}
		})
	})
}

func TestSimultaneousLogins(t *testing.T) {
	run(t, func(t *trial) {
		ctx := t.longContext()
		m := t.start(1, "--bcrypt-cost=4").Members[0]
		auth, other := pb.NewAuthClient(m.Conn), pb.NewAuthClient(harness.Dial(t, m.ClientAddr).Conn)
		harness.Check(t, errorOf(auth.UserAdd(t.Context(), &pb.AuthUserAddRequest{Name: "root", Password: "secret"})))
		harness.Check(t, errorOf(auth.UserGrantRole(t.Context(), &pb.AuthUserGrantRoleRequest{User: "root", Role: "root"})))
		harness.Check(t, errorOf(auth.AuthEnable(t.Context(), &pb.AuthEnableRequest{})))
		logIn := func(client pb.AuthClient) func(int) error {
			return func(i int) error {
				resp, err := client.Authenticate(ctx, &pb.AuthenticateRequest{Name: "root", Password: "secret"})
				if resp.GetToken() == "" {
					return fmt.Errorf("login %d got no token: %w", i, err)
				}
				return nil
			}
		}
		t.measure(func() {
			if logins := t.beside(size(1_500, 2_000), logIn(auth), logIn(other)); t.isChainfire && logins < 3 {
				t.Errorf("only %d of another client's logins were answered", logins)
			}
		})
	})
}

// Each sorted list is made whole in memory, so together they exceed the memory quota for responses.
// A list that has waited 10 s for it is refused, and the heavy client repeats it. The other client
// must never be refused.
func TestListsBesideAnotherClientsLargeLists(t *testing.T) {
	run(t, func(t *trial) {
		ctx := t.longContext()
		var flags []string
		if t.isChainfire && !*full && !*costs {
			flags = append(flags, "--max-response-bytes-in-flight=8388608")
		}
		m := t.start(1, flags...).Members[0]
		t.fill(m, "large/", size(1_000, 20_000), 1024)
		t.fill(m, "small/", 100, 1024)
		other := harness.Dial(t, m.ClientAddr)
		large := harness.Prefix("large/")
		large.SortTarget, large.SortOrder = pb.RangeRequest_MOD, pb.RangeRequest_DESCEND
		t.measure(func() {
			lists := t.beside(200, func(int) error {
				for {
					if _, err := m.Range(ctx, large); status.Code(err) != codes.ResourceExhausted {
						return err
					}
				}
			}, func(int) error {
				return errorOf(other.Range(ctx, harness.Prefix("small/")))
			})
			if t.isChainfire && lists < 10 {
				t.Errorf("only %d small lists were answered", lists)
			}
		})
	})
}
