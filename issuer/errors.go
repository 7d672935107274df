package issuer

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"
)

// oauthError is a refusal. Any other error is our own failure.
type oauthError struct {
	status int
	// code and description are Salesforce's, which clients match on.
	code, description string
	// hint names the cause where Salesforce's description does not. It goes to
	// the client and the log, so it never holds a secret.
	hint       string
	retryAfter time.Duration
}

func refusal(code, description string) *oauthError {
	return &oauthError{status: http.StatusBadRequest, code: code, description: description}
}

func invalidRequest(format string, args ...any) *oauthError {
	return refusal("invalid_request", fmt.Sprintf(format, args...))
}

func invalidGrant(format string, args ...any) *oauthError {
	return refusal("invalid_grant", fmt.Sprintf(format, args...))
}

var (
	errNotApproved      = invalidGrant("user hasn't approved this consumer")
	errAudience         = invalidGrant("audience is invalid")
	errAssertion        = invalidGrant("invalid assertion")
	errExpiredCode      = invalidGrant("expired authorization code")
	errExpiredToken     = invalidGrant("expired access/refresh token")
	errAuthentication   = invalidGrant("authentication failure")
	errUnsupportedGrant = refusal("unsupported_grant_type", "grant type not supported")
	errResponseType     = refusal("unsupported_response_type", "response type not supported")
	errClientID         = refusal("invalid_client_id", "client identifier invalid")
	errClient           = refusal("invalid_client", "invalid client credentials")
	errRedirectURI      = refusal("redirect_uri_mismatch", "redirect_uri must match configuration")
	errScope            = refusal("invalid_scope", "the requested scope is not allowed")
	errDenied           = refusal("access_denied", "end-user denied authorization")
	errUnavailable      = &oauthError{
		status: http.StatusServiceUnavailable, code: "temporarily_unavailable",
		description: "the request could not be completed; try again", retryAfter: 5 * time.Second,
	}
)

func (e *oauthError) Error() string {
	if e.hint == "" {
		return e.code + ": " + e.description
	}
	return e.code + ": " + e.description + ": " + e.hint
}

// because returns a copy of e with a hint.
func (e *oauthError) because(format string, args ...any) *oauthError {
	hinted := *e
	hinted.hint = fmt.Sprintf(format, args...)
	return &hinted
}

func flowIsOff(e *oauthError, flow string) *oauthError {
	return e.because("the app's flows do not list %s", flow)
}

func (e *oauthError) answer() answer {
	a := answer{"error": e.code, "error_description": e.description}
	if e.hint != "" {
		a["error_hint"] = e.hint
	}
	return a
}

func (e *oauthError) setRetryAfter(w http.ResponseWriter) {
	if e.retryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int((e.retryAfter+time.Second-1)/time.Second)))
	}
}

// explain logs why a request failed and returns what the client may be told.
func (s *Issuer) explain(r *http.Request, err error) *oauthError {
	if refused, ok := errors.AsType[*oauthError](err); ok {
		s.log.Info("refused", "path", r.URL.Path, "reason", err)
		return refused
	}
	if r.Context().Err() == nil {
		s.log.Error("request failed", "path", r.URL.Path, "error", err)
	}
	return errUnavailable
}

// handler is an endpoint that leaves reporting its error to a wrapper.
type handler func(http.ResponseWriter, *http.Request) error

// oauth reports h's errors as RFC 6749 §5.2 says.
func (s *Issuer) oauth(h handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := h(w, r); err != nil {
			refused := s.explain(r, err)
			refused.setRetryAfter(w)
			refused.answer().write(w, r, refused.status)
		}
	}
}

// orRefusal returns refused in place of an expected error, and others unchanged.
func orRefusal(err, expected, refused error) error {
	if errors.Is(err, expected) {
		return refused
	}
	return err
}
