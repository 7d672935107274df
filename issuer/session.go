package issuer

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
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
	// Token is set if the session was made from an access token, and ends with it.
	Token store.Hash `json:"token,omitempty"`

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

// session returns the session of a user who logged in with their password, or
// nil. Only such a one may lead to tokens: with a session made from an access
// token, an app could approve itself, and so outgrow that token's scopes and life.
func (s *Issuer) session(r *http.Request) (*session, error) {
	found, err := s.anySession(r)
	if found != nil && found.Token != "" {
		return nil, nil
	}
	return found, err
}

// anySession is session for a page that grants nothing.
func (s *Issuer) anySession(r *http.Request) (*session, error) {
	ctx, id, found := r.Context(), cookieValue(r, cookieSession), new(session)
	err := s.store.Read(ctx).Get(kindSession, id, found)
	isToken := errors.Is(err, store.ErrNotFound)
	switch {
	case isToken: // hybrid apps also set the access token itself as the cookie
		found.Token = store.HashOf(id)
	case err != nil:
		return nil, err
	case found.Token == "":
		if found.user, err = s.userByID(ctx, found.UserID); err != nil {
			return nil, orRefusal(err, store.ErrNotFound, nil)
		}
		return found, nil
	}
	b, err := s.liveAccessToken(ctx, found.Token)
	if err != nil || b.user == nil || !b.hasScope(scopeWeb) || isToken && b.Thumbprint != "" {
		return nil, orRefusal(err, errBadToken, nil)
	}
	found.user = b.user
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
	// The app's name comes from where the login leads, so that it outlasts a wrong password.
	if u, err := url.Parse(page.Return); err == nil && u.Path == pathAuthorize {
		if a := s.org.apps[u.Query().Get("client_id")]; a != nil {
			page.App = a.Name
		}
	}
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
	session, err := s.anySession(r)
	if err != nil {
		return err
	} else if session == nil {
		return s.showLogin(w, r, http.StatusOK, pages.Login{Return: "/"})
	}
	return s.render(w, r, http.StatusOK, pages.Home{
		Name: session.user.Name, Username: session.user.Username, Logout: pathLogout,
		Links: append(s.org.canvasLinks(), pages.Link{Text: "Connect a device", Path: pathConnect}),
	})
}
