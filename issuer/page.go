package issuer

import (
	"net/http"
	"net/url"
	"strings"

	"example.com/tokengate/issuer/internal/pages"
	"example.com/tokengate/issuer/internal/store"
)

const cookieCSRF = "tokengate_csrf"

var errForgedForm = &oauthError{
	status: http.StatusForbidden, code: "invalid_request",
	description: "this form is out of date, or did not come from this site; go back, reload the page and try again",
}

// page shows h's errors to a person.
func (s *Issuer) page(h handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		err := h(w, r)
		if err == nil {
			return
		}
		refused := s.explain(r, err)
		refused.setRetryAfter(w)
		message := pages.Message{Title: "That did not work", Text: refused.description, Code: refused.code}
		if err := s.render(w, r, refused.status, message); err != nil {
			http.Error(w, refused.Error(), refused.status)
		}
	}
}

func (s *Issuer) render(w http.ResponseWriter, r *http.Request, status int, page pages.Page) error {
	return pages.Render(w, status, pages.Frame{Org: s.org.name, Base: s.org.basePath, CSRF: s.issueCSRFToken(w, r)}, page)
}

// issueCSRFToken returns the value for a form's csrf field.
func (s *Issuer) issueCSRFToken(w http.ResponseWriter, r *http.Request) string {
	seed := cookieValue(r, cookieCSRF)
	if seed == "" {
		seed = newSecret()
		s.setCookie(w, cookieCSRF, seed)
	}
	return csrfToken(seed, r)
}

// csrfToken depends on the session too, so that someone who can plant the CSRF
// cookie still cannot forge a logged-in user's form.
func csrfToken(seed string, r *http.Request) string {
	return string(store.HashOf("csrf\x00" + seed + "\x00" + cookieValue(r, cookieSession)))
}

// readPageForm is readForm for a form that must come from one of our pages.
func (s *Issuer) readPageForm(r *http.Request) (url.Values, error) {
	form, err := readForm(r)
	if err != nil {
		return nil, err
	}
	ours := r.Header.Get("Origin") == s.org.origin || new(http.CrossOriginProtection).Check(r) == nil
	if seed := cookieValue(r, cookieCSRF); !ours || seed == "" || !equalSecrets(form.Get("csrf"), csrfToken(seed, r)) {
		return nil, errForgedForm
	}
	return form, nil
}

// isLocalPath reports whether a browser that is sent to path stays on this site.
func isLocalPath(path string) bool {
	// Browsers read a backslash as a slash, and drop tabs and line ends.
	return strings.HasPrefix(path, "/") && !strings.HasPrefix(path, "//") &&
		!strings.ContainsFunc(path, func(c rune) bool { return c <= ' ' || c > '~' || c == '\\' })
}

// redirectLocal sends the browser to a path below the org's URL, or home if
// path is none. The location is relative to the host, to keep the cookies' host.
func (s *Issuer) redirectLocal(w http.ResponseWriter, path string) {
	if !isLocalPath(path) {
		path = "/"
	}
	w.Header().Set("Location", s.org.basePath+path)
	w.WriteHeader(http.StatusSeeOther)
}

func (s *Issuer) consentPage(a *app, session *session, scopes []string, action string) pages.Consent {
	return pages.Consent{App: a.Name, Username: session.user.Username, Scopes: scopes, Action: action, Login: pathLogin}
}

// sentence turns an error's description into text for a page.
func sentence(description string) string {
	return strings.ToUpper(description[:1]) + description[1:] + "."
}
