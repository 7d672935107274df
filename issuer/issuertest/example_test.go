package issuertest_test

import (
	"net/http"
	"net/http/httptest"

	"example.com/tokengate/issuer/issuertest"
	"example.com/tokengate/middleware"
)

// A test of a backend behind the validator.
func Example() {
	org := issuertest.Start(t)
	v, err := middleware.New(t.Context(), middleware.Config{Issuers: []middleware.Issuer{{
		URL: org.URL, Audiences: []string{org.Audience}, Tenants: []string{org.ID},
	}}})
	if err != nil {
		t.Fatal(err)
	}
	defer v.Close()
	backend := v.Wrap(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))

	for token, want := range map[string]string{
		org.AccessToken(t): "",
		org.AssetToken(t, issuertest.Device("pump-1")): "",
		org.AccessToken(t, issuertest.Expired()):       "token_expired",
		org.AccessToken(t, issuertest.OtherTenant()):   "tenant_mismatch",
		org.AccessToken(t, issuertest.UnknownKey()):    "key_unknown",
	} {
		r, w := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
		r.Header.Set("Authorization", "Bearer "+token)
		backend.ServeHTTP(w, r)
		if got := w.Header().Get("X-Deny-Reason"); got != want {
			t.Errorf("got the reason %q, want %q", got, want)
		}
	}
}
