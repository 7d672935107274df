package sidecar

import (
	"context"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"example.com/tokengate/middleware"
)

// startGRPC runs a backend that echoes each message of any method, and ends the
// call when it reads "fail".
func startGRPC(t *testing.T, options ...option) (*grpc.ClientConn, context.Context, *grpc.Server) {
	backend := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		stream.SetTrailer(metadata.MD{"caller": metadata.ValueFromIncomingContext(stream.Context(), "x-identity-subject")})
		for {
			var message wrapperspb.StringValue
			if err := stream.RecvMsg(&message); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			if message.Value == "fail" {
				return status.Error(codes.NotFound, "as asked")
			}
			if err := stream.SendMsg(&message); err != nil {
				return err
			}
		}
	}))
	listener := listen(t)
	go func() { _ = backend.Serve(listener) }()
	t.Cleanup(backend.Stop)
	g := h2cWay.before(t, listener.Addr().String(), options...)
	conn := must(grpc.NewClient("passthrough:///"+g.addr, grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials())))
	t.Cleanup(func() { conn.Close() })
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return conn, metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+g.token, "x-identity-subject", "forged"), backend
}

func wantStatus(t *testing.T, err error, code codes.Code, message string) {
	t.Helper()
	if got := status.Convert(err); got.Code() != code || !strings.HasPrefix(got.Message(), message) {
		t.Errorf("got %v, want %v %s", err, code, message)
	}
}

func TestGRPCCalls(t *testing.T) {
	t.Parallel()
	conn, ctx, backend := startGRPC(t, func(_ *Config, m *middleware.Config) {
		m.Routes = []middleware.Route{{Path: "/test.Echo/Admin", Scopes: []string{"admin"}}, {Path: "/test.Echo/*"}}
	})
	var reply wrapperspb.StringValue
	var trailer metadata.MD
	call := func(ctx context.Context, method, text string) error {
		return conn.Invoke(ctx, "/test.Echo/"+method, wrapperspb.String(text), &reply, grpc.Trailer(&trailer))
	}
	large := strings.Repeat("x", 200_000)
	wantStatus(t, call(ctx, "Say", large), codes.OK, "")
	equal(t, "echoed", reply.Value == large, true)
	equal(t, "subject", strings.Join(trailer["caller"], "|"), subject)

	wantStatus(t, call(ctx, "Say", "fail"), codes.NotFound, "as asked")
	wantStatus(t, call(ctx, "Admin", "hi"), codes.PermissionDenied, "scope_insufficient: ")
	wantStatus(t, call(t.Context(), "Say", "hi"), codes.Unauthenticated, "token_missing: ")
	equal(t, "reason", strings.Join(trailer["x-deny-reason"], "|"), "token_missing")
	backend.Stop()
	wantStatus(t, call(ctx, "Say", "hi"), codes.Unavailable, "upstream_")
}

func TestGRPCStreamMayBeSilent(t *testing.T) {
	t.Parallel()
	const limit = time.Second
	conn, ctx, _ := startGRPC(t, timeouts(Timeouts{Body: limit, Response: limit, Send: limit}))
	stream := must(conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/test.Echo/Chat"))
	time.Sleep(limit + 2*brief)
	var reply wrapperspb.StringValue
	for _, text := range []string{"one", "two"} {
		wantStatus(t, stream.SendMsg(wrapperspb.String(text)), codes.OK, "")
		wantStatus(t, stream.RecvMsg(&reply), codes.OK, "")
		equal(t, "echo", reply.Value, text)
	}
	// The backend ends the call while the client's side is still open.
	wantStatus(t, stream.SendMsg(wrapperspb.String("fail")), codes.OK, "")
	wantStatus(t, stream.RecvMsg(&reply), codes.NotFound, "as asked")
}
