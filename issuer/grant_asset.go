package issuer

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/google/uuid"

	"example.com/tokengate/issuer/internal/store"
)

const (
	tokenTypePrefix = "urn:ietf:params:oauth:token-type:"
	tokenTypeAccess = tokenTypePrefix + "access_token"
	tokenTypeJWT    = tokenTypePrefix + "jwt"
)

// assetGrant exchanges a user's access token, and optionally an actor token
// that describes a device, for an asset token.
func (s *Issuer) assetGrant(req *tokenRequest) (*authorization, error) {
	if err := require(req.form, "subject_token"); err != nil {
		return nil, err
	}
	if req.form.Get("subject_token_type") != tokenTypeAccess {
		return nil, invalidRequest("subject_token_type must be %s", tokenTypeAccess).
			because("a request with an actor_token, or without a client_id, asks for an asset token")
	}
	actorToken, actorType := req.form.Get("actor_token"), req.form.Get("actor_token_type")
	if (actorToken != "" || actorType != "") && actorType != tokenTypeJWT {
		return nil, invalidRequest("actor_token_type must be %s", tokenTypeJWT)
	}
	subject, err := s.liveAccessToken(req.ctx, store.HashOf(req.form.Get("subject_token")))
	switch {
	case errors.Is(err, errBadToken):
		return nil, errExpiredToken.because("subject_token is not a live access token of this org")
	case err != nil:
		return nil, err
	case subject.user == nil:
		return nil, invalidGrant("a guest token cannot register a device")
	case !subject.hasScope(scopeAPI): // registering reads and creates assets, as the REST API does
		return nil, invalidGrant("subject_token has neither the api nor the full scope")
	case subject.Thumbprint != "" && subject.Thumbprint != req.proof.thumbprint:
		return nil, errProof.because("subject_token is bound to a key, so the request needs a proof by that key")
	}
	device := new(actor)
	if actorToken != "" {
		if device, err = readActor(actorToken, s.now()); err != nil {
			return nil, invalidGrant("invalid actor token: %v", err)
		}
	}
	return &authorization{app: subject.app, answer: func() (answer, error) {
		return s.register(req.ctx, subject, device, req.proof)
	}}, nil
}

// register links or creates the asset, signs the token and stores the event, in
// one update.
func (s *Issuer) register(ctx context.Context, subject *bearer, device *actor, proof dpop) (answer, error) {
	key, err := s.keys.signer(ctx)
	if err != nil {
		return nil, err
	}
	lifetime := subject.app.AssetTokens.Lifetime
	now := s.now()
	expires := now.Add(lifetime).Truncate(time.Second)
	claims := s.assetClaims(subject, device, now, expires)
	thumbprint := proof.thumbprint
	if device.key != nil {
		thumbprint = "" // the device's key outranks that of the app that registers it
	} else if thumbprint != "" {
		claims["cnf"] = map[string]any{"jkt": thumbprint}
	}
	var token string
	var asset store.Asset
	err = s.store.Update(ctx, func(tx *store.Tx) (err error) {
		if _, err := tx.Token(subject.Hash); err != nil {
			return orRefusal(err, store.ErrNotFound, errExpiredToken)
		}
		if err := proof.spend(tx); err != nil {
			return err
		}
		if device.deviceID != "" {
			if err := tx.ClaimDevice(device.deviceID, subject.UserID); err != nil {
				return orRefusal(err, store.ErrExists, invalidGrant("the did is registered to another user"))
			}
		}
		if asset, err = s.org.linkAsset(tx, subject.user, device); err != nil {
			return err
		}
		if asset.ID != "" {
			claims["aid"] = asset.ID
		}
		if token, err = key.sign(nil, claims); err != nil {
			return err
		}
		if _, err := tx.AddEvent(newEvent(subject, device, asset, expires), s.org.eventRetention); err != nil {
			return err
		}
		return tx.KeepKey(key.id, expires)
	})
	if refused, ok := errors.AsType[*restError](err); ok {
		return nil, invalidGrant("invalid Asset: %s", refused.Message)
	} else if err != nil {
		return nil, err
	}
	s.newEvents.raise()
	s.log.Info("issued an asset token", "client_id", subject.ClientID, "user_id", subject.UserID, "device_id", device.deviceID, "asset_id", asset.ID)
	return answer{
		"access_token": token, "issued_token_type": tokenTypeJWT,
		"token_type": tokenType(thumbprint), "expires_in": int64(lifetime / time.Second),
	}, nil
}

