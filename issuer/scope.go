package issuer

import (
	"context"
	"slices"
	"strings"
)

const (
	scopeAPI     = "api"
	scopeWeb     = "web"
	scopeFull    = "full"
	scopeOpenID  = "openid"
	scopeRefresh = "refresh_token"
	scopeOffline = "offline_access"
)

// identityScopes are Salesforce's synonyms for the access to the identity URL
// that comes with every token, so any app may ask for them.
var identityScopes = []string{"id", "profile", "email", "address", "phone"}

// isScope checks the syntax of RFC 6749 §3.3.
func isScope(scope string) bool {
	return scope != "" && !strings.ContainsFunc(scope, func(c rune) bool { return c <= ' ' || c > '~' || c == '"' || c == '\\' })
}

func isRefreshScope(scope string) bool { return scope == scopeRefresh || scope == scopeOffline }

func hasRefreshScope(scopes []string) bool { return slices.ContainsFunc(scopes, isRefreshScope) }

// hasScope counts the full scope as every other.
func hasScope(scopes []string, scope string) bool {
	return slices.Contains(scopes, scope) || slices.Contains(scopes, scopeFull)
}

// covers reports whether holding these scopes includes scope.
func covers(held []string, scope string) bool {
	return slices.Contains(held, scope) || slices.Contains(identityScopes, scope) || isRefreshScope(scope) && hasRefreshScope(held)
}

func coversAll(held, scopes []string) bool {
	return !slices.ContainsFunc(scopes, func(scope string) bool { return !covers(held, scope) })
}

// narrow returns the scopes that a scope parameter picks out of those held. An
// empty parameter picks all.
func narrow(held []string, parameter string) ([]string, error) {
	var picked []string
	for scope := range strings.FieldsSeq(parameter) {
		if !covers(held, scope) {
			return nil, errScope.because("%.40q is not among the scopes on offer", scope)
		}
		picked = appendNew(picked, scope)
	}
	if picked == nil {
		return held, nil
	}
	return picked, nil
}

// appendNew appends the values that are not there yet.
func appendNew(to []string, values ...string) []string {
	for _, value := range values {
		if !slices.Contains(to, value) {
			to = append(to, value)
		}
	}
	return to
}

func withoutScopes(scopes []string, drop func(string) bool) []string {
	return slices.DeleteFunc(slices.Clone(scopes), drop)
}

// standingScopes returns what an app may have for a user who is not there to
// ask: all its scopes if an administrator approved it, and otherwise those of
// the user's approvals that included a refresh token.
func (s *Issuer) standingScopes(ctx context.Context, a *app, u *user) ([]string, error) {
	if a.Preauthorized {
		return a.Scopes, nil
	}
	approvals, err := s.store.Read(ctx).Approvals(u.ID, a.ClientID)
	if err != nil {
		return nil, err
	}
	var union []string
	for _, scopes := range approvals {
		if hasRefreshScope(scopes) {
			union = appendNew(union, scopes...)
		}
	}
	if union == nil {
		return nil, errNotApproved
	}
	return union, nil
}

// hasApproved reports whether the consent page can be skipped.
func (s *Issuer) hasApproved(ctx context.Context, a *app, u *user, scopes []string) (bool, error) {
	if a.Preauthorized {
		return true, nil
	}
	// One approval must cover all: a lasting approval of one scope and a passing
	// approval of another do not add up to a lasting approval of both.
	approvals, err := s.store.Read(ctx).Approvals(u.ID, a.ClientID)
	return slices.ContainsFunc(approvals, func(held []string) bool { return coversAll(held, scopes) }), err
}
