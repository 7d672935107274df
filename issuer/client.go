package issuer

import (
	"cmp"
	"crypto/subtle"
	"net/http"
	"net/url"
	"slices"

	"example.com/tokengate/issuer/internal/store"
)

// clientRule says how a client must identify itself for a grant.
type clientRule int

const (
	// clientSecret needs client_id and, unless the app has none or waives it for
	// the flow, the secret.
	clientSecret clientRule = iota
	// clientNamed needs only client_id.
	clientNamed
	// clientFromGrant needs nothing: the grant's credential names the app.
	clientFromGrant
)

// client is who a request says it is from.
type client struct {
	// app is nil if the request names none.
	app *app
	// authenticated means that the request carried the app's secret.
	authenticated bool
}

// identifyClient reads Basic credentials or the form. A secret that is sent
// must be right, whether or not one is required.
func (s *Issuer) identifyClient(r *http.Request, form url.Values) (client, error) {
	id, secret := form.Get("client_id"), form.Get("client_secret")
	secrets := []string{secret}
	if basicID, basicSecret, ok := r.BasicAuth(); ok {
		// RFC 6749 §2.3.1 wants both form-encoded, but many clients skip that.
		if s.org.apps[basicID] == nil {
			basicID = formDecoded(basicID)
		}
		secrets = []string{basicSecret, formDecoded(basicSecret)}
		if id != "" && id != basicID || secret != "" && !slices.Contains(secrets, secret) {
			return client{}, invalidRequest("the form and the Authorization header hold different client credentials")
		}
		id, secret = basicID, basicSecret
	}
	if id == "" && secret == "" {
		return client{}, nil
	}
	a := s.org.apps[id]
	if a == nil {
		return client{}, errClientID
	}
	if secret != "" && !slices.ContainsFunc(secrets, func(sent string) bool { return equalSecrets(sent, a.ClientSecret) }) {
		return client{}, errClient
	}
	return client{a, secret != ""}, nil
}

func formDecoded(text string) string {
	decoded, _ := url.QueryUnescape(text) // empty if text was not encoded
	return cmp.Or(decoded, text)
}

// equalSecrets compares hashes, so that the time taken tells not even a length.
func equalSecrets(a, b string) bool {
	return subtle.ConstantTimeCompare([]byte(store.HashOf(a)), []byte(store.HashOf(b))) == 1
}

func (c client) satisfies(rule clientRule, flow string) error {
	switch {
	case rule == clientFromGrant:
		return nil
	case c.app == nil:
		return errClientID.because("client_id is required")
	case rule == clientSecret && !c.authenticated && c.app.needsSecret(flow):
		return errClient.because("client_secret is required")
	case !c.app.allows(flow):
		return flowIsOff(errUnsupportedGrant, flow)
	}
	return nil
}
