// Package grpccode maps the HTTP status of a refusal to a gRPC status code,
// without linking gRPC.
package grpccode

import "net/http"

// For returns the code nearest to status. It is never OK.
func For(status int) uint32 {
	switch status {
	case http.StatusBadRequest:
		return 3 // INVALID_ARGUMENT
	case http.StatusUnauthorized:
		return 16 // UNAUTHENTICATED
	case http.StatusTooManyRequests:
		return 8 // RESOURCE_EXHAUSTED
	case http.StatusRequestTimeout, http.StatusGatewayTimeout:
		return 4 // DEADLINE_EXCEEDED
	case http.StatusBadGateway, http.StatusServiceUnavailable:
		return 14 // UNAVAILABLE
	}
	return 7 // PERMISSION_DENIED
}
