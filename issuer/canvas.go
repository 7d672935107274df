package issuer

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"example.com/tokengate/issuer/internal/pages"
)

// Canvas describes an app that the org shows in a frame.
type Canvas struct {
	// URL is where the signed request is posted. It must use https, unless it is on loopback.
	URL string `yaml:"url"`
	// Parameters reach the app as context.environment.parameters.
	Parameters map[string]string `yaml:"parameters"`
}

var errNoCanvasApp = &oauthError{status: http.StatusNotFound, code: errClientID.code, description: "there is no such Canvas app"}

func canvasPath(a *app) string { return pathCanvas + url.PathEscape(a.ClientID) }

func (o *org) canvasApp(clientID string) (*app, error) {
	if a := o.apps[clientID]; a != nil && a.allows(flowCanvas) {
		return a, nil
	}
	return nil, errNoCanvasApp
}

func (o *org) canvasLinks() (links []pages.Link) {
	for _, clientID := range slices.Sorted(maps.Keys(o.apps)) {
		if a, err := o.canvasApp(clientID); err == nil {
			links = append(links, pages.Link{Text: a.Name, Path: canvasPath(a)})
		}
	}
	return links
}

// serveCanvasPage issues nothing, so a link to it does no harm. Its script asks
// serveCanvasRefresh for the first signed request as for later ones.
func (s *Issuer) serveCanvasPage(w http.ResponseWriter, r *http.Request) error {
	a, err := s.org.canvasApp(pathValue(r, "app"))
	if err != nil {
		return err
	}
	session, err := s.requireSession(w, r, canvasPath(a))
	if session == nil {
		return err
	}
	// Without loginUrl, the JavaScript SDK would send the user to Salesforce's own host.
	approval, _ := parseWebURL(a.Canvas.URL)
	approval.RawQuery = strings.TrimPrefix(approval.RawQuery+"&", "&") +
		url.Values{"_sfdc_canvas_auth": {"user_approval_required"}, "loginUrl": {s.org.url}}.Encode()
	return s.render(w, r, http.StatusOK, pages.Canvas{
		App: a.Name, ClientID: a.ClientID, InstanceID: a.id, Username: session.user.Username,
		URL: a.Canvas.URL, ApprovalURL: approval.String(), Refresh: "/services/data/v" + apiVersion + pathSignedRequest,
	})
}

// serveCanvasRefresh gives the host page a signed request with a new access token.
func (s *Issuer) serveCanvasRefresh(w http.ResponseWriter, r *http.Request) error {
	form, err := s.readPageForm(r)
	if err != nil {
		return err
	}
	a, err := s.org.canvasApp(form.Get("canvasApp"))
	if err != nil {
		return err
	}
	session, err := s.session(r)
	if err != nil {
		return err
	} else if session == nil {
		return &oauthError{status: http.StatusUnauthorized, code: "login_required", description: "the session has ended; reload the page to log in"}
	}
	scopes, err := s.canvasScopes(r.Context(), a, session.user)
	if err != nil {
		return err
	}
	tokens, err := s.issue(r.Context(), &authorization{app: a, user: session.user, scopes: scopes, flow: flowCanvas})
	if err != nil {
		return err
	}
	return s.writeSignedRequest(w, a, session.user, tokens["access_token"].(string))
}

// serveSignedRequest is for an app's server. The signed request holds the token
// that asked for it, since a new one would let an access token renew itself for ever.
func (s *Issuer) serveSignedRequest(w http.ResponseWriter, r *http.Request, b *bearer) error {
	if named := r.URL.Query().Get("canvasApp"); !b.app.allows(flowCanvas) || named != "" && named != b.ClientID {
		return &restError{status: http.StatusForbidden, Code: "INSUFFICIENT_ACCESS", Message: "The token was not issued to that Canvas app"}
	}
	return s.writeSignedRequest(w, b.app, b.user, headerToken(r))
}

// canvasScopes returns all that the user has approved. They are there in person,
// so unlike for standingScopes, an approval without a refresh token counts.
func (s *Issuer) canvasScopes(ctx context.Context, a *app, u *user) ([]string, error) {
	if a.Preauthorized {
		return a.Scopes, nil
	}
	approvals, err := s.store.Read(ctx).Approvals(u.ID, a.ClientID)
	if err == nil && len(approvals) == 0 {
		err = &oauthError{status: http.StatusForbidden, code: "user_approval_required", description: errNotApproved.description}
	}
	return appendNew(nil, slices.Concat(approvals...)...), err
}

func (s *Issuer) writeSignedRequest(w http.ResponseWriter, a *app, u *user, accessToken string) error {
	envelope, err := json.Marshal(s.canvasEnvelope(a, u, accessToken))
	if err != nil {
		return err
	}
	encoded := base64.StdEncoding.EncodeToString(envelope)
	writeJSON(w, http.StatusOK, map[string]string{"response": a.sign(encoded) + "." + encoded})
	return nil
}

// sign is Salesforce's signature with the consumer secret.
func (a *app) sign(text string) string {
	mac := hmac.New(sha256.New, []byte(a.ClientSecret))
	mac.Write([]byte(text))
	return base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

func (s *Issuer) canvasEnvelope(a *app, u *user, accessToken string) any {
	type object = map[string]any
	o, rest := s.org, s.org.basePath+"/services/data/v"+apiVersion+"/"
	parameters := map[string]string{}
	maps.Copy(parameters, a.Canvas.Parameters)
	return object{
		"algorithm": "HMACSHA256", "issuedAt": s.now().UnixMilli(), "userId": u.ID,
		"client": object{"oauthToken": accessToken, "refreshToken": nil, "instanceId": a.id, "instanceUrl": o.url, "targetOrigin": o.origin},
		"context": object{
			"user":         object{"userId": u.ID, "userName": u.Username, "fullName": u.Name, "email": u.Email},
			"organization": object{"organizationId": o.id, "name": o.name},
			"application": object{
				"applicationId": a.id, "name": a.Name, "developerName": a.ClientID, "canvasUrl": a.Canvas.URL, "authType": "SIGNED_REQUEST",
			},
			"environment": object{
				"locationUrl": o.url + canvasPath(a), "displayLocation": "Visualforce", "parameters": parameters,
				"dimensions": object{"width": "100%", "height": "600px", "maxWidth": "100%", "maxHeight": "2000px"},
				"version":    object{"api": apiVersion},
			},
			"links": object{"loginUrl": o.url, "restUrl": rest, "sobjectUrl": rest + "sobjects/", "queryUrl": rest + "query/"},
		},
	}
}

func checkCanvasURL(address string) error {
	if _, ok := parseWebURL(address); !ok {
		return errors.New("must be the https URL to which the signed request is posted")
	}
	return checkRedirectURI(address)
}
