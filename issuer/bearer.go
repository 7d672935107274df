package issuer

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"example.com/tokengate/issuer/internal/store"
)

// errBadToken means that a presented token is not, or no longer, of use.
var errBadToken = errors.New("the token is not valid")

// bearer is a live token, with the app and user that it stands for.
type bearer struct {
	store.Token
	app *app
	// user is nil for a guest.
	user *user
}

func (b *bearer) hasScope(scope string) bool { return hasScope(b.Scopes, scope) }

// liveToken returns errBadToken unless a token was issued here, has not expired
// or been revoked, and its app and user still exist. JWTs are stored like opaque
// tokens, so no signature needs checking, and an ID or asset token is unknown.
func (s *Issuer) liveToken(ctx context.Context, hash store.Hash) (*bearer, error) {
	t, err := s.store.Read(ctx).Token(hash)
	b := &bearer{Token: t, app: s.org.apps[t.ClientID]}
	if err == nil && t.UserID != "" {
		b.user, err = s.userByID(ctx, t.UserID)
	}
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrSpent) || err == nil && b.app == nil {
		return nil, errBadToken
	}
	return b, err
}

// liveAccessToken is liveToken for access tokens only. The caller must ask for
// a proof if the token has a Thumbprint.
func (s *Issuer) liveAccessToken(ctx context.Context, hash store.Hash) (*bearer, error) {
	b, err := s.liveToken(ctx, hash)
	if err == nil && b.Refresh {
		return nil, errBadToken
	}
	return b, err
}

// headerToken returns the token in a request's Authorization header, or "".
func headerToken(r *http.Request) string {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if len(r.Header["Authorization"]) != 1 || !slices.Contains([]string{"bearer", "oauth", "dpop"}, strings.ToLower(scheme)) {
		return ""
	}
	return strings.TrimSpace(token)
}

// authenticate returns errBadToken unless token is a named user's live access
// token, and r carries the proof that it may be bound to.
func (s *Issuer) authenticate(r *http.Request, token string) (*bearer, error) {
	b, err := s.liveAccessToken(r.Context(), store.HashOf(token))
	if err != nil {
		return nil, err
	}
	if b.user == nil {
		return nil, errBadToken
	}
	if b.Thumbprint == "" {
		return b, nil
	}
	proof, err := s.checkProof(r, token)
	if err == nil && proof.thumbprint != b.Thumbprint {
		err = errProof.because("the token is bound to a key, so the request needs a proof by that key")
	}
	if err == nil {
		err = s.store.Update(r.Context(), proof.spend)
	}
	if _, refused := errors.AsType[*oauthError](err); refused {
		return nil, fmt.Errorf("%w: %w", errBadToken, err)
	}
	return b, err
}

// challenge logs why authenticate refused a request, and tells the client.
func (s *Issuer) challenge(w http.ResponseWriter, r *http.Request, err error) {
	s.log.Info("refused", "path", r.URL.Path, "reason", err)
	w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
	if refused, ok := errors.AsType[*oauthError](err); ok {
		w.Header().Set("WWW-Authenticate", fmt.Sprintf("DPoP error=%q, error_description=%+q", refused.code, refused.hint))
	}
}
