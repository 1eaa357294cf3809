package auth

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"chainfire/compat-tests/harness"
)

func TestTokenHoldsOnALaggingMember(t *testing.T) {
	c := start(t, 3)
	leader := c.Leader()
	follower := c.Others(leader)[0]
	guard(t, leader)
	for range 5 {
		follower.Pause()
		owner, read := logIn(t, leader, "owner"), make(chan error)
		go func() { read <- readLocally(owner, follower) }()
		follower.Resume()
		harness.Check(t, <-read)
	}
}

func TestSnapshotCarriesUsersAndTokens(t *testing.T) {
	onlyChainfire(t)
	c := start(t, 3, "--snapshot-count=10", "--snapshot-catchup-entries=10")
	leader := c.Leader()
	follower := c.Others(leader)[0]
	follower.Stop()
	guard(t, leader)
	owner := logIn(t, leader, "owner")
	for range 100 {
		harness.Check(t, harness.ErrorOf(leader.Put(owner, &pb.PutRequest{Key: []byte("k/a")})))
	}
	// The log is cut only behind a flushed backend, and this flushes it.
	harness.Check(t, harness.ErrorOf(leader.Defragment(logIn(t, leader, "root"), &pb.DefragmentRequest{})))
	follower.Start()
	follower.AwaitOutput("applied snapshot")
	harness.Check(t, readLocally(owner, follower))
	harness.WantError(t, readLocally(logIn(t, follower, "stranger"), follower), denied)
}

func TestTokenEndsOnlyWhenUnused(t *testing.T) {
	const ttl = 3 * time.Second
	m := start(t, 1, fmt.Sprint("--auth-token-ttl=", ttl.Seconds())).Members[0]
	guard(t, m)
	used, unused := logIn(t, m, "owner"), logIn(t, m, "owner")
	// Asking whether a token has ended would count as a use, so only the clock can tell.
	for end := time.Now().Add(2 * ttl); time.Now().Before(end); time.Sleep(ttl / 20) {
		harness.Check(t, readLocally(used, m))
	}
	harness.WantError(t, readLocally(unused, m), badToken)
}

func TestNewPasswordEndsTokens(t *testing.T) {
	m := start(t, 1).Members[0]
	guard(t, m)
	owner, change := logIn(t, m, "owner"), &pb.AuthUserChangePasswordRequest{Name: "owner", Password: "new"}
	harness.Check(t, harness.ErrorOf(pb.NewAuthClient(m.Conn).UserChangePassword(logIn(t, m, "root"), change)))
	harness.WantError(t, readLocally(owner, m), badToken)
}

func TestJWTEndsWithItsRevision(t *testing.T) {
	secret := filepath.Join(t.TempDir(), "secret")
	harness.Check(t, os.WriteFile(secret, bytes.Repeat([]byte("s"), 32), 0o600))
	m := start(t, 1, "--auth-token=jwt,sign-method=HS256,priv-key="+secret).Members[0]
	guard(t, m)
	owner := logIn(t, m, "owner")
	harness.Check(t, readLocally(owner, m))
	harness.Check(t, harness.ErrorOf(pb.NewAuthClient(m.Conn).RoleAdd(logIn(t, m, "root"), &pb.AuthRoleAddRequest{Name: "new"})))
	harness.WantError(t, readLocally(owner, m), rpctypes.ErrGRPCAuthOldRevision)
	harness.WantError(t, harness.ErrorOf(m.Put(owner, &pb.PutRequest{Key: []byte("k/a")})), rpctypes.ErrGRPCAuthOldRevision)
}

func TestNoSecretIsStoredOrLogged(t *testing.T) {
	onlyChainfire(t)
	m := start(t, 1, "--log-level=debug").Members[0]
	guard(t, m)
	secret, _, _ := strings.Cut(tokenOf(t, m, "root"), ".")
	m.Stop()
	written := m.Output()
	harness.Check(t, filepath.WalkDir(m.DataDir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(path)
		written += string(content)
		return err
	}))
	for text, want := range map[string]bool{"stranger": true, password: false, secret: false} {
		if strings.Contains(written, text) != want {
			t.Errorf("%q is in the files or the log: %t", text, !want)
		}
	}
}

func TestHashingBlocksNothing(t *testing.T) {
	onlyChainfire(t)
	m := start(t, 1, "--bcrypt-cost=31").Members[0] // A hash takes days.
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	for range 100 {
		go pb.NewAuthClient(m.Conn).UserAdd(ctx, &pb.AuthUserAddRequest{Name: "slow", Password: password})
	}
	for ctx.Err() == nil {
		m.MustPut("k", "v")
		// This one needs a blocking thread, as hashing does.
		harness.Check(t, harness.ErrorOf(m.HashKV(t.Context(), &pb.HashKVRequest{})))
	}
}

func TestServersOwnCommandsNeedNoUser(t *testing.T) {
	m := start(t, 1, "--auto-compaction-retention=1s", "--quota-backend-bytes=1000000").Members[0]
	guard(t, m)
	m.Stop()
	m.Start()
	root, key := logIn(t, m, "root"), []byte("leased")
	put, err := m.Put(root, &pb.PutRequest{Key: key, Lease: grant(root, t, m, 2)})
	harness.Check(t, err)
	harness.Eventually(t, "an expiry, and a compaction after it", func() error {
		_, err := m.Range(root, &pb.RangeRequest{Key: key, Revision: put.Header.Revision})
		if !harness.SameError(err, rpctypes.ErrGRPCCompacted) {
			return errors.Join(errors.New("the key can still be read"), err)
		}
		return nil
	})

	tooMuch := &pb.PutRequest{Key: []byte("k/a"), Value: make([]byte, 1000000)}
	harness.WantError(t, harness.ErrorOf(m.Put(logIn(t, m, "owner"), tooMuch)), rpctypes.ErrGRPCNoSpace)
	alarms, err := m.Alarm(root, &pb.AlarmRequest{})
	harness.Check(t, err)
	if len(alarms.Alarms) != 1 {
		t.Errorf("got %v, want an alarm for the quota", alarms)
	}
}
