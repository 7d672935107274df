package middleware

import (
	"io"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// readForm reads a urlencoded body in which no field is repeated. It returns
// what it has read even with an error.
func readForm(req Request, limit int64) (form url.Values, consumed string, _ *Error) {
	invalid := func(description string) *Error { return refuse("request", ErrRequestInvalid).because(description) }
	if !isPlainForm(req.Header) || req.Body == nil {
		return nil, "", invalid("the body must be application/x-www-form-urlencoded, in UTF-8 and not compressed")
	}
	data, err := io.ReadAll(io.LimitReader(req.Body, limit+1))
	consumed = string(data)
	if err != nil || int64(len(data)) > limit {
		return nil, consumed, invalid("the body is too large, or was cut short")
	}
	if form, err = url.ParseQuery(consumed); err != nil {
		return nil, consumed, invalid("the body is not a valid form")
	}
	for _, values := range form {
		if len(values) > 1 {
			return nil, consumed, invalid("a field of the form is repeated")
		}
	}
	return form, consumed, nil
}

// isPlainForm reports whether a backend can read the body only as we do.
func isPlainForm(h http.Header) bool {
	mediaType, params, err := mime.ParseMediaType(h.Get("Content-Type"))
	return err == nil && mediaType == "application/x-www-form-urlencoded" &&
		len(h["Content-Type"]) == 1 && len(h["Content-Encoding"]) == 0 &&
		slices.Contains([]string{"", "utf-8", "us-ascii", "iso-8859-1"}, strings.ToLower(params["charset"]))
}
