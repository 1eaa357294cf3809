package auth

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3election/v3electionpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3lock/v3lockpb"
	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"

	"chainfire/compat-tests/harness"
)

// ownRoute is the gateway's path to one of Chainfire's own methods.
func ownRoute(service, method protoreflect.Name) string {
	words := regexp.MustCompile(`([a-z])([A-Z])`).ReplaceAllString(string(service+"/"+method), "$1-$2")
	return "/v3/chainfire/" + strings.ToLower(words)
}

// methods is every RPC in etcd's descriptors, to which the descriptors test
// shows that the server adds none, and every RPC of its other services.
func methods(t *testing.T, m *harness.Member) (all []protoreflect.MethodDescriptor) {
	var known []string
	for _, inFile := range []proto.Message{&pb.RangeRequest{}, &v3lockpb.LockRequest{}, &v3electionpb.CampaignRequest{}} {
		services := inFile.ProtoReflect().Descriptor().ParentFile().Services()
		for i := range services.Len() {
			service := services.Get(i)
			known = append(known, string(service.FullName()))
			for j := range service.Methods().Len() {
				all = append(all, service.Methods().Get(j))
			}
		}
	}
	if !m.Binary.IsChainfire(t) {
		return all
	}
	stream, err := reflectionpb.NewServerReflectionClient(m.Conn).ServerReflectionInfo(t.Context())
	harness.Check(t, err)
	harness.Check(t, stream.Send(&reflectionpb.ServerReflectionRequest{MessageRequest: &reflectionpb.ServerReflectionRequest_ListServices{}}))
	resp, err := stream.Recv()
	harness.Check(t, err)
	for _, service := range resp.GetListServicesResponse().Service {
		if !strings.HasPrefix(service.Name, "grpc.") && !slices.Contains(known, service.Name) {
			all = append(all, describe(t, stream, service.Name)...)
		}
	}
	return all
}

func describe(t *testing.T, stream reflectionpb.ServerReflection_ServerReflectionInfoClient, service string) (all []protoreflect.MethodDescriptor) {
	harness.Check(t, stream.Send(&reflectionpb.ServerReflectionRequest{
		MessageRequest: &reflectionpb.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service},
	}))
	resp, err := stream.Recv()
	harness.Check(t, err)
	encoded := &descriptorpb.FileDescriptorProto{}
	harness.Check(t, proto.Unmarshal(resp.GetFileDescriptorResponse().FileDescriptorProto[0], encoded))
	file, err := protodesc.FileOptions{AllowUnresolvable: true}.New(encoded, nil)
	harness.Check(t, err)
	methods := file.Services().ByName(protoreflect.FullName(service).Name()).Methods()
	for i := range methods.Len() {
		all = append(all, methods.Get(i))
	}
	return all
}

// routes is the gateway's paths to a method, in their old spelling too.
func routes(method protoreflect.MethodDescriptor) (paths []string) {
	if strings.HasPrefix(string(method.FullName()), "chainfire.") {
		return []string{ownRoute(method.Parent().Name(), method.Name())}
	}
	rule := proto.GetExtension(method.Options(), annotations.E_Http).(*annotations.HttpRule)
	for _, binding := range append([]*annotations.HttpRule{rule}, rule.GetAdditionalBindings()...) {
		if path := binding.GetPost(); path != "" {
			paths = append(paths, path, strings.Replace(path, "/v3/", "/v3beta/", 1))
		}
	}
	return paths
}

// transport sends one request, and returns the error in the first answer.
type transport func(t *testing.T, m *harness.Member, method protoreflect.MethodDescriptor, request proto.Message, token string) error

func overGRPC(t *testing.T, m *harness.Member, method protoreflect.MethodDescriptor, request proto.Message, token string) error {
	ctx, cancel := context.WithTimeout(withToken(t.Context(), token), harness.Timeout)
	defer cancel()
	shape := &grpc.StreamDesc{ClientStreams: method.IsStreamingClient(), ServerStreams: method.IsStreamingServer()}
	stream, err := m.Conn.NewStream(ctx, shape, fmt.Sprintf("/%s/%s", method.Parent().FullName(), method.Name()))
	harness.Check(t, err)
	_ = stream.SendMsg(request) // RecvMsg reports why a stream broke.
	answer := dynamicpb.NewMessage(method.Output())
	if err := stream.RecvMsg(answer); err != nil {
		return err
	}
	if reason := method.Output().Fields().ByName("cancel_reason"); reason != nil && answer.Has(reason) {
		return fmt.Errorf("canceled: %s", answer.Get(reason))
	}
	return nil
}

func overHTTP(path string) transport {
	return func(t *testing.T, m *harness.Member, _ protoreflect.MethodDescriptor, request proto.Message, token string) error {
		body, err := protojson.Marshal(request)
		harness.Check(t, err)
		resp := fetch(t, http.MethodPost, m.ClientURL()+path, token, body)

		type failure struct {
			Code    codes.Code
			Message string
		}
		var answer struct {
			failure
			Error  json.RawMessage
			Result struct {
				CancelReason string `json:"cancel_reason"`
			}
		}
		if err := json.NewDecoder(resp.Body).Decode(&answer); err != nil {
			return err
		}
		if answer.Result.CancelReason != "" {
			return fmt.Errorf("canceled: %s", answer.Result.CancelReason)
		}
		// A stream's failure is nested.
		if bytes.HasPrefix(answer.Error, []byte("{")) {
			harness.Check(t, json.Unmarshal(answer.Error, &answer.failure))
		}
		if answer.Code == codes.OK && resp.StatusCode != http.StatusOK {
			return fmt.Errorf("%s, without a code", resp.Status)
		}
		return status.Error(answer.Code, answer.Message)
	}
}

var web = &http.Client{Timeout: harness.Timeout, Transport: &http.Transport{DisableKeepAlives: true}}

func fetch(t *testing.T, verb, url, token string, body []byte) *http.Response {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), verb, url, bytes.NewReader(body))
	harness.Check(t, err)
	if token != "" {
		request.Header.Set("Authorization", token)
	}
	resp, err := web.Do(request)
	harness.Check(t, err)
	t.Cleanup(func() { resp.Body.Close() })
	return resp
}
