// Package devices tests the validator with tokens and proofs that other
// people's libraries made, and runs the Python and Node examples.
package devices

import (
	"encoding/json"
	"log/slog"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"example.com/tokengate/internal/interop/tool"
	"example.com/tokengate/middleware"
)

const (
	issuerURL = "https://login.acme.example"
	audience  = "https://api.acme.example"
	path      = "/telemetry"
)

// verdicts holds the reason for each case that both scripts print.
var verdicts = map[string]middleware.Reason{
	"bound":                    "",
	"unbound":                  "",
	"no proof":                 middleware.ErrProofMissing,
	"expired":                  middleware.ErrTokenExpired,
	"other audience":           middleware.ErrAudienceMismatch,
	"token by a stranger":      middleware.ErrSignatureInvalid,
	"proof by a stranger":      middleware.ErrProofKeyMismatch,
	"proof forged":             middleware.ErrProofInvalid,
	"proof for another method": middleware.ErrProofInvalid,
	"proof for another URL":    middleware.ErrProofInvalid,
	"proof for another token":  middleware.ErrProofInvalid,
	"proof too old":            middleware.ErrProofInvalid,
	"proof mistyped":           middleware.ErrProofInvalid,
}

// failedChecks tells the kinds of proof_invalid apart.
var failedChecks = map[string]string{
	"proof forged":             "proof signature",
	"proof for another method": "proof htm",
	"proof for another URL":    "proof htu",
	"proof for another token":  "proof ath",
	"proof too old":            "proof iat",
	"proof mistyped":           "proof",
}

var algorithms = []string{"RS256", "PS256", "ES256", "Ed25519"}

func TestOAuth4WebAPI(t *testing.T) {
	for _, alg := range algorithms {
		t.Run(alg, func(t *testing.T) { judge(t, tool.Node(t), "oauth4webapi_cases.mjs", alg, verdicts) })
	}
}

func TestPyJWT(t *testing.T) {
	for _, alg := range algorithms {
		want := maps.Clone(verdicts)
		if alg == "RS256" {
			want["asset"], want["access"], want["access of another org"] = "", "", middleware.ErrTenantMismatch
		}
		t.Run(alg, func(t *testing.T) { judge(t, tool.Python(t), "pyjwt_cases.py", alg, want) })
	}
}

func judge(t *testing.T, interpreter, script, alg string, want map[string]middleware.Reason) {
	var made struct {
		JWKS  json.RawMessage
		Cases map[string]struct{ Authorization, Proof string }
	}
	out := tool.Output(t, exec.Command(interpreter, filepath.Join("testdata", script), issuerURL, audience, audience+path, alg))
	if err := json.Unmarshal([]byte(out), &made); err != nil || len(made.Cases) != len(want) {
		t.Fatalf("got %d cases, want %d: %v", len(made.Cases), len(want), err)
	}
	keys := filepath.Join(t.TempDir(), "keys.json")
	if err := os.WriteFile(keys, made.JWKS, 0o600); err != nil {
		t.Fatal(err)
	}
	v := newValidator(t, middleware.Config{Issuers: []middleware.Issuer{{
		URL: issuerURL, JWKSFile: keys, Audiences: []string{audience}, Tenants: []string{"00Dx00000000001"},
		Accept: []middleware.Kind{middleware.KindJWT, middleware.KindAccess, middleware.KindAsset},
	}}})
	for name, reason := range want {
		c, ok := made.Cases[name]
		if !ok {
			t.Fatalf("the script made no case %q", name)
		}
		req := middleware.Request{Method: http.MethodPost, Path: path + "?q=1", Header: http.Header{"Authorization": {c.Authorization}}}
		if c.Proof != "" {
			req.Header.Set("DPoP", c.Proof)
		}
		if d := v.Check(t.Context(), req); d.Reason() != reason || d.Allowed() != (reason == "") {
			t.Errorf("%s: got %#v, want %q", name, d.Err(), string(reason))
		}
		if steps, _ := v.Explain(t.Context(), req); reason == middleware.ErrProofInvalid && steps[len(steps)-1].Check != failedChecks[name] {
			t.Errorf("%s: refused by %+v, want %q", name, steps[len(steps)-1], failedChecks[name])
		}
		if reason == "" && c.Proof != "" && v.Check(t.Context(), req).Reason() != middleware.ErrProofReplayed {
			t.Errorf("%s: its proof was not used up", name)
		}
	}
}

func newValidator(t *testing.T, cfg middleware.Config) *middleware.Validator {
	t.Helper()
	cfg.Logger = slog.New(slog.DiscardHandler)
	v, err := middleware.New(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { v.Close() })
	tool.Eventually(t, "the issuer's keys", func() bool { return v.Ready() == nil })
	return v
}
