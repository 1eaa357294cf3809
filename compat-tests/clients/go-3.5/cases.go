// Command cases runs the cases on an old release of etcd's Go client. The folder
// of each release links to this file, and imports its own client in client.go.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"reflect"
	"time"
)

var ctx = context.Background()

func main() {
	log.SetFlags(log.Lshortfile)
	cases := map[string]func(*client){"kv": kv, "txn": txn, "lease": lease, "lock": lock, "auth": auth, "watch": watch}
	cases[os.Args[1]](must(connect("", "")))
}

func connect(user, password string) (*client, error) {
	return newClient(config{Endpoints: os.Args[2:], Username: user, Password: password})
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

func equal(got, want any) {
	if !reflect.DeepEqual(got, want) {
		log.Panicf("got %#v, want %#v", got, want)
	}
}

func failure(_ any, err error) string { return fmt.Sprint(err) }

func values(c *client, prefix string) (values []string) {
	for _, kv := range must(c.Get(ctx, prefix, withPrefix(), descending)).Kvs {
		values = append(values, string(kv.Value))
	}
	return values
}

func kv(c *client) {
	must(c.Put(ctx, "kv/a", "1"))
	must(c.Put(ctx, "kv/b", "\x00\xff"))
	equal(string(must(c.Put(ctx, "kv/a", "2", withPrevKV())).PrevKv.Value), "1")
	equal(values(c, "kv/"), []string{"\x00\xff", "2"})
	equal(must(c.Delete(ctx, "kv/", withPrefix())).Deleted, int64(2))
	equal(len(values(c, "kv/")), 0)
}

func txn(c *client) {
	must(c.Put(ctx, "txn", "first"))
	for _, isSwapped := range []bool{true, false} {
		resp := must(c.Txn(ctx).If(compare(value("txn"), "=", "first")).Then(opPut("txn", "second")).Else(opGet("txn")).Commit())
		equal(resp.Succeeded, isSwapped)
		if !isSwapped {
			equal(string(resp.Responses[0].GetResponseRange().Kvs[0].Value), "second")
		}
	}
}

func lease(c *client) {
	held := must(c.Grant(ctx, 600)).ID
	must(c.Put(ctx, "held", "v", withLease(held)))
	equal(must(c.KeepAliveOnce(ctx, held)).TTL, int64(600))

	must(c.Put(ctx, "brief", "v", withLease(must(c.Grant(ctx, 3)).ID)))
	for len(values(c, "brief")) > 0 {
		time.Sleep(100 * time.Millisecond)
	}

	equal(values(c, "held"), []string{"v"})
	must(c.Revoke(ctx, held))
	equal(len(values(c, "held")), 0)
}

func lock(c *client) {
	first, second := newMutex(must(newSession(c)), "lock"), newMutex(must(newSession(c)), "lock")
	equal(first.Lock(ctx), nil)
	brief, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	equal(errors.Is(second.Lock(brief), context.DeadlineExceeded), true)

	acquired := make(chan error)
	go func() { acquired <- second.Lock(ctx) }()
	equal(first.Unlock(ctx), nil)
	equal(<-acquired, nil)
}

func auth(anonymous *client) {
	for _, name := range []string{"root", "app"} {
		must(anonymous.RoleAdd(ctx, name))
		must(anonymous.UserAdd(ctx, name, name+"-password"))
		must(anonymous.UserGrantRole(ctx, name, name))
	}
	must(anonymous.RoleGrantPermission(ctx, "app", "app/", "app0", readWrite))
	must(anonymous.AuthEnable(ctx))

	equal(failure(anonymous.Put(ctx, "app/key", "v")), "etcdserver: user name is empty")
	equal(failure(connect("app", "wrong")), "etcdserver: authentication failed, invalid user ID or password")
	app := must(connect("app", "app-password"))
	must(app.Put(ctx, "app/key", "v"))
	equal(values(app, "app/"), []string{"v"})
	equal(failure(app.Put(ctx, "other", "v")), "etcdserver: permission denied")
}

func watch(c *client) {
	for resp := range c.Watch(ctx, "watch/", withPrefix(), withCreatedNotify()) {
		equal(resp.Err(), nil)
		if resp.Created {
			fmt.Println("watching")
		}
		for _, event := range resp.Events {
			fmt.Printf("%s %s=%s %d\n", event.Type, event.Kv.Key, event.Kv.Value, event.Kv.ModRevision)
			if event.Type.String() == "DELETE" {
				return
			}
		}
	}
	log.Panic("the watch ended")
}
