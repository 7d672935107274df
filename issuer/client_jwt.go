package issuer

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const maxClientJWT = 16 << 10

// clientJWT is a JWT that a client made: an assertion or an actor token. Its
// claims say which key to verify it with, so nothing in it is to be trusted yet.
type clientJWT struct {
	header    map[string]any
	claims    jwt.MapClaims
	payload   []byte
	signed    string
	signature []byte
}

// parseJWT allows padding, which hand-written Java and Apex clients leave in.
func parseJWT(text string) (*clientJWT, error) {
	if len(text) > maxClientJWT {
		return nil, fmt.Errorf("it is longer than %d KiB", maxClientJWT>>10)
	}
	parts := strings.Split(strings.TrimSpace(text), ".")
	if len(parts) != 3 {
		return nil, errors.New("it is not a JWT: those have three parts, divided by dots")
	}
	var decoded [3][]byte
	for i, part := range parts {
		var err error
		if decoded[i], err = jwt.NewParser(jwt.WithPaddingAllowed()).DecodeSegment(part); err != nil {
			return nil, errors.New("it is not in base64url")
		}
	}
	t := &clientJWT{payload: decoded[1], signed: parts[0] + "." + parts[1], signature: decoded[2]}
	var err error
	if t.header, err = decodeObject(decoded[0]); err != nil {
		return nil, fmt.Errorf("its header %w", err)
	}
	if t.claims, err = decodeObject(t.payload); err != nil {
		return nil, fmt.Errorf("its payload %w", err)
	}
	if _, ok := t.header["crit"]; ok {
		return nil, errors.New("its header has crit, and no extension is supported")
	}
	return t, nil
}

func (t *clientJWT) verify(method jwt.SigningMethod, key any) error {
	if method.Verify(t.signed, t.signature, key) != nil {
		return errors.New("the signature does not match")
	}
	return nil
}

// text returns a claim if it is a string, and otherwise "".
func (t *clientJWT) text(name string) string {
	text, _ := t.claims[name].(string)
	return text
}

// time reads seconds from a number or a numeric string. It returns the zero
// time only if the claim is absent.
func (t *clientJWT) time(name string) (time.Time, error) {
	value, ok := t.claims[name]
	if !ok {
		return time.Time{}, nil
	}
	text := t.text(name)
	if number, ok := value.(json.Number); ok {
		text = number.String()
	}
	seconds, err := strconv.ParseFloat(text, 64)
	if err != nil || !(seconds >= 0 && seconds < 1e14) {
		return time.Time{}, fmt.Errorf("%s must be a time in seconds since 1970", name)
	}
	return time.Unix(int64(seconds), 0), nil
}
