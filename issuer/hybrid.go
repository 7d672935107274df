package issuer

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"example.com/tokengate/issuer/internal/store"
)

const grantTypeHybridExchange = "urn:ietf:params:oauth:grant-type:hybrid-token-exchange"

// hybridGrants maps each hybrid grant_type to the one that it adds sessions to.
var hybridGrants = map[string]string{
	"hybrid_auth_code":      grantTypeCode,
	"hybrid_refresh":        "refresh_token",
	grantTypeHybridExchange: grantTypeTokenExchange,
}

// domainScopes each get a session of their own.
var domainScopes = []string{"lightning", "visualforce", "content"}

func requireWebScope(scopes []string) error {
	if !hasScope(scopes, scopeWeb) {
		return errScope.because("a web session needs the web or full scope")
	}
	return nil
}

// addHybridSessions puts session IDs into a token response, and returns them to be stored.
func (s *Issuer) addHybridSessions(a answer, access store.Token, clientAddress string) (ids []string) {
	add := func(field string) {
		id := s.org.newOpaqueToken()
		a[field], ids = id, append(ids, id)
	}
	// Salesforce's SDKs expect these and csrf_token, but no page here reads them.
	a["sidCookieName"], a["cookie-sid_Client"], a["cookie-clientSrc"] = cookieSession, newSecret(), clientAddress
	add("parent_sid")
	u, _ := parseWebURL(s.org.url)
	for _, scope := range domainScopes {
		if hasScope(access.Scopes, scope) {
			a[scope+"_domain"] = u.Hostname()
			add(scope + "_sid")
		}
	}
	if a["lightning_sid"] != nil {
		a["csrf_token"] = newSecret()
	}
	return ids
}

// sessionOf returns a session that lasts as long as an access token does.
func sessionOf(access store.Token) session {
	return session{UserID: access.UserID, LoginTime: access.IssuedAt, Token: access.Hash}
}

// serveFrontdoor turns an access token into a session cookie.
func (s *Issuer) serveFrontdoor(w http.ResponseWriter, r *http.Request) error {
	params, err := readParameters(r)
	if err != nil {
		return err
	}
	if err := require(params, "sid"); err != nil {
		return err
	}
	target, ok := frontdoorTarget(params.Get("retURL"))
	if !ok {
		return invalidRequest("retURL must be a path on this site")
	}
	b, err := s.authenticate(r, params.Get("sid"))
	if errors.Is(err, errBadToken) {
		return errExpiredToken.because("sid is not a user's live access token")
	} else if err != nil {
		return err
	}
	if !b.hasScope(scopeWeb) {
		return refusal("insufficient_scope", "a web session needs the web or full scope")
	}
	if err := s.startSession(w, r, sessionOf(b.Token), b.ExpiresAt); err != nil {
		return err
	}
	s.redirectLocal(w, target)
	return nil
}

// frontdoorTarget takes a path with or without its first slash, as Salesforce does.
func frontdoorTarget(retURL string) (string, bool) {
	u, err := url.Parse(retURL)
	target := "/" + strings.TrimPrefix(retURL, "/")
	return target, err == nil && !u.IsAbs() && isLocalPath(target) && !slices.Contains(strings.Split(u.Path, "/"), "..")
}
