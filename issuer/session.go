package issuer

import (
	"cmp"
	"errors"
	"net/http"
	"strings"
	"time"

	"example.com/tokengate/issuer/internal/pages"
	"example.com/tokengate/issuer/internal/store"
)

const (
	kindSession store.Kind = "session"

	cookieSession   = "sid"
	sessionLifetime = 2 * time.Hour
)

// session is a browser's login. The exported fields are stored.
type session struct {
	UserID    string    `json:"user_id"`
	LoginTime time.Time `json:"login_time"`

	user *user
}

func cookieValue(r *http.Request, name string) string {
	if cookie, err := r.Cookie(name); err == nil {
		return cookie.Value
	}
	return ""
}

// setCookie sets a cookie until the browser closes, or with an empty value removes it.
func (s *Issuer) setCookie(w http.ResponseWriter, name, value string) {
	cookie := &http.Cookie{
		Name: name, Value: value, Path: cmp.Or(s.org.basePath, "/"),
		HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: strings.HasPrefix(s.org.url, "https:"),
	}
	if value == "" {
		cookie.MaxAge = -1
	}
	http.SetCookie(w, cookie)
}

// session returns the request's live session, or nil if it has none.
func (s *Issuer) session(r *http.Request) (*session, error) {
	found := new(session)
	err := s.store.Read(r.Context()).Get(kindSession, cookieValue(r, cookieSession), found)
	if err == nil {
		found.user, err = s.userByID(r.Context(), found.UserID)
	}
	if err != nil {
		return nil, orRefusal(err, store.ErrNotFound, nil)
	}
	return found, nil
}

// startSession ends any session that the browser had, and always makes a new ID,
// so that one planted beforehand is worth nothing.
func (s *Issuer) startSession(w http.ResponseWriter, r *http.Request, started session, expires time.Time) error {
	id := s.org.newOpaqueToken()
	err := s.store.Update(r.Context(), func(tx *store.Tx) error {
		if err := tx.Delete(kindSession, cookieValue(r, cookieSession)); err != nil {
			return err
		}
		return tx.Add(kindSession, id, started, expires)
	})
	if err == nil {
		s.setCookie(w, cookieSession, id)
	}
	return err
}

// requireSession returns the request's session. Without one it shows the login
// page, which leads on to returnPath, and returns nil.
func (s *Issuer) requireSession(w http.ResponseWriter, r *http.Request, returnPath string) (*session, error) {
	found, err := s.session(r)
	if err == nil && found == nil {
		err = s.showLogin(w, r, http.StatusOK, pages.Login{Return: returnPath})
	}
	return found, err
}

func (s *Issuer) showLogin(w http.ResponseWriter, r *http.Request, status int, page pages.Login) error {
	page.Action = pathLogin
	return s.render(w, r, status, page)
}

func (s *Issuer) serveLoginPage(w http.ResponseWriter, r *http.Request) error {
	return s.showLogin(w, r, http.StatusOK, pages.Login{Return: r.URL.Query().Get("retURL")})
}

func (s *Issuer) serveLogin(w http.ResponseWriter, r *http.Request) error {
	form, err := s.readPageForm(r)
	if err != nil {
		return err
	}
	page := pages.Login{Username: strings.TrimSpace(form.Get("username")), Return: form.Get("retURL")}
	u, err := s.checkPassword(r, page.Username, form.Get("password"))
	if err != nil {
		refused := s.explain(r, err)
		refused.setRetryAfter(w)
		if page.Problem = sentence(refused.description); errors.Is(err, errAuthentication) {
			page.Problem = "That username and password do not match."
		}
		return s.showLogin(w, r, refused.status, page)
	}
	now := s.now()
	if err := s.startSession(w, r, session{UserID: u.ID, LoginTime: now}, now.Add(sessionLifetime)); err != nil {
		return err
	}
	s.log.Info("logged in", "user_id", u.ID)
	s.redirectLocal(w, page.Return)
	return nil
}

func (s *Issuer) serveLogout(w http.ResponseWriter, r *http.Request) error {
	if _, err := s.readPageForm(r); err != nil {
		return err
	}
	err := s.store.Update(r.Context(), func(tx *store.Tx) error { return tx.Delete(kindSession, cookieValue(r, cookieSession)) })
	if err != nil {
		return err
	}
	s.setCookie(w, cookieSession, "")
	s.redirectLocal(w, "/")
	return nil
}

func (s *Issuer) serveHome(w http.ResponseWriter, r *http.Request) error {
	session, err := s.requireSession(w, r, "/")
	if session == nil {
		return err
	}
	return s.render(w, r, http.StatusOK, pages.Home{Name: session.user.Name, Username: session.user.Username, Connect: pathConnect, Logout: pathLogout})
}
