package issuer

import (
	"context"
	"errors"

	"example.com/tokengate/issuer/internal/store"
)

// refreshGrant is RFC 6749 §6.
func (s *Issuer) refreshGrant(req *tokenRequest) (*authorization, error) {
	if err := require(req.form, "refresh_token"); err != nil {
		return nil, err
	}
	// A spent token goes on, so that only its rightful client can trigger the
	// revocation in commit.
	old, err := s.store.Read(req.ctx).Token(store.HashOf(req.form.Get("refresh_token")))
	if err != nil && !errors.Is(err, store.ErrSpent) {
		return nil, orRefusal(err, store.ErrNotFound, errExpiredToken)
	}
	if !old.Refresh || old.ClientID != req.app.ClientID {
		return nil, errExpiredToken
	}
	if old.Thumbprint != "" && old.Thumbprint != req.proof.thumbprint {
		return nil, errProof.because("the refresh token is bound to a key, so the request needs a proof by that key")
	}
	auth := &authorization{app: req.app, uvid: old.UVID, family: old.Family, renews: &old, refreshable: true}
	if auth.user, err = s.userByID(req.ctx, old.UserID); err != nil {
		return nil, orRefusal(err, store.ErrNotFound, errExpiredToken)
	}
	if auth.scopes, err = narrow(old.Scopes, req.form.Get("scope")); err != nil {
		return nil, err
	}
	auth.commit = func(tx *store.Tx) error {
		_, err := tx.Token(old.Hash)
		if err == nil && req.app.RotateRefreshTokens {
			err = tx.SpendToken(old.Hash)
		}
		return orRefusal(orRefusal(err, store.ErrSpent, reuseError{old.Family, errExpiredToken}), store.ErrNotFound, errExpiredToken)
	}
	return auth, nil
}

// reuseError reports the second use of a code or of a rotated refresh token. One
// of its two users is a thief, so neither keeps a token (RFC 9700 §4.14.2).
type reuseError struct {
	family  string
	refused *oauthError
}

func (e reuseError) Error() string { return e.refused.Error() }

// revokeIfReused acts on a reuseError, whose own update has been rolled back.
func (s *Issuer) revokeIfReused(ctx context.Context, err error) error {
	reuse, ok := errors.AsType[reuseError](err)
	if !ok {
		return err
	}
	if err := s.store.Update(context.WithoutCancel(ctx), func(tx *store.Tx) error { return tx.RevokeFamily(reuse.family) }); err != nil {
		return err
	}
	return reuse.refused.because("it has been used before, so the tokens that came of it are revoked")
}
