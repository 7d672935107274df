// Package canvas serves a Salesforce Canvas app: it verifies the signed request
// that Salesforce posts, and hands its context to the app.
//
// A signed request has no expiry and no nonce, so whoever captures one can post
// it again. Serve the app over TLS, and start a session of your own from it.
package canvas

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"

	"example.com/tokengate/middleware"
)

// Handler passes to next only the POSTs that bear a signed request for app,
// from one of its Tenants. [FromContext] and [middleware.FromContext] work in next.
func Handler(app middleware.Canvas, next http.Handler) (http.Handler, error) {
	// Without issuers a validator starts nothing, so it needs no Close.
	v, err := middleware.New(context.Background(), middleware.Config{Routes: []middleware.Route{{Path: "/**", Canvas: &app}}})
	if err != nil {
		return nil, err
	}
	return v.Wrap(next), nil
}

// FromContext returns the signed request that Handler, or a Canvas route of a
// validator, has verified. [middleware.Identity.Claim] reaches the other fields.
func FromContext(ctx context.Context) (*Request, bool) {
	id, ok := middleware.FromContext(ctx)
	if !ok || id.Kind() != middleware.KindCanvas {
		return nil, false
	}
	var r Request
	if err := json.Unmarshal(id.Claim(), &r); err != nil {
		return nil, false
	}
	return &r, true
}

// Request is the envelope of a signed request.
type Request struct {
	UserID string `json:"userId"`
	// Client lets the app call Salesforce as the user. Its tokens are secrets.
	Client struct {
		OAuthToken   string `json:"oauthToken"`
		RefreshToken string `json:"refreshToken"`
		InstanceID   string `json:"instanceId"`
		InstanceURL  string `json:"instanceUrl"`
		TargetOrigin string `json:"targetOrigin"`
	} `json:"client"`
	Context struct {
		User struct {
			UserID   string `json:"userId"`
			UserName string `json:"userName"`
			FullName string `json:"fullName"`
			Email    string `json:"email"`
		} `json:"user"`
		Organization struct {
			OrganizationID string `json:"organizationId"`
			Name           string `json:"name"`
		} `json:"organization"`
		Application struct {
			ApplicationID string `json:"applicationId"`
			Name          string `json:"name"`
			CanvasURL     string `json:"canvasUrl"`
			AuthType      string `json:"authType"`
		} `json:"application"`
		Environment struct {
			// LocationURL can hold a session ID: never log it.
			LocationURL     string         `json:"locationUrl"`
			DisplayLocation string         `json:"displayLocation"`
			Parameters      map[string]any `json:"parameters"`
		} `json:"environment"`
		Links map[string]any `json:"links"`
	} `json:"context"`
}

// LogValue implements [slog.LogValuer], leaving out the secrets.
func (r Request) LogValue() slog.Value {
	return slog.GroupValue(slog.String("user_id", r.UserID), slog.String("org_id", r.Context.Organization.OrganizationID))
}
