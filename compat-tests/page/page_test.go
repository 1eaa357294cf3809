package page

import (
	"context"
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"

	"chainfire/compat-tests/harness"
)

var (
	screenshot = flag.String("screenshot", "", "save a picture of the page to this file")
	samples    = flag.Int("samples", 2, "how many points each line of a chart must have first")
)

const secret = "a-value-that-must-stay-hidden"

func start(t *testing.T, size int, flags ...string) *harness.Cluster {
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("etcd has no status page")
	}
	return harness.Start(t, size, flags...)
}

func TestShowsABusyCluster(t *testing.T) {
	c := start(t, 3, "--backup-dir="+t.TempDir())
	// A reservation holds its UDP port only on 127.0.0.1.
	gossip := func() string { return strings.Replace(harness.ReserveAddr(t), "127.0.0.1", "127.0.0.2", 1) }
	worker := gossip()
	seeds := "--gossip-seeds=" + worker
	harness.Spawn(t, harness.Server(t).Command("--node-role=worker", "--name=worker-1", "--gossip-addr="+worker, seeds))
	for _, m := range c.Members {
		m.Stop()
		m.AddFlags("--gossip-addr="+gossip(), seeds)
		m.Start()
	}
	m, ctx := c.Leader(), t.Context()

	// Nobody reads this stream.
	stalled, err := pb.NewWatchClient(harness.Dial(t, m.ClientAddr, grpc.WithInitialWindowSize(1<<16)).Conn).Watch(ctx)
	harness.Check(t, err)
	pods := harness.Prefix("/registry/pods/")
	harness.Check(t, stalled.Send(harness.CreateWatch(&pb.WatchCreateRequest{Key: pods.Key, RangeEnd: pods.RangeEnd, StartRevision: 1})))
	_, err = m.LeaseGrant(ctx, &pb.LeaseGrantRequest{ID: 0x694d7a1c, TTL: 3600})
	harness.Check(t, err)
	for n := range 400 {
		m.MustPut(fmt.Sprintf("/registry/pods/web-%03d", n), strings.Repeat(secret, 400))
		_, err = m.Put(ctx, &pb.PutRequest{Key: fmt.Appendf(nil, "/registry/events/%03d", n), Value: []byte(strings.Repeat(secret, 20)), Lease: 0x694d7a1c})
		harness.Check(t, err)
	}
	defer harness.Repeat(t, 3*time.Millisecond,
		func(ctx context.Context) { _, _ = m.Put(ctx, &pb.PutRequest{Key: []byte("/registry/leases/node-1")}) },
		func(ctx context.Context) {
			_, _ = m.Range(ctx, &pb.RangeRequest{Key: []byte("/registry/pods/web-000")})
		},
		func(ctx context.Context) { _, _ = m.Range(ctx, &pb.RangeRequest{Key: []byte("/registry/events/000")}) })()

	b := open(t, m.ClientURL()+"/status")
	for n := 1; n <= *samples; n++ {
		harness.Eventually(t, "the chart grows", func() error {
			if b.evaluate(fmt.Sprintf(`document.querySelector("#rates .writes")?.points.length >= %d`, n)) != "true" {
				return fmt.Errorf("it lacks point %d", n)
			}
			return nil
		})
	}
	b.await(`\tleader\t\d+\t[\d.]+ MiB of 2 GiB\t[\d.]+ [KM]iB, [\d.]+ [MG]iB free\tnone\t.* ago`, `All is well`, `writes +[1-9][\d,]*/s`, `reads median [1-9][\d.]* [µm]s`,
		`/registry/pods/\t400\t4.43 MiB`, `/registry/pods/ to /registry/pods0\t[1-9]`, `694d7a1c\t1 h\t400`, `worker-1\t.*\talive`)
	if *screenshot != "" {
		harness.Check(t, os.WriteFile(*screenshot, b.screenshot(), 0o644))
	}

	const markup = `<img src=x onerror=alert(1)>`
	m.MustPut(markup+"\n/k", secret)
	victim := c.Others(m)[0]
	victim.Kill()
	if text := b.await(regexp.QuoteMeta(markup+`\u{a}/`), victim.Name+` does not answer`); strings.Contains(text, secret) {
		t.Error("the page shows a value")
	}
	const strays = `document.images.length + performance.getEntriesByType("resource").filter(it => !it.name.startsWith(location.origin)).length`
	if got := b.evaluate(strays); got != "0" {
		t.Errorf("the page has %s images and outside assets", got)
	}
	m.Kill()
	if text := b.await(`This member does not answer`); strings.Contains(text, "leader") {
		t.Errorf("old figures are still on show:\n%s", text)
	}
}

func TestObeysAuth(t *testing.T) {
	m := start(t, 1, "--bcrypt-cost=4").Members[0]
	m.MustPut("private/key", secret)
	for _, line := range []string{"user add root:one", "user add guest:two", "auth enable"} {
		output, err := harness.Etcdctl(t).Command(append(strings.Fields(line), "--endpoints="+m.ClientAddr)...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v: %s", line, err, output)
		}
	}
	b := open(t, m.ClientURL()+"/status")
	for _, step := range []struct{ user, password, shown, hidden string }{
		{"", "", `Log in`, "leader"},
		{"root", "wrong", `authentication failed`, "leader"},
		{"guest", "two", `(?s)Only root may.*\tleader\t`, "private/"},
		{"root", "one", `private/\t1`, "Log in"},
	} {
		if step.user != "" {
			b.typeInto("[name=user]", step.user)
			b.typeInto("[name=password]", step.password+"\n")
		}
		if text := b.await(step.shown); strings.Contains(text, step.hidden) {
			t.Errorf("%q is shown %q:\n%s", step.user, step.hidden, text)
		}
	}
}
