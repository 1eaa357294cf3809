package auth

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3election/v3electionpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3lock/v3lockpb"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/dynamicpb"
	"google.golang.org/protobuf/types/known/emptypb"

	"chainfire/compat-tests/harness"
)

var callers = [...]string{"nobody", "forger", "stranger", "owner", "root"}

// rule is the refusal, if any, that each of the callers meets.
type rule [len(callers)]error

var (
	nameless = rpctypes.ErrGRPCUserEmpty
	badToken = rpctypes.ErrGRPCInvalidAuthToken
	denied   = rpctypes.ErrGRPCPermissionDenied

	anyone    = rule{}
	noForger  = rule{nil, badToken}
	anyUser   = rule{nameless, badToken}
	ownerOnly = rule{nameless, badToken, denied}
	rootOnly  = rule{nameless, badToken, denied, denied}
)

type row struct {
	method  string
	request proto.Message
	rule    rule
	// admitted is what those who may call get. Most changes are made to fail
	// after the check of rights, so that they can be repeated.
	admitted error
}

const (
	keyedLease   = 1
	contestLease = 2
	absentID     = 3
)

func table(m *harness.Member) []row {
	key, urls := []byte("k/a"), []string{m.PeerURL()}
	leader := &v3electionpb.LeaderKey{Key: key, Rev: 1}
	noUser, noRole, noMember := rpctypes.ErrGRPCUserNotFound, rpctypes.ErrGRPCRoleNotFound, rpctypes.ErrGRPCMemberNotFound
	return append(ownRows(), []row{
		{"Range", &pb.RangeRequest{Key: key}, ownerOnly, nil},
		{"Range", &pb.RangeRequest{Key: key, RangeEnd: []byte("k1")}, rootOnly, nil},
		{"RangeStream", &pb.RangeRequest{Key: key}, ownerOnly, nil},
		{"Put", &pb.PutRequest{Key: key}, ownerOnly, nil},
		{"DeleteRange", &pb.DeleteRangeRequest{Key: key}, ownerOnly, nil},
		{"Txn", &pb.TxnRequest{Compare: []*pb.Compare{{Key: key}}}, ownerOnly, nil},
		{"Txn", untaken(&pb.PutRequest{Key: key}), ownerOnly, nil},
		{"Txn", untaken(&pb.PutRequest{Key: []byte("other")}), rootOnly, nil},
		{"Compact", &pb.CompactionRequest{Revision: 1 << 40}, rootOnly, rpctypes.ErrGRPCFutureRev},
		{"Watch", harness.CreateWatch(&pb.WatchCreateRequest{Key: key}), ownerOnly, nil},
		{"Watch", harness.CreateWatch(&pb.WatchCreateRequest{Key: key, RangeEnd: []byte{0}}), rootOnly, nil},

		{"LeaseGrant", &pb.LeaseGrantRequest{ID: keyedLease, TTL: 60}, anyUser, rpctypes.ErrGRPCLeaseExist},
		{"LeaseRevoke", &pb.LeaseRevokeRequest{ID: keyedLease}, ownerOnly, nil},
		{"LeaseRevoke", &pb.LeaseRevokeRequest{ID: absentID}, anyUser, rpctypes.ErrGRPCLeaseNotFound},
		{"LeaseKeepAlive", &pb.LeaseKeepAliveRequest{ID: keyedLease}, ownerOnly, nil},
		{"LeaseTimeToLive", &pb.LeaseTimeToLiveRequest{ID: keyedLease}, anyUser, nil},
		{"LeaseTimeToLive", &pb.LeaseTimeToLiveRequest{ID: keyedLease, Keys: true}, ownerOnly, nil},
		{"LeaseLeases", &pb.LeaseLeasesRequest{}, ownerOnly, nil},

		{"MemberAdd", &pb.MemberAddRequest{PeerURLs: urls}, rootOnly, rpctypes.ErrGRPCPeerURLExist},
		{"MemberRemove", &pb.MemberRemoveRequest{ID: absentID}, rootOnly, noMember},
		{"MemberUpdate", &pb.MemberUpdateRequest{ID: absentID, PeerURLs: urls}, rootOnly, noMember},
		{"MemberPromote", &pb.MemberPromoteRequest{ID: absentID}, rootOnly, noMember},
		{"MemberList", &pb.MemberListRequest{}, anyUser, nil},

		{"Alarm", &pb.AlarmRequest{}, anyUser, nil},
		{"Alarm", &pb.AlarmRequest{Action: pb.AlarmRequest_DEACTIVATE, Alarm: pb.AlarmType_NOSPACE}, rootOnly, nil},
		{"Status", &pb.StatusRequest{}, anyUser, nil},
		{"Defragment", &pb.DefragmentRequest{}, rootOnly, nil},
		{"Hash", &pb.HashRequest{}, rootOnly, nil},
		{"HashKV", &pb.HashKVRequest{}, rootOnly, nil},
		{"Snapshot", &pb.SnapshotRequest{}, rootOnly, nil},
		{"MoveLeader", &pb.MoveLeaderRequest{TargetID: absentID}, rootOnly, rpctypes.ErrGRPCBadLeaderTransferee},
		{"Downgrade", &pb.DowngradeRequest{Version: "3.0"}, rootOnly, rpctypes.ErrGRPCInvalidDowngradeTargetVersion},
		{"Downgrade", &pb.DowngradeRequest{Version: "old"}, rootOnly, rpctypes.ErrGRPCWrongDowngradeVersionFormat},
		{"Downgrade", &pb.DowngradeRequest{Action: pb.DowngradeRequest_CANCEL}, rootOnly, nil},

		{"AuthEnable", &pb.AuthEnableRequest{}, rootOnly, nil},
		{"AuthDisable", &pb.AuthDisableRequest{}, rootOnly, nil},
		{"AuthStatus", &pb.AuthStatusRequest{}, noForger, nil},
		{"Authenticate", &pb.AuthenticateRequest{Name: "owner", Password: password}, anyone, nil},
		{"Authenticate", &pb.AuthenticateRequest{Name: "owner", Password: "wrong"}, anyone, rpctypes.ErrGRPCAuthFailed},
		{"UserAdd", &pb.AuthUserAddRequest{Name: "owner", Password: password}, rootOnly, rpctypes.ErrGRPCUserAlreadyExist},
		{"UserGet", &pb.AuthUserGetRequest{Name: "owner"}, ownerOnly, nil},
		{"UserList", &pb.AuthUserListRequest{}, rootOnly, nil},
		{"UserDelete", &pb.AuthUserDeleteRequest{Name: "root"}, rootOnly, rpctypes.ErrGRPCInvalidAuthMgmt},
		{"UserChangePassword", &pb.AuthUserChangePasswordRequest{Name: "ghost", Password: password}, rootOnly, noUser},
		{"UserGrantRole", &pb.AuthUserGrantRoleRequest{User: "owner", Role: "ghost"}, rootOnly, noRole},
		{"UserRevokeRole", &pb.AuthUserRevokeRoleRequest{Name: "owner", Role: "root"}, rootOnly, rpctypes.ErrGRPCRoleNotGranted},
		{"RoleAdd", &pb.AuthRoleAddRequest{Name: "owner"}, rootOnly, rpctypes.ErrGRPCRoleAlreadyExist},
		{"RoleGet", &pb.AuthRoleGetRequest{Role: "owner"}, ownerOnly, nil},
		{"RoleList", &pb.AuthRoleListRequest{}, rootOnly, nil},
		{"RoleDelete", &pb.AuthRoleDeleteRequest{Role: "ghost"}, rootOnly, noRole},
		{"RoleGrantPermission", &pb.AuthRoleGrantPermissionRequest{Name: "owner"}, rootOnly, rpctypes.ErrGRPCPermissionNotGiven},
		{"RoleRevokePermission", &pb.AuthRoleRevokePermissionRequest{Role: "owner", Key: key}, rootOnly, rpctypes.ErrGRPCPermissionNotGranted},

		{"Lock", &v3lockpb.LockRequest{Name: []byte("k/lock"), Lease: contestLease}, ownerOnly, nil},
		{"Unlock", &v3lockpb.UnlockRequest{Key: key}, ownerOnly, nil},
		{"Campaign", &v3electionpb.CampaignRequest{Name: []byte("k/seat"), Lease: contestLease}, ownerOnly, nil},
		{"Proclaim", &v3electionpb.ProclaimRequest{Leader: leader}, ownerOnly, errors.New("election: not leader")},
		{"Leader", &v3electionpb.LeaderRequest{Name: []byte("k/held")}, ownerOnly, nil},
		{"Observe", &v3electionpb.LeaderRequest{Name: []byte("k/held")}, ownerOnly, nil},
		{"Resign", &v3electionpb.ResignRequest{Leader: leader}, ownerOnly, nil},
	}...)
}

