package auth

import (
	"context"
	"testing"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/metadata"

	"chainfire/compat-tests/harness"
)

const password = "correct horse battery"

func start(t *testing.T, size int, flags ...string) *harness.Cluster {
	t.Helper()
	t.Parallel()
	return harness.Start(t, size, append([]string{"--bcrypt-cost=4"}, flags...)...)
}

func onlyChainfire(t *testing.T) {
	t.Helper()
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("etcd does not promise this")
	}
}

// guard enables auth. Besides root there are two users, each with a role of
// its own name: owner may read and write under k/, and stranger may do nothing.
func guard(t *testing.T, m *harness.Member) {
	t.Helper()
	ctx, auth := t.Context(), pb.NewAuthClient(m.Conn)
	for _, name := range []string{"root", "owner", "stranger"} {
		harness.Check(t, harness.ErrorOf(auth.UserAdd(ctx, &pb.AuthUserAddRequest{Name: name, Password: password})))
		harness.Check(t, harness.ErrorOf(auth.RoleAdd(ctx, &pb.AuthRoleAddRequest{Name: name})))
		harness.Check(t, harness.ErrorOf(auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: name, Role: name})))
	}
	perm := &authpb.Permission{PermType: authpb.Permission_READWRITE, Key: []byte("k/"), RangeEnd: []byte("k0")}
	harness.Check(t, harness.ErrorOf(auth.RoleGrantPermission(ctx, &pb.AuthRoleGrantPermissionRequest{Name: "owner", Perm: perm})))
	harness.Check(t, harness.ErrorOf(auth.AuthEnable(ctx, &pb.AuthEnableRequest{})))
}

func tokenOf(t *testing.T, m *harness.Member, user string) string {
	t.Helper()
	resp, err := pb.NewAuthClient(m.Conn).Authenticate(t.Context(), &pb.AuthenticateRequest{Name: user, Password: password})
	harness.Check(t, err)
	return resp.Token
}

func withToken(ctx context.Context, token string) context.Context {
	if token == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "token", token)
}

// logIn gives a context whose calls are the user's.
func logIn(t *testing.T, m *harness.Member, user string) context.Context {
	t.Helper()
	return withToken(t.Context(), tokenOf(t, m, user))
}

// readLocally reads a key of owner's without asking the leader.
func readLocally(ctx context.Context, m *harness.Member) error {
	return harness.ErrorOf(m.Range(ctx, &pb.RangeRequest{Key: []byte("k/a"), Serializable: true}))
}

func grant(ctx context.Context, t *testing.T, m *harness.Member, ttl int64) int64 {
	t.Helper()
	resp, err := m.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: ttl})
	harness.Check(t, err)
	return resp.ID
}
