package issuer

import (
	"crypto/rsa"
	"maps"
	"math/big"
	"net/http"
	"slices"
	"strings"

	"example.com/tokengate/internal/jose"
)

func (s *Issuer) serveDiscovery(w http.ResponseWriter, _ *http.Request) error {
	scopes := append([]string{scopeOpenID}, identityScopes...)
	for _, a := range s.org.apps {
		scopes = appendNew(scopes, a.Scopes...)
	}
	slices.Sort(scopes)
	writeJSON(w, http.StatusOK, map[string]any{
		"issuer":                 s.org.url,
		"authorization_endpoint": s.org.url + pathAuthorize,
		"token_endpoint":         s.org.url + pathToken,
		"revocation_endpoint":    s.org.url + pathRevoke,
		"userinfo_endpoint":      s.org.url + pathUserinfo,
		"introspection_endpoint": s.org.url + pathIntrospect,
		"jwks_uri":               s.org.url + pathKeys,

		"scopes_supported":                      scopes,
		"response_types_supported":              slices.Sorted(maps.Keys(responseTypes)),
		"grant_types_supported":                 slices.Concat(slices.Sorted(maps.Keys(grants)), slices.Sorted(maps.Keys(hybridGrants))),
		"subject_types_supported":               []string{"public"},
		"id_token_signing_alg_values_supported": []string{"RS256"},
		"token_endpoint_auth_methods_supported": []string{"client_secret_post", "client_secret_basic", "none"},
		"code_challenge_methods_supported":      []string{"S256"},
		"dpop_signing_alg_values_supported":     strings.Fields(jose.Algorithms),
		"claims_supported":                      []string{"sub", "user_id", "organization_id", "preferred_username", "name", "email"},
	})
	return nil
}

func (s *Issuer) serveKeys(w http.ResponseWriter, r *http.Request) error {
	signers, err := s.keys.published(r.Context())
	if err != nil {
		return err
	}
	keys := make([]map[string]any, len(signers))
	for i, signer := range signers {
		keys[i] = rsaJWK(&signer.key.PublicKey)
		maps.Copy(keys[i], map[string]any{"kid": signer.id, "alg": "RS256", "use": "sig"})
	}
	writeJSON(w, http.StatusOK, map[string]any{"keys": keys})
	return nil
}

func rsaJWK(key *rsa.PublicKey) map[string]any {
	return map[string]any{"kty": "RSA", "n": jose.Encode(key.N.Bytes()), "e": jose.Encode(big.NewInt(int64(key.E)).Bytes())}
}