// ownRows has Chainfire's own methods, each with an empty request. Owner's rights are on the
// namespaces' prefixes, and stranger has none.
func ownRows() (rows []row) {
	add := func(rule rule, admitted error, methods string) {
		for method := range strings.FieldsSeq(methods) {
			rows = append(rows, row{method, &emptypb.Empty{}, rule, admitted})
		}
	}
	invalid := func(text string) error { return status.Error(codes.InvalidArgument, "chainfire: INVALID: "+text) }
	missing := func(what string) error {
		return status.Error(codes.NotFound, "chainfire: NOT_FOUND: there is no "+what)
	}
	const nameRule = "'s name is 1 to 63 letters, digits, '.', '_' and '-', and begins with a letter or a digit"

	add(anyUser, nil, "Overview")
	add(rootOnly, nil, "Activity Finalize SetLeaderLease ListTenants ListMounts AllocId")
	add(rootOnly, invalid("a tenant"+nameRule), "CreateTenant SetTenantQuota BindUser DeleteTenant")
	add(ownerOnly, nil, "GetTimestamp ListStores GetRegion ListRegions WatchRoutes")
	add(ownerOnly, missing("store 0"), "GetStore")
	add(rootOnly, missing("store 0"), "StoreHeartbeat")
	add(rootOnly, missing("region 0"), "Split Merge RemoveRegion")
	add(rootOnly, invalid("a store's address has 1 to 255 bytes"), "RegisterStore")
	add(rootOnly, invalid("a region needs an id"), "RegionHeartbeat")
	add(rootOnly, invalid("a mount"+nameRule), "RegisterMount RetireMount SetQuota")
	add(ownerOnly, invalid("a mount"+nameRule), `Create Lookup GetInode UpdateInode ReadDir ReadDirPlus Link Unlink
		RenameSubtree WatchSubtree SnapshotSubtree RetireSnapshot GetQuotaUsage`)
	return rows
}

