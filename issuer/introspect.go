package issuer

import (
	"errors"
	"net/http"
	"strings"

	"example.com/tokengate/issuer/internal/store"
)

// serveIntrospect is RFC 7662. Any app with a secret may ask about any access
// token, as a backend must, but only about its own refresh tokens.
func (s *Issuer) serveIntrospect(w http.ResponseWriter, r *http.Request) error {
	form, err := readForm(r)
	if err != nil {
		return err
	}
	caller, err := s.identifyClient(r, form)
	if err != nil || !caller.authenticated {
		w.Header().Set("WWW-Authenticate", `Basic realm="introspection"`)
		return &oauthError{status: http.StatusUnauthorized, code: errClient.code, description: errClient.description}
	}
	if err := require(form, "token"); err != nil {
		return err
	}
	b, err := s.liveToken(r.Context(), store.HashOf(form.Get("token")))
	if errors.Is(err, errBadToken) || err == nil && b.Refresh && b.app != caller.app {
		writeJSON(w, http.StatusOK, map[string]any{"active": false})
		return nil
	} else if err != nil {
		return err
	}
	found := map[string]any{
		"active": true, "token_type": "access_token", "client_id": b.ClientID, "scope": strings.Join(b.Scopes, " "),
		"sub": "uvid:" + b.UVID, "iat": b.IssuedAt.Unix(), "nbf": b.IssuedAt.Unix(), "exp": b.ExpiresAt.Unix(),
	}
	if b.Refresh {
		found["token_type"] = "refresh_token"
	}
	if b.user != nil {
		found["sub"], found["username"] = s.org.identityURL(b.user), b.user.Username
	}
	if b.Thumbprint != "" {
		found["cnf"] = map[string]string{"jkt": b.Thumbprint}
	}
	writeJSON(w, http.StatusOK, found)
	return nil
}
