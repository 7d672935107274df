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
		if err := tx.RevokeFamily(t.Family); err != nil {
			return err
		}
		return withdrawApprovals(tx, t)
	})
	if err != nil {
		return err
	}
	s.log.Info("revoked a token", "refresh", t.Refresh, "client_id", t.ClientID, "user_id", t.UserID)
	w.WriteHeader(http.StatusOK)
	return nil
}

// withdrawApprovals forgets each approval that could have led to a refresh token,
// wider ones too, or the JWT bearer flow would carry on from it.
func withdrawApprovals(tx *store.Tx, t store.Token) error {
	approvals, err := tx.Approvals(t.UserID, t.ClientID)
	for _, scopes := range approvals {
		if err == nil && coversAll(scopes, t.Scopes) {
			err = tx.WithdrawApproval(t.UserID, t.ClientID, scopes)
		}
	}
	return err
}
