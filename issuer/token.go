package issuer

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"example.com/tokengate/issuer/internal/store"
)

const (
	grantTypeCode          = "authorization_code"
	grantTypeTokenExchange = "urn:ietf:params:oauth:grant-type:token-exchange"
)

// grant is one way to get a token. The endpoint authenticates the client,
// checks the flow and the scopes, and issues, so that no grant can skip those.
type grant struct {
	// flow must be listed by the app.
	flow   string
	client clientRule
	// run checks the grant's own credential. It writes nothing to the store that
	// a later refusal should undo: that belongs in authorization.commit.
	run func(*Issuer, *tokenRequest) (*authorization, error)
}

// grants is keyed by grant_type.
var grants = map[string]grant{
	grantTypeCode:          {flowWebServer, clientSecret, (*Issuer).codeGrant},
	"refresh_token":        {flowRefresh, clientSecret, (*Issuer).refreshGrant},
	"client_credentials":   {flowClientCredentials, clientSecret, (*Issuer).clientCredentialsGrant},
	"password":             {flowPassword, clientSecret, (*Issuer).passwordGrant},
	"device":               {flowDevice, clientNamed, (*Issuer).deviceGrant},
	grantTypeTokenExchange: {flowTokenExchange, clientSecret, (*Issuer).exchangeGrant},
	grantTypeSAMLBearer:    {flowSAMLBearer, clientFromGrant, (*Issuer).samlBearerGrant},
	"assertion":            {flowSAMLAssertion, clientFromGrant, (*Issuer).samlAssertionGrant},

	"urn:ietf:params:oauth:grant-type:jwt-bearer": {flowJWTBearer, clientFromGrant, (*Issuer).jwtBearerGrant},
}

// tokenRequest is a request to the token endpoint.
type tokenRequest struct {
	ctx  context.Context
	http *http.Request
	form url.Values
	client
	proof dpop
	// hybrid means that the grant_type asks for web sessions too.
	hybrid bool
}

// authorization is what a grant found the client entitled to.
type authorization struct {
	app *app
	// user is nil for a guest.
	user   *user
	scopes []string
	uvid   string
	// refreshable allows a refresh token, if the app and the scopes do too.
	refreshable bool
	// renews is the refresh token that was presented, if any.
	renews *store.Token
	// family ties the tokens to a code or to earlier tokens. Empty starts a new one.
	family string
	// login holds what an ID token says of an interactive login.
	login login

	// commit runs in the update that stores the tokens: both happen, or neither.
	commit func(*store.Tx) error
	// answer replaces the issuing of an access token.
	answer func() (answer, error)

	// The endpoint sets the rest.
	flow  string
	proof dpop
	// confidential means that the client proved itself with its secret.
	confidential bool
	// hybrid adds web sessions, for the client at clientAddress.
	hybrid        bool
	clientAddress string
}

// selectGrant also tells apart the flows that share a grant_type or have none.
func (req *tokenRequest) selectGrant() (grant, error) {
	switch grantType := strings.TrimSpace(req.form.Get("grant_type")); {
	case grantType == "" && req.form.Get("response_type") == "device_code":
		return grant{flowDevice, clientNamed, (*Issuer).deviceCodeGrant}, nil
	case grantType == "":
		return grant{}, errUnsupportedGrant.because("the request body has no grant_type")
	case grantType == grantTypeTokenExchange && (req.form.Has("actor_token") || req.app == nil):
		return grant{flowAsset, clientFromGrant, (*Issuer).assetGrant}, nil
	case grantType == grantTypeCode && strings.HasPrefix(req.form.Get("code"), guestCodePrefix):
		return grant{flowGuest, clientNamed, (*Issuer).guestGrant}, nil
	case hybridGrants[grantType] != "":
		req.hybrid = true
		return grants[hybridGrants[grantType]], nil
	default:
		g, ok := grants[grantType]
		if !ok {
			return grant{}, errUnsupportedGrant
		}
		return g, nil
	}
}

func (s *Issuer) serveToken(w http.ResponseWriter, r *http.Request) error {
	form, err := readForm(r)
	if err != nil {
		return err
	}
	if format := requestedFormat(r); format != "" && mediaByFormat[format] == "" {
		return invalidRequest("format must be json, xml or urlencoded")
	}
	auth, err := s.authorizeToken(&tokenRequest{ctx: r.Context(), http: r, form: form})
	if err != nil {
		return err
	}
	var a answer
	if auth.answer != nil {
		a, err = auth.answer()
	} else {
		a, err = s.issue(r.Context(), auth)
	}
	if err != nil {
		return err
	}
	a.write(w, r, http.StatusOK)
	return nil
}

func (s *Issuer) authorizeToken(req *tokenRequest) (_ *authorization, err error) {
	if req.client, err = s.identifyClient(req.http, req.form); err != nil {
		return nil, err
	}
	g, err := req.selectGrant()
	if err != nil {
		return nil, err
	}
	if err := req.satisfies(g.client, g.flow); err != nil {
		return nil, err
	}
	if req.hybrid && !req.app.allows(flowHybrid) {
		return nil, flowIsOff(errUnsupportedGrant, flowHybrid)
	}
	if req.proof, err = s.checkProof(req.http, ""); err != nil {
		return nil, err
	}
	uvid, err := s.readUVID(req.ctx, req.http.Header.Get(headerUVID))
	if err != nil {
		return nil, err
	}
	auth, err := g.run(s, req)
	if err != nil {
		return nil, err
	}
	if req.app != nil && req.app != auth.app {
		return nil, errClientID.because("client_id is not the app that the grant belongs to")
	}
	if !auth.app.allows(g.flow) {
		return nil, flowIsOff(errUnsupportedGrant, g.flow)
	}
	if uvid != "" {
		if auth.uvid != "" && auth.uvid != uvid {
			return nil, invalidGrant("%s names another visitor than the grant does", headerUVID)
		}
		auth.uvid = uvid
	}
	auth.flow, auth.proof, auth.confidential = g.flow, req.proof, req.authenticated
	auth.hybrid, auth.clientAddress = req.hybrid, s.clientAddress(req.http)
	return auth, nil
}
