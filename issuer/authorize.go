package issuer

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"example.com/tokengate/issuer/internal/pages"
	"example.com/tokengate/issuer/internal/store"
)

const (
	maxAuthorizeRequest = 16 << 10
	maxNonce            = 1024
)

// responseType is one way for the authorization endpoint to answer, once the
// user has logged in and approved.
type responseType struct {
	// flow must be listed by the app.
	flow string
	// inFragment keeps the answer out of the query, and so out of servers' logs.
	inFragment bool
	answer     func(*Issuer, *authorizeRequest, *session) (answer, error)
}

// responseTypes is keyed by response_type, with its words in alphabetical order.
var responseTypes = map[string]responseType{
	"code":           {flowWebServer, false, (*Issuer).answerWithCode},
	"token":          {flowUserAgent, true, (*Issuer).answerWithToken},
	"hybrid_token":   {flowUserAgent, true, (*Issuer).answerWithToken},
	"id_token token": {flowUserAgent, true, (*Issuer).answerWithToken},
}

var sha256Syntax = regexp.MustCompile(`^[A-Za-z0-9_-]{43}$`)

// authorizeRequest is a request whose app and redirect URI belong together. It
// is never stored: pages carry its parameters, and it is checked anew each time.
type authorizeRequest struct {
	ctx         context.Context
	params      url.Values
	app         *app
	redirectURI string

	responseType
	scopes          []string
	challenge, uvid string
	clientAddress   string
}

// newAuthorizeRequest's errors must not be redirected (RFC 6749 §4.1.2.1).
func (s *Issuer) newAuthorizeRequest(r *http.Request, params url.Values) (*authorizeRequest, error) {
	req := &authorizeRequest{ctx: r.Context(), params: params, app: s.org.apps[params.Get("client_id")], redirectURI: params.Get("redirect_uri")}
	switch {
	case req.app == nil:
		return nil, errClientID
	case !slices.Contains(req.app.RedirectURIs, req.redirectURI):
		return nil, errRedirectURI
	case len(params.Encode()) > maxAuthorizeRequest:
		return nil, invalidRequest("the request is longer than %d KiB", maxAuthorizeRequest>>10)
	}
	req.clientAddress = s.clientAddress(r)
	req.responseType = responseTypes[strings.Join(slices.Sorted(strings.FieldsSeq(params.Get("response_type"))), " ")]
	return req, nil
}

func (s *Issuer) checkAuthorizeRequest(req *authorizeRequest, r *http.Request) (err error) {
	if req.flow == "" {
		return errResponseType
	}
	if !req.app.allows(req.flow) {
		return flowIsOff(errResponseType, req.flow)
	}
	if req.scopes, err = narrow(req.app.Scopes, req.params.Get("scope")); err != nil {
		return err
	}
	if req.isHybrid() {
		if !req.app.allows(flowHybrid) {
			return flowIsOff(errResponseType, flowHybrid)
		}
		if err := requireWebScope(req.scopes); err != nil {
			return err
		}
	}
	if req.wantsIDToken() && (req.params.Get("nonce") == "" || !slices.Contains(req.scopes, scopeOpenID)) {
		return invalidRequest("an id_token needs a nonce and the openid scope")
	}
	// These two are stored with the code.
	if jkt := req.params.Get("dpop_jkt"); jkt != "" && !sha256Syntax.MatchString(jkt) {
		return invalidRequest("dpop_jkt must be a SHA-256 thumbprint in base64url")
	}
	if len(req.params.Get("nonce")) > maxNonce {
		return invalidRequest("nonce is longer than %d bytes", maxNonce)
	}
	// A challenge without a method means S256 here, as at Salesforce, and not plain.
	req.challenge = strings.TrimSuffix(req.params.Get("code_challenge"), "=")
	switch method := req.params.Get("code_challenge_method"); {
	case method != "" && method != "S256":
		return invalidRequest("code_challenge_method must be S256")
	case (req.params.Get("code_challenge") != "" || method != "") && !sha256Syntax.MatchString(req.challenge):
		return invalidRequest("code_challenge must be a SHA-256 hash in base64url")
	case req.challenge == "" && req.flow != flowGuest && !req.inFragment && (req.app.RequirePKCE || req.app.ClientSecret == ""):
		return invalidRequest("missing required code challenge")
	}
	if req.uvid, err = s.readUVID(req.ctx, cmp.Or(r.Header.Get(headerUVID), req.params.Get("uvid_hint"))); req.uvid != "" {
		req.params.Set("uvid_hint", req.uvid) // a header would not survive the login page
	}
	return err
}

