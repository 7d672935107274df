package issuer

import (
	"crypto/rand"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"example.com/tokengate/issuer/internal/pages"
	"example.com/tokengate/issuer/internal/store"
)

const (
	kindDeviceCode store.Kind = "device_code"
	kindUserCode   store.Kind = "user_code"

	deviceCodeLifetime = 10 * time.Minute
	pollInterval       = 5 * time.Second
	userCodeLength     = 8
	maxPacedDevices    = 10_000
)

var (
	errPending  = refusal("authorization_pending", "authorization pending")
	errSlowDown = refusal("slow_down", "polling too frequently")
)

// deviceRequest is the stored state of a device flow. Its key is the device
// code's hash, so that the user code's record can name it without the secret.
type deviceRequest struct {
	ClientID string   `json:"client_id"`
	Scopes   []string `json:"scopes"`
	UVID     string   `json:"uvid,omitempty"`
	// UserID is set once that user has approved.
	UserID string `json:"user_id,omitempty"`
	Denied bool   `json:"denied,omitempty"`
}

// deviceCodeGrant is the first step, which Salesforce has at the token endpoint.
func (s *Issuer) deviceCodeGrant(req *tokenRequest) (*authorization, error) {
	scopes, err := narrow(req.app.Scopes, req.form.Get("scope"))
	if err != nil {
		return nil, err
	}
	auth := &authorization{app: req.app}
	auth.answer = func() (answer, error) {
		deviceCode, userCode := newSecret(), ""
		key, expires := string(store.HashOf(deviceCode)), s.now().Add(deviceCodeLifetime)
		err := s.store.Update(req.ctx, func(tx *store.Tx) error {
			if err := s.admitAnonymous(tx, req.http); err != nil {
				return err
			}
			err := store.ErrExists
			for errors.Is(err, store.ErrExists) {
				userCode = rand.Text()[:userCodeLength]
				err = tx.Add(kindUserCode, userCode, key, expires)
			}
			if err != nil {
				return err
			}
			return tx.Add(kindDeviceCode, key, deviceRequest{ClientID: req.app.ClientID, Scopes: scopes, UVID: auth.uvid}, expires)
		})
		return answer{
			"device_code": deviceCode, "user_code": userCode,
			"verification_uri": s.org.url + pathConnect, "interval": int(pollInterval / time.Second),
		}, err
	}
	return auth, nil
}

// deviceGrant answers a device's poll.
func (s *Issuer) deviceGrant(req *tokenRequest) (*authorization, error) {
	if err := require(req.form, "code"); err != nil {
		return nil, err
	}
	gone := func(err error) error {
		err = orRefusal(err, store.ErrNotFound, errExpiredCode)
		return orRefusal(err, store.ErrSpent, errExpiredCode.because("it has been used before"))
	}
	key := string(store.HashOf(req.form.Get("code")))
	var d deviceRequest
	switch err := s.store.Read(req.ctx).Get(kindDeviceCode, key, &d); {
	case err != nil:
		return nil, gone(err)
	case d.ClientID != req.app.ClientID:
		return nil, errExpiredCode.because("the code was issued to another app")
	case d.Denied:
		return nil, errDenied
	case d.UserID == "":
		return nil, s.polls.pace(key, s.now())
	}
	u, err := s.userByID(req.ctx, d.UserID)
	if err != nil {
		return nil, gone(err)
	}
	return &authorization{
		app: req.app, user: u, scopes: d.Scopes, uvid: d.UVID, refreshable: true,
		commit: func(tx *store.Tx) error { return gone(tx.Spend(kindDeviceCode, key)) },
	}, nil
}

// pollTimes holds when each device code may next be polled. It is in memory,
// because anyone can poll, and a write to the store holds up the whole org.
type pollTimes struct{ next *lru.Cache[string, time.Time] }

func newPollTimes() pollTimes {
	next, _ := lru.New[string, time.Time](maxPacedDevices) // fails only for a size below 1
	return pollTimes{next}
}

// pace returns the answer to a poll of a code that nobody has decided on.
func (p pollTimes) pace(key string, now time.Time) error {
	if next, _ := p.next.Get(key); now.Before(next) {
		return errSlowDown
	}
	p.next.Add(key, now.Add(pollInterval-time.Second)) // a second's slack for the network
	return errPending
}

func connectPath(userCode string) string {
	return pathConnect + "?" + url.Values{"user_code": {userCode}}.Encode()
}

// serveConnectPage asks for the user code. One in the URL is only filled in, so
// that a link alone never gets as far as the Allow button.
func (s *Issuer) serveConnectPage(w http.ResponseWriter, r *http.Request) error {
	userCode := r.URL.Query().Get("user_code")
	if session, err := s.requireSession(w, r, connectPath(userCode)); session == nil {
		return err
	}
	return s.render(w, r, http.StatusOK, pages.Connect{Action: pathConnect, UserCode: userCode})
}

// serveConnect takes the user code, and then the decision. It asks even for a
// preauthorized app, because the code may have come from a stranger's device.
func (s *Issuer) serveConnect(w http.ResponseWriter, r *http.Request) error {
	form, err := s.readPageForm(r)
	if err != nil {
		return err
	}
	// People add dashes, and take O for 0 and I for 1. Codes have no 0, 1 or 8.
	userCode := strings.NewReplacer("-", "", " ", "", "0", "O", "1", "I", "8", "B").Replace(strings.ToUpper(form.Get("user_code")))
	session, err := s.requireSession(w, r, connectPath(userCode))
	if session == nil {
		return err
	}
	var a *app
	var d deviceRequest
	decision := form.Get("decision")
	err = s.store.Update(r.Context(), func(tx *store.Tx) error {
		if err := limitWrongUserCodes.check(tx.Reader, session.user.ID, s.now()); err != nil {
			return err
		}
		var key string
		err := tx.Get(kindUserCode, userCode, &key)
		if err == nil {
			err = tx.Get(kindDeviceCode, key, &d)
		}
		if errors.Is(err, store.ErrNotFound) {
			return limitWrongUserCodes.count(tx, session.user.ID, s.now())
		}
		if a = s.org.apps[d.ClientID]; err != nil || decision == "" {
			return err
		}
		if d.Denied = decision != "allow"; !d.Denied {
			d.UserID = session.user.ID
			err = tx.Approve(d.UserID, d.ClientID, d.Scopes)
		}
		return errors.Join(err, tx.Replace(kindDeviceCode, key, d), tx.Delete(kindUserCode, userCode))
	})
	switch {
	case err != nil:
		return err
	case a == nil:
		return s.render(w, r, http.StatusBadRequest, pages.Connect{
			Action: pathConnect, UserCode: form.Get("user_code"), Problem: "That code is wrong or has expired. Check the one on your device.",
		})
	case decision == "":
		page := s.consentPage(a, session, d.Scopes, pathConnect)
		page.UserCode, page.Switch = userCode, connectPath(userCode)
		return s.render(w, r, http.StatusOK, page)
	case d.Denied:
		return s.render(w, r, http.StatusOK, pages.Message{Title: "Device not connected", Text: a.Name + " was given no access."})
	}
	return s.render(w, r, http.StatusOK, pages.Message{Title: "Device connected", Text: "You can close this window and go back to your device."})
}
