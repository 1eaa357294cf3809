package loads

import (
	"context"
	"fmt"
	"math"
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

// contention is one client's heavy requests, sent all at once, and another client's light ones,
// sent one after another from when the first heavy one is answered until the last is.
type contention struct {
	heavy, light  func(i int) error
	heavyRequests int
	// fewestLight is how many light requests Chainfire must answer early, and mostLight is how many
	// are sent at most. If the two are equal, a fairer server is not given more work.
	fewestLight, mostLight int
}

// contend runs the requests. The more cores a machine has, the sooner the heavy ones are over, so
// their number doubles a few times before the load fails. That does not help a server with one queue
// for all clients, where the first light request waits for nearly every heavy one.
func (t *trial) contend(c contention) {
	t.Helper()
	for most := 8 * c.heavyRequests; t.contendOnce(c) < c.fewestLight && t.isChainfire; c.heavyRequests *= 2 {
		if c.heavyRequests == most {
			t.Fatalf("fewer than %d light requests were answered early", c.fewestLight)
		}
	}
}

// contendOnce returns how many light requests were answered before half of the heavy ones were.
// Beside the last heavy ones, when nothing queues any more, an unfair server answers some too.
func (t *trial) contendOnce(c contention) (early int) {
	t.Helper()
	var group errgroup.Group
	var done atomic.Int64
	first := make(chan struct{})
	for i := range c.heavyRequests {
		group.Go(func() error {
			err := c.heavy(i)
			if done.Add(1) == 1 {
				close(first)
			}
			return err
		})
	}
	<-first
	for i := 0; done.Load() < int64(c.heavyRequests) && i < c.mostLight; i++ {
		harness.Check(t, c.light(i))
		if done.Load() < int64(c.heavyRequests/2) {
			early++
		}
	}
	harness.Check(t, group.Wait())
	t.Logf("%d light requests were answered beside the first half of %d heavy ones", early, c.heavyRequests)
	return early
}

// rangeUntilAdmitted repeats a range for as long as it is refused. A sorted range is made whole in
// memory, so many of them exceed the memory quota for responses, and Chainfire refuses those that
// have waited 10 s for it. How many do depends on the machine.
func rangeUntilAdmitted(ctx context.Context, m *harness.Member, request *pb.RangeRequest) error {
	for {
		if _, err := m.Range(ctx, request); status.Code(err) != codes.ResourceExhausted {
			return err
		}
	}
}

func TestGetsBesideAnotherClientsSortedRanges(t *testing.T) {
	run(t, func(t *trial) {
		ctx := t.longContext()
		m := t.start(1).Members[0]
		keys := size(6_000, 50_000)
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
			t.contend(contention{
				heavy:         func(int) error { return rangeUntilAdmitted(ctx, m, sorted) },
				light:         func(i int) error { return harness.ErrorOf(other.Range(ctx, &pb.RangeRequest{Key: key("k/", i%keys)})) },
				heavyRequests: 200, fewestLight: 25, mostLight: 25,
			})
		})
	})
}

func TestSimultaneousLogins(t *testing.T) {
	run(t, func(t *trial) {
		ctx := t.longContext()
		m := t.start(1, "--bcrypt-cost=4").Members[0]
		auth, other := pb.NewAuthClient(m.Conn), pb.NewAuthClient(harness.Dial(t, m.ClientAddr).Conn)
		harness.Check(t, harness.ErrorOf(auth.UserAdd(t.Context(), &pb.AuthUserAddRequest{Name: "root", Password: "secret"})))
		harness.Check(t, harness.ErrorOf(auth.UserGrantRole(t.Context(), &pb.AuthUserGrantRoleRequest{User: "root", Role: "root"})))
		harness.Check(t, harness.ErrorOf(auth.AuthEnable(t.Context(), &pb.AuthEnableRequest{})))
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
			t.contend(contention{heavy: logIn(auth), light: logIn(other), heavyRequests: size(1_500, 2_000), fewestLight: 3, mostLight: 3})
		})
	})
}

// The large lists exceed the memory quota for responses. The other client must never be refused.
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
			t.contend(contention{
				heavy:         func(int) error { return rangeUntilAdmitted(ctx, m, large) },
				light:         func(int) error { return harness.ErrorOf(other.Range(ctx, harness.Prefix("small/"))) },
				heavyRequests: 200, fewestLight: 10, mostLight: math.MaxInt,
			})
		})
	})
}
