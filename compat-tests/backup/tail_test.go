package backup

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/metadata"

	"chainfire/compat-tests/harness"
)

func putOp(key string) *pb.RequestOp { return harness.PutOp(&pb.PutRequest{Key: []byte(key)}) }

func rangeOp(key string, revision int64) *pb.RequestOp {
	return &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{Key: []byte(key), Revision: revision}}}
}

func nested(operations ...*pb.RequestOp) *pb.RequestOp {
	return harness.TxnOp(&pb.TxnRequest{Success: operations})
}

const tokenKey = "the key that signs this test's tokens"

// tokenAt is like a token that was issued before the store was restored to an earlier auth revision.
func tokenAt(revision int) string {
	encode := base64.RawURLEncoding.EncodeToString
	claims := fmt.Appendf(nil, `{"username":"user","revision":%d,"exp":%d}`, revision, time.Now().Add(time.Hour).Unix())
	signed, mac := encode([]byte(`{"alg":"HS256","typ":"JWT"}`))+"."+encode(claims), hmac.New(sha256.New, []byte(tokenKey))
	mac.Write([]byte(signed))
	return signed + "." + encode(mac.Sum(nil))
}

// propose puts a Txn into the log. Whether it succeeds depends on the release.
func propose(ctx context.Context, m *harness.Member, operations ...*pb.RequestOp) {
	_, _ = m.Txn(ctx, &pb.TxnRequest{Success: operations})
}

func setNoSpace(ctx context.Context, m *harness.Member, action pb.AlarmRequest_AlarmAction) {
	must(m.Alarm(ctx, &pb.AlarmRequest{Action: action, MemberID: m.ID, Alarm: pb.AlarmType_NOSPACE}))
}

// withAuth turns auth on for the time of `act`. The user may write the key "own", and nothing else.
func withAuth(t *testing.T, m *harness.Member, act func(root, user context.Context)) {
	ctx, auth := t.Context(), pb.NewAuthClient(m.Conn)
	for _, name := range []string{"root", "user"} {
		must(auth.UserAdd(ctx, &pb.AuthUserAddRequest{Name: name, Password: "secret"}))
		must(auth.RoleAdd(ctx, &pb.AuthRoleAddRequest{Name: name}))
		must(auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: name, Role: name}))
	}
	must(auth.RoleGrantPermission(ctx, &pb.AuthRoleGrantPermissionRequest{Name: "user", Perm: &authpb.Permission{PermType: authpb.Permission_WRITE, Key: []byte("own")}}))
	must(auth.AuthEnable(ctx, &pb.AuthEnableRequest{}))
	logIn := func(name string) context.Context {
		token := must(auth.Authenticate(ctx, &pb.AuthenticateRequest{Name: name, Password: "secret"})).Token
		return metadata.AppendToOutgoingContext(ctx, "token", token)
	}
	root := logIn("root")
	act(root, logIn("user"))
	must(auth.AuthDisable(root, &pb.AuthDisableRequest{}))
}

func contents(m *harness.Member) string {
	return fmt.Sprint(m.MustRange(&pb.RangeRequest{Key: []byte{0}, RangeEnd: []byte{0}}).Kvs)
}

