package issuer

import (
	"errors"
	"net/http"

	"example.com/tokengate/issuer/internal/store"
)

// serveRevoke follows Salesforce rather than RFC 7009: holding the token is
// enough, and an unknown one is an error.
func (s *Issuer) serveRevoke(w http.ResponseWriter, r *http.Request) error {
	params, err := readParameters(r)
	if err != nil {
		return err
	}
	if err := require(params, "token"); err != nil {
		return err
	}
	t, err := s.store.Read(r.Context()).Token(store.HashOf(params.Get("token")))
	if err != nil && !errors.Is(err, store.ErrSpent) {
		return orRefusal(err, store.ErrNotFound, refusal("invalid_token", "invalid token").because("it is not a live access or refresh token"))
	}
	err = s.store.Update(r.Context(), func(tx *store.Tx) error {
		if !t.Refresh {
			return tx.RevokeToken(t.Hash)
		}
		// The approval goes too, or the JWT bearer flow would carry on from it.
		return errors.Join(tx.RevokeFamily(t.Family), tx.WithdrawApproval(t.UserID, t.ClientID, t.Scopes))
	})
	if err != nil {
		return err
	}
	s.log.Info("revoked a token", "refresh", t.Refresh, "client_id", t.ClientID, "user_id", t.UserID)
	w.WriteHeader(http.StatusOK)
	return nil
}
