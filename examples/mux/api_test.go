package main

import (
	"crypto/rand"
	"crypto/rsa"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"example.com/tokengate/issuer/device"
	"example.com/tokengate/issuer/issuertest"
	"example.com/tokengate/middleware"
)

func TestAPI(t *testing.T) {
	org := issuertest.Start(t)
	server := httptest.NewUnstartedServer(nil)
	url := "http://" + server.Listener.Addr().String()
	v, err := middleware.New(t.Context(), middleware.Config{
		Issuers:   []middleware.Issuer{{URL: org.URL, Audiences: []string{org.Audience}, Tenants: []string{org.ID}}},
		PublicURL: []string{url},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer v.Close()
	server.Config.Handler = newRouter(v)
	server.Start()
	defer server.Close()

	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		t.Fatal(err)
	}
	client := func(c device.Config) *http.Client {
		c.URL = url
		transport, err := device.NewTransport(c)
		if err != nil {
			t.Fatal(err)
		}
		return &http.Client{Transport: transport}
	}
	bearer := func(token string) *http.Client { return client(device.Config{Token: token}) }

	// Both tokens name one asset, but only the first is bound to the key.
	bound := org.AssetToken(t, issuertest.Device("pump-7"), issuertest.DeviceKey(key))
	unbound := org.AssetToken(t, issuertest.Device("pump-7"))
	id, err := v.Verify(t.Context(), unbound)
	if err != nil {
		t.Fatal(err)
	}
	var (
		pump     = client(device.Config{Token: bound, Key: key})
		unlinked = client(device.Config{Token: org.AssetToken(t, issuertest.DeviceKey(key), issuertest.Claim("aid", nil)), Key: key})
		support  = bearer(org.AccessToken(t))
		user     = bearer(org.AccessToken(t, issuertest.User("grace@example.com")))
		latest   = "/assets/" + id.AssetID() + "/reading"
	)
	for _, c := range []struct {
		name         string
		client       *http.Client
		method, path string
		status       int
		want         string
	}{
		{"status is public", server.Client(), "GET", "/status", 200, "ok"},
		{"nothing else is", server.Client(), "GET", "/me", 401, "token_missing"},
		{"a user", user, "GET", "/me", 200, `"kind":"access"`},
		{"a device", pump, "GET", "/me", 200, id.AssetID()},
		{"an expired token", bearer(org.AccessToken(t, issuertest.Expired())), "GET", "/me", 401, "token_expired"},
		{"another org", bearer(org.AccessToken(t, issuertest.OtherTenant())), "GET", "/me", 401, "tenant_mismatch"},

		{"a device writes", pump, "POST", "/readings", 204, ""},
		{"a stolen token does not", bearer(bound), "POST", "/readings", 401, "proof_missing"},
		{"nor an unbound one", bearer(unbound), "POST", "/readings", 401, "proof_missing"},
		{"nor one without an asset", unlinked, "POST", "/readings", 403, "no asset"},
		{"nor a user", user, "POST", "/readings", 403, "kind_not_allowed"},

		{"a user reads", user, "GET", latest, 200, "21.5"},
		{"but not without the scope", bearer(org.AccessToken(t, issuertest.Scopes("web"))), "GET", latest, 403, "scope_insufficient"},
		{"a user cannot delete", user, "DELETE", latest, 403, "role_missing"},
		{"support can", support, "DELETE", latest, 204, ""},
		{"and it is gone", user, "GET", latest, 404, ""},
	} {
		req, err := http.NewRequestWithContext(t.Context(), c.method, url+c.path, strings.NewReader(`{"celsius": 21.5}`))
		if err != nil {
			t.Fatal(err)
		}
		resp, err := c.client.Do(req)
		if err != nil {
			t.Fatal(err)
		}
		body, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		if err != nil || resp.StatusCode != c.status || !strings.Contains(string(body), c.want) {
			t.Errorf("%s: got %d %s, want %d with %q", c.name, resp.StatusCode, body, c.status, c.want)
		}
	}
}