// Each tail is refused for the releases that may have applied it by other rules, and adopted for
// the rest. Either way, the data ends up as etcd has it when it replays that tail itself.
func TestAdoptionRefusesATailThatEtcdMayHaveAppliedDifferently(t *testing.T) {
	server, keyFile := chainfire(t), filepath.Join(t.TempDir(), "key")
	harness.Check(t, os.WriteFile(keyFile, []byte(tokenKey), 0o600))
	flags := []string{"--auth-token=jwt,sign-method=HS256,priv-key=" + keyFile, "--bcrypt-cost=4", "--heartbeat-interval=20", "--election-timeout=200"}
	for name, tail := range map[string]struct {
		refusedFor  []string
		description string
		write       func(*testing.T, *harness.Member)
	}{
		"a duplicate grant": {allReleases, "a second grant", func(t *testing.T, m *harness.Member) {
			auth := pb.NewAuthClient(m.Conn)
			must(auth.RoleAdd(t.Context(), &pb.AuthRoleAddRequest{Name: "r"}))
			for _, end := range []string{"b", "c", "c"} {
				must(auth.RoleGrantPermission(t.Context(), &pb.AuthRoleGrantPermissionRequest{Name: "r", Perm: &authpb.Permission{Key: []byte("a"), RangeEnd: []byte(end)}}))
			}
		}},
		"a future range": {allReleases[:3], "compacted or future revision", func(t *testing.T, m *harness.Member) {
			propose(t.Context(), m, rangeOp("k", 1000), putOp("new"))
		}},
		"a compacted range": {allReleases[:3], "compacted or future revision", func(t *testing.T, m *harness.Member) {
			must(m.Compact(t.Context(), &pb.CompactionRequest{Revision: m.MustPut("k", "v")}))
			propose(t.Context(), m, rangeOp("k", 1), putOp("new"))
		}},
		"a denied range": {allReleases[:3], "a Range that is denied", func(t *testing.T, m *harness.Member) {
			withAuth(t, m, func(_, user context.Context) { propose(user, m, rangeOp("k", 0), putOp("own")) })
		}},
		"a denied put beside a range": {nil, "", func(t *testing.T, m *harness.Member) {
			withAuth(t, m, func(_, user context.Context) { propose(user, m, rangeOp("k", 0), putOp("new")) })
		}},
		"a denied nested put": {allReleases[:3], "the right for a nested Txn", func(t *testing.T, m *harness.Member) {
			withAuth(t, m, func(_, user context.Context) { propose(user, m, nested(putOp("new"))) })
		}},
		"a token from the future": {allReleases, "auth revision ahead", func(t *testing.T, m *harness.Member) {
			withAuth(t, m, func(_, _ context.Context) {
				must(m.Put(metadata.AppendToOutgoingContext(t.Context(), "token", tokenAt(1000)), &pb.PutRequest{Key: []byte("own")}))
			})
		}},
		"a nested put with no space": {allReleases, "only nested puts", func(t *testing.T, m *harness.Member) {
			setNoSpace(t.Context(), m, pb.AlarmRequest_ACTIVATE)
			propose(t.Context(), m, nested(putOp("new")))
			setNoSpace(t.Context(), m, pb.AlarmRequest_DEACTIVATE)
		}},
		"a denied delete with no space": {allReleases[:2], "while an alarm is raised", func(t *testing.T, m *harness.Member) {
			withAuth(t, m, func(root, user context.Context) {
				setNoSpace(root, m, pb.AlarmRequest_ACTIVATE)
				_, _ = m.DeleteRange(user, &pb.DeleteRangeRequest{Key: []byte("k")})
				setNoSpace(root, m, pb.AlarmRequest_DEACTIVATE)
			})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			forReleases(t, allReleases, func(t *testing.T, r release) {
				m := r.etcd.Start(t, 1, flags...).Members[0]
				awaitStorageVersion(t, m)
				m.MustPut("k", "v")
				m.Stop()
				database := filepath.Join(m.DataDir, "member", "snap", "db")
				early := must(os.ReadFile(database))
				m.Start()
				tail.write(t, m)
				m.MustPut("last", "v")
				want := contents(m)
				m.Kill()
				harness.Check(t, os.WriteFile(database, early, 0o600))

				if slices.Contains(tail.refusedFor, r.minor) {
					migrateCheck(t, withMember("--offline", m)...).want(t, "data-directory adoption: .*"+tail.description)
					wantRefusal(t, server, m, tail.description)
					m.Start()
					m.MustPut("last", "v")
					want = contents(m)
					m.Stop()
				}
				m.Binary = server
				m.Start()
				if got := contents(m); got != want {
					t.Errorf("etcd had %s, and Chainfire has %s", want, got)
				}
			})
		})
	}
}
