package issuer

import (
	"errors"
	"fmt"
	"net/http"
)

const apiVersion = "66.0"

// restError is a refusal in the form of Salesforce's REST API.
type restError struct {
	status  int
	Message string   `json:"message"`
	Code    string   `json:"errorCode"`
	Fields  []string `json:"fields,omitempty"`
}

var (
	errNotFound       = &restError{status: http.StatusNotFound, Code: "NOT_FOUND", Message: "The requested resource does not exist"}
	errInvalidSession = &restError{status: http.StatusUnauthorized, Code: "INVALID_SESSION_ID", Message: "Session expired or invalid"}
	errNoAPIScope     = &restError{status: http.StatusForbidden, Code: "INSUFFICIENT_ACCESS", Message: "The token has neither the api nor the full scope"}
	errRESTDown       = &restError{status: http.StatusServiceUnavailable, Code: "SERVER_UNAVAILABLE", Message: "The request could not be completed; try again"}
)

// badField refuses a request's content. field may be empty.
func badField(code, field, format string, args ...any) *restError {
	e := &restError{status: http.StatusBadRequest, Code: code, Message: fmt.Sprintf(format, args...)}
	if field != "" {
		e.Fields = []string{field}
	}
	return e
}

func (e *restError) Error() string { return e.Code + ": " + e.Message }

func (e *restError) write(w http.ResponseWriter) { writeJSON(w, e.status, []*restError{e}) }

// rest admits a named user's access token with the api scope, and reports errors
// in the REST API's form.
func (s *Issuer) rest(serve func(http.ResponseWriter, *http.Request, *bearer) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		b, err := s.authenticate(r, headerToken(r))
		if err == nil && !b.hasScope(scopeAPI) {
			err = errNoAPIScope
		}
		if err == nil {
			err = serve(w, r, b)
		}
		if errors.Is(err, errBadToken) {
			s.challenge(w, r, err)
			errInvalidSession.write(w)
		} else if refused, ok := errors.AsType[*restError](err); ok {
			refused.write(w)
		} else if err != nil {
			s.explain(r, err).setRetryAfter(w)
			errRESTDown.write(w)
		}
	}
}

// serveVersions names one version, though every version is answered alike.
func (s *Issuer) serveVersions(w http.ResponseWriter, _ *http.Request) {
	writeJSON(w, http.StatusOK, []map[string]string{{"label": "Spring '26", "url": s.org.basePath + "/services/data/v" + apiVersion, "version": apiVersion}})
}
