package device

import (
	"context"
	"crypto"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"strings"
	"time"
)

// Registration describes a device to the org. Every field is optional.
type Registration struct {
	// DeviceID becomes the token's did. The org does not vouch for it.
	DeviceID string
	// Name labels the token in the org's AssetTokenEvent.
	Name string
	// Key is the device's RSA key, to which the token is bound. Without one,
	// whoever copies the token can use it.
	Key crypto.Signer
	// Asset holds fields of the Asset object. The org links the asset with that
	// Id, else the one with that SerialNumber, else creates one from Name and
	// AccountId or ContactId.
	Asset map[string]any
	// Claims are further claims of the actor token.
	Claims map[string]any
}

// Token is an asset token, with what it says about itself.
type Token struct {
	// Value is the token as it is sent. It is the only part that must be kept.
	Value    string
	DeviceID string
	// AssetID is empty if the org linked no asset.
	AssetID string
	// Expires is when the device must have registered again.
	Expires time.Time
}

// String leaves out the value, so that logging a Token discloses nothing.
func (t Token) String() string {
	return fmt.Sprintf("asset token for device %q, asset %q", t.DeviceID, t.AssetID)
}

// Register exchanges a user's access token for an asset token.
func (o Org) Register(ctx context.Context, accessToken string, r Registration) (_ Token, err error) {
	defer wrap(&err, "registering the device")
	if accessToken == "" {
		return Token{}, errors.New("the access token is empty")
	}
	actor, err := r.actorToken()
	if err != nil {
		return Token{}, err
	}
	a, err := o.post(ctx, url.Values{
		"grant_type":         {"urn:ietf:params:oauth:grant-type:token-exchange"},
		"subject_token_type": {"urn:ietf:params:oauth:token-type:access_token"},
		"subject_token":      {accessToken},
		"actor_token_type":   {"urn:ietf:params:oauth:token-type:jwt"},
		"actor_token":        {actor},
	})
	if err != nil {
		return Token{}, err
	}
	return readToken(a.AccessToken, r.Key != nil)
}

// actorToken has no exp: a device fresh from the box may not know the time,
// and the token is of no use without the access token that goes with it.
func (r Registration) actorToken() (string, error) {
	claims := object{}
	maps.Copy(claims, r.Claims)
	for _, name := range []string{"did", "Name", "Asset", "cnf"} {
		if _, taken := claims[name]; taken {
			return "", fmt.Errorf("the claim %s comes from the registration's own fields, not from Claims", name)
		}
	}
	if r.DeviceID != "" {
		claims["did"] = r.DeviceID
	}
	if r.Name != "" {
		claims["Name"] = r.Name
	}
	if len(r.Asset) > 0 {
		claims["Asset"] = r.Asset
	}
	if r.Key == nil {
		input, err := signingInput(object{"alg": "none"}, claims)
		return input + ".", err
	}
	s, err := newRSASigner(r.Key)
	if err != nil {
		return "", err
	}
	s.jwk["use"], s.jwk["alg"] = "sig", s.alg // as in Salesforce's samples
	claims["cnf"] = object{"jwk": s.jwk}
	return s.sign(object{"typ": "JWT"}, claims)
}

// readToken does not verify: the token came straight from the org, and the
// backend is the one that must be convinced.
func readToken(value string, wantBound bool) (Token, error) {
	var claims struct {
		DeviceID string      `json:"did"`
		AssetID  string      `json:"aid"`
		Expires  json.Number `json:"exp"`
		Key      object      `json:"cnf"`
	}
	_, rest, _ := strings.Cut(value, ".")
	middle, _, _ := strings.Cut(rest, ".")
	payload, err := base64.RawURLEncoding.DecodeString(middle)
	if err != nil || json.Unmarshal(payload, &claims) != nil {
		return Token{}, errors.New("the org's answer is not a JWT: are asset tokens turned on for the app?")
	}
	exp, err := claims.Expires.Float64()
	switch {
	case err != nil:
		return Token{}, errors.New("the org's token has no expiry")
	case wantBound && len(claims.Key) == 0:
		return Token{}, errors.New("the org did not bind the token to the device's key")
	}
	return Token{value, claims.DeviceID, claims.AssetID, time.Unix(int64(exp), 0)}, nil
}