// historyRows has the methods of the History service, whose requests need one field each.
func historyRows(methods []protoreflect.MethodDescriptor) (rows []row) {
	for _, method := range methods {
		request := dynamicpb.NewMessage(method.Input())
		switch fields := method.Input().Fields(); method.Name() {
		case "Changes":
			request.Set(fields.ByName("key"), protoreflect.ValueOfBytes([]byte("k/a")))
			rows = append(rows, row{"Changes", request, ownerOnly, nil})
		case "RevisionAt":
			request.Set(fields.ByName("time"), protoreflect.ValueOfUint64(1<<62))
			rows = append(rows, row{"RevisionAt", request, anyUser, nil})
		}
	}
	return rows
}

// letOwnerIn grants timestamps, reading the routes, and the mount whose name is empty.
func letOwnerIn(t *testing.T, m *harness.Member) {
	root := logIn(t, m, "root")
	for prefix, right := range map[string]authpb.Permission_Type{
		"tso/timestamps": authpb.Permission_WRITE, "regions/": authpb.Permission_READ, "fs/data//": authpb.Permission_READWRITE,
	} {
		keys := harness.Prefix("/_chainfire/" + prefix)
		perm := &authpb.Permission{PermType: right, Key: keys.Key, RangeEnd: keys.RangeEnd}
		harness.Check(t, harness.ErrorOf(pb.NewAuthClient(m.Conn).RoleGrantPermission(root, &pb.AuthRoleGrantPermissionRequest{Name: "owner", Perm: perm})))
	}
}

// openRoutes are the HTTP routes beside the gateway's. Probes carry no token.
var openRoutes = []string{
	"/version", "/metrics", "/debug/vars", "/health", "/livez", "/livez/serializable_read", "/readyz",
	"/readyz/data_corruption", "/readyz/serializable_read", "/readyz/linearizable_read", "/readyz/non_learner",
}