func (req *authorizeRequest) login(session *session) login {
	return login{Nonce: req.params.Get("nonce"), Time: session.LoginTime}
}

func (req *authorizeRequest) prompts(what string) bool {
	return slices.Contains(strings.Fields(req.params.Get("prompt")), what)
}

func (req *authorizeRequest) redirect(w http.ResponseWriter, a answer) {
	if req.params.Has("state") {
		a["state"] = req.params.Get("state")
	}
	separator := "?"
	if req.inFragment {
		separator = "#"
	} else if strings.Contains(req.redirectURI, "?") {
		separator = "&"
	}
	// Scripts read a fragment with decodeURIComponent, which leaves a plus alone.
	w.Header().Set("Location", req.redirectURI+separator+strings.ReplaceAll(a.values().Encode(), "+", "%20"))
	w.WriteHeader(http.StatusFound)
}

// withAuthorizeRequest runs step on a checked request, and sends errors to the app.
func (s *Issuer) withAuthorizeRequest(w http.ResponseWriter, r *http.Request, params url.Values, step func(*authorizeRequest) error) error {
	req, err := s.newAuthorizeRequest(r, params)
	if err != nil {
		return err
	}
	if err = s.checkAuthorizeRequest(req, r); err == nil {
		err = step(req)
	}
	if err != nil {
		req.redirect(w, s.explain(r, err).answer())
	}
	return nil
}

func (s *Issuer) serveAuthorize(w http.ResponseWriter, r *http.Request) error {
	params, err := readParameters(r)
	if err != nil {
		return err
	}
	return s.withAuthorizeRequest(w, r, params, func(req *authorizeRequest) error {
		session, err := s.session(r)
		if err != nil {
			return err
		}
		silent := req.prompts("none") || params.Get("immediate") == "true"
		if session == nil || s.wantsFreshLogin(req, session) {
			if silent {
				return refusal("login_required", "the user is not logged in")
			}
			return s.showLogin(w, r, http.StatusOK, pages.Login{Username: params.Get("login_hint"), Return: req.afterLogin()})
		}
		approved, err := s.hasApproved(req.ctx, req.app, session.user, req.scopes)
		switch {
		case err != nil:
			return err
		case approved && !req.prompts("consent"):
			return s.finishAuthorize(w, req, session)
		case silent:
			return refusal("consent_required", "the user has not approved this app")
		}
		page := s.consentPage(req.app, session, req.scopes, pathApprove)
		page.Request, page.Switch = params.Encode(), req.afterLogin()
		return s.render(w, r, http.StatusOK, page)
	})
}

func (s *Issuer) wantsFreshLogin(req *authorizeRequest, session *session) bool {
	maxAge, err := strconv.Atoi(req.params.Get("max_age"))
	return req.prompts("login") || req.prompts("select_account") || err == nil && s.now().Sub(session.LoginTime).Seconds() >= float64(maxAge)
}

// afterLogin returns the request's URL without what would ask for a login again.
func (req *authorizeRequest) afterLogin() string {
	params := maps.Clone(req.params)
	params.Del("max_age")
	params.Del("prompt")
	if req.prompts("consent") {
		params.Set("prompt", "consent")
	}
	return pathAuthorize + "?" + params.Encode()
}

// serveApprove takes the answer from the consent page.
func (s *Issuer) serveApprove(w http.ResponseWriter, r *http.Request) error {
	form, err := s.readPageForm(r)
	if err != nil {
		return err
	}
	params, err := parseQuery(form.Get("request"))
	if err != nil {
		return err
	}
	return s.withAuthorizeRequest(w, r, params, func(req *authorizeRequest) error {
		session, err := s.session(r)
		switch {
		case err != nil:
			return err
		case session == nil:
			return s.showLogin(w, r, http.StatusOK, pages.Login{Return: req.afterLogin()})
		case form.Get("decision") != "allow":
			return errDenied
		}
		err = s.store.Update(req.ctx, func(tx *store.Tx) error { return tx.Approve(session.user.ID, req.app.ClientID, req.scopes) })
		if err != nil {
			return err
		}
		return s.finishAuthorize(w, req, session)
	})
}

func (s *Issuer) finishAuthorize(w http.ResponseWriter, req *authorizeRequest, session *session) error {
	a, err := req.answer(s, req, session)
	if err == nil {
		req.redirect(w, a)
	}
	return err
}

// serveSuccess is the redirect URI for apps that read the answer from a web view.
func (s *Issuer) serveSuccess(w http.ResponseWriter, r *http.Request) error {
	return s.render(w, r, http.StatusOK, pages.Message{Title: "Back to your app", Text: "You can close this window."})
}