// linkAsset follows Salesforce's order: Id, SerialNumber, a new asset, or else
// none, for which it returns an empty Asset. Linking changes no field.
func (o *org) linkAsset(tx *store.Tx, u *user, device *actor) (store.Asset, error) {
	wanted := store.Asset{Fields: device.asset}
	if device.assetID != "" {
		asset, err := u.seen(tx.Asset(device.assetID))
		return asset, orRefusal(err, errNotFound, invalidGrant("invalid Asset: the user can see no asset with that Id"))
	}
	if serial := wanted.Text(fieldSerial); serial != "" {
		asset, err := tx.AssetBySerial(serial)
		if !errors.Is(err, store.ErrNotFound) {
			asset, err = u.seen(asset, err)
			return asset, orRefusal(err, errNotFound, invalidGrant("invalid Asset: that SerialNumber belongs to an asset that the user may not see"))
		}
	}
	if wanted.Text(fieldName) == "" || wanted.Text(fieldAccount)+wanted.Text(fieldContact) == "" {
		return store.Asset{}, nil
	}
	return o.saveAsset(tx, u, newAsset(u), device.asset)
}

func (s *Issuer) assetClaims(subject *bearer, device *actor, now, expires time.Time) jwt.MapClaims {
	settings := subject.app.AssetTokens
	claims := jwt.MapClaims{
		"iss": s.org.url,
		"aud": settings.Audiences,
		"sub": subject.UserID,
		"id":  newID(prefixAssetToken),
		"nbf": now.Unix(),
		"exp": expires.Unix(),
	}
	if device.deviceID != "" {
		claims["did"] = device.deviceID
	}
	if device.key != nil {
		claims["cnf"] = map[string]any{"jwk": device.key}
	}
	if len(settings.CustomAttributes) > 0 {
		attributes := map[string]string{}
		for name, value := range settings.CustomAttributes {
			attributes[name], _ = subject.user.attribute(value)
		}
		claims["custom_attributes"] = attributes
	}
	if len(settings.CustomPermissions) > 0 {
		permissions := map[string]bool{}
		for _, name := range settings.CustomPermissions {
			permissions[name] = slices.Contains(subject.user.Permissions, name)
		}
		claims["custom_permissions"] = permissions
	}
	return claims
}

// attribute works out a custom attribute's value. known is false for a
// reference to a field that users do not have.
func (u *user) attribute(value string) (_ string, known bool) {
	field, ok := strings.CutPrefix(value, "$User.")
	if !ok {
		return value, true
	}
	value, known = map[string]string{"Id": u.ID, "Username": u.Username, "Email": u.Email, "Name": u.Name}[field]
	return value, known
}

func newEvent(subject *bearer, device *actor, asset store.Asset, expires time.Time) store.Event {
	e := store.Event{
		EventUUID: uuid.NewString(), ConnectedAppID: subject.app.id, UserID: subject.UserID, Expiration: expires.UTC(),
		Name: device.name, DeviceID: device.deviceID, ActorTokenPayload: device.payload,
		AssetID: asset.ID, AssetName: asset.Text(fieldName), AssetSerialNumber: asset.Text(fieldSerial),
	}
	if device.key != nil {
		key, _ := json.Marshal(device.key) // a map of strings
		e.DeviceKey = string(key)
	}
	return e
}