// untaken has a put that is nested in the branch that does not run.
func untaken(put *pb.PutRequest) *pb.TxnRequest {
	return &pb.TxnRequest{Failure: []*pb.RequestOp{harness.TxnOp(&pb.TxnRequest{Success: []*pb.RequestOp{harness.PutOp(put)}})}}
}

func TestWhoMayCall(t *testing.T) {
	m := start(t, 1, "--strict-reconfig-check=false").Members[0]
	guard(t, m)
	letOwnerIn(t, m)
	s := &scene{t: t, m: m, isChainfire: m.Binary.IsChainfire(t)}
	s.logIn()
	s.grant(contestLease, "k/contest")
	s.grant(keyedLease, "k/held/1")

	rows := append(table(m), historyRows(methods(t, m))...)
	for _, method := range methods(t, m) {
		tried := false
		for _, row := range rows {
			if row.method == string(method.Name()) {
				tried = true
				t.Run("grpc/"+row.method, func(t *testing.T) { s.try(t, method, row, overGRPC) })
				for _, path := range routes(method) {
					t.Run("http"+path, func(t *testing.T) { s.try(t, method, row, overHTTP(path)) })
				}
			}
		}
		if !tried {
			t.Errorf("the table lacks %s", method.FullName())
		}
	}

	for i, token := range s.tokens {
		harness.Check(t, harness.ErrorOf(healthpb.NewHealthClient(m.Conn).Check(withToken(t.Context(), token), &healthpb.HealthCheckRequest{})))
		for _, path := range openRoutes {
			t.Run("http"+path+"/"+callers[i], func(t *testing.T) {
				if resp := fetch(t, http.MethodGet, m.ClientURL()+path, token, nil); resp.StatusCode != http.StatusOK {
					t.Errorf("got %s", resp.Status)
				}
			})
		}
	}
}

// scene is the state that the table's requests expect.
type scene struct {
	t           *testing.T
	m           *harness.Member
	isChainfire bool
	tokens      [len(callers)]string
}

func (s *scene) logIn() {
	for i := slices.Index(callers[:], "stranger"); i < len(callers); i++ {
		s.tokens[i] = tokenOf(s.t, s.m, callers[i])
	}
	// Root's token in all but its secret.
	secret, index, _ := strings.Cut(s.tokens[len(callers)-1], ".")
	s.tokens[slices.Index(callers[:], "forger")] = strings.Repeat("x", len(secret)) + "." + index
}

func (s *scene) grant(id int64, key string) {
	root := withToken(s.t.Context(), s.tokens[len(callers)-1])
	harness.Check(s.t, harness.ErrorOf(s.m.LeaseGrant(root, &pb.LeaseGrantRequest{ID: id, TTL: 3600})))
	harness.Check(s.t, harness.ErrorOf(s.m.Put(root, &pb.PutRequest{Key: []byte(key), Lease: id})))
}

func (s *scene) try(t *testing.T, method protoreflect.MethodDescriptor, row row, call transport) {
	for i, caller := range callers {
		got := call(t, s.m, method, row.request, s.tokens[i])
		if want := s.expect(method, row, i); !harness.SameError(got, want) {
			t.Errorf("%s with {%v}\n got: %v\nwant: %v", caller, row.request, got, want)
		}
		switch {
		case got == nil && row.method == "LeaseRevoke":
			s.grant(keyedLease, "k/held/1")
		case got == nil && row.method == "AuthDisable":
			harness.Check(t, harness.ErrorOf(pb.NewAuthClient(s.m.Conn).AuthEnable(t.Context(), &pb.AuthEnableRequest{})))
			s.logIn()
		}
	}
}

// expect adapts the table's answer to the way in which a method reports it.
func (s *scene) expect(method protoreflect.MethodDescriptor, row row, caller int) error {
	refusal := row.rule[caller]
	switch {
	case refusal == nil:
		return row.admitted
	case row.method == "Watch":
		return fmt.Errorf("canceled: %s", refusal.Error())
	case row.method == "Observe" && !s.isChainfire:
		return io.EOF
	case strings.HasPrefix(string(method.ParentFile().Package()), "v3"):
		return errors.New(status.Convert(refusal).Message())
	}
	return refusal
}
