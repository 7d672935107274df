// Package extauthz answers a proxy that asks whether a request may pass: Envoy's
// ext_authz over gRPC or HTTP, and the forward-auth of nginx, Caddy and Traefik.
//
// Each believes what it is told about the request, so only the proxy may be able
// to reach it. Each has one convention and never falls back to another.
package extauthz

import (
	"context"
	"log/slog"
	"runtime/debug"
	"slices"
	"strings"

	"example.com/tokengate/middleware"
)

// decide turns a panic into the zero Decision, which denies. A proxy that gets
// an error in place of an answer may be set to let the request in.
func decide(ctx context.Context, v *middleware.Validator, req middleware.Request) middleware.Decision {
	defer func() {
		if recover() != nil { // its value is left out, as it might hold a token
			slog.ErrorContext(ctx, "a check panicked, and its request was denied", "stack", string(debug.Stack()))
		}
	}()
	return v.Check(ctx, req)
}

// removals yields the identity headers that Envoy must take off a request: all
// of ours that have no value, since Envoy may not have shown us every header,
// and any others that the client sent. Envoy removes after it sets, so a name
// that is set must not be among them.
func removals(d middleware.Decision, sent []string, remove func(name string)) {
	for name, value := range d.IdentityHeaders() {
		if value == "" {
			remove(name)
		}
		if len(sent) > 0 {
			sent = slices.DeleteFunc(sent, func(other string) bool { return strings.EqualFold(name, other) })
		}
	}
	for _, name := range sent {
		remove(name)
	}
}
