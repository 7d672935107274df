package issuer

import (
	"slices"
	"strings"
)

// answerWithToken is the user-agent flow (RFC 6749 §4.2).
func (s *Issuer) answerWithToken(req *authorizeRequest, session *session) (answer, error) {
	a, err := s.issue(req.ctx, s.userAgentAuthorization(req, session))
	if !req.wantsIDToken() {
		delete(a, "id_token")
	}
	return a, err
}

func (s *Issuer) userAgentAuthorization(req *authorizeRequest, session *session) *authorization {
	// As at Salesforce, a refresh token goes only where no web page's script can
	// read it: to an app's own URL scheme, or to our success page.
	_, web := parseWebURL(req.redirectURI)
	return &authorization{
		app: req.app, user: session.user, scopes: req.scopes, uvid: req.uvid, login: req.login(session), flow: req.flow,
		refreshable: !web || req.redirectURI == s.org.url+pathSuccess,
		hybrid:      req.isHybrid(), clientAddress: req.clientAddress,
	}
}

func (req *authorizeRequest) wantsIDToken() bool { return req.wants("id_token") }

func (req *authorizeRequest) isHybrid() bool { return req.wants("hybrid_token") }

func (req *authorizeRequest) wants(responseType string) bool {
	return slices.Contains(strings.Fields(req.params.Get("response_type")), responseType)
}
