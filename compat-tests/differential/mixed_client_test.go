package differential

// Sending any request to a member, as a user.

import (
	"context"
	"fmt"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoregistry"

	"chainfire/compat-tests/harness"
)

// call uses the user's latest token, which any member may have issued. Like etcd's clients, it logs
// in and repeats the request if the token is refused. A user who cannot log in sends no token.
func (r *mixedRound) call(m *harness.Member, user string, req proto.Message) (proto.Message, error) {
	resp, err := invoke(r.as(user), m, req)
	for _, refusal := range []error{rpctypes.ErrGRPCInvalidAuthToken, rpctypes.ErrGRPCAuthOldRevision, rpctypes.ErrGRPCUserEmpty} {
		if harness.SameError(err, refusal) {
			r.logIn(m, user)
			return invoke(r.as(user), m, req)
		}
	}
	return resp, err
}

func (r *mixedRound) as(user string) context.Context {
	if token := r.tokens[user]; token != "" {
		return metadata.AppendToOutgoingContext(r.t.Context(), rpctypes.TokenFieldNameGRPC, token)
	}
	return r.t.Context()
}

func (r *mixedRound) logIn(m *harness.Member, user string) {
	for _, password := range passwords {
		resp, _ := pb.NewAuthClient(m.Conn).Authenticate(r.t.Context(), &pb.AuthenticateRequest{Name: user, Password: password})
		if r.tokens[user] = resp.GetToken(); resp != nil {
			return
		}
	}
}

// invoke calls the method that takes requests of this type.
func invoke(ctx context.Context, m *harness.Member, req proto.Message) (proto.Message, error) {
	if renewal, ok := req.(*pb.LeaseKeepAliveRequest); ok {
		return m.KeepAliveOnce(ctx, renewal.ID)
	}
	input := req.ProtoReflect().Descriptor()
	services := input.ParentFile().Services()
	for i := range services.Len() {
		methods := services.Get(i).Methods()
		for j := range methods.Len() {
			if method := methods.Get(j); method.Input() == input && !method.IsStreamingServer() {
				output, err := protoregistry.GlobalTypes.FindMessageByName(method.Output().FullName())
				if err != nil {
					return nil, err
				}
				resp := output.New().Interface()
				return resp, m.Conn.Invoke(ctx, fmt.Sprintf("/%s/%s", services.Get(i).FullName(), method.Name()), req, resp)
			}
		}
	}
	panic(fmt.Sprintf("no way to send a %T", req))
}
