package issuer

import (
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"strings"

	"example.com/tokengate/issuer/internal/saml"
	"example.com/tokengate/issuer/internal/store"
)

const kindSAMLID store.Kind = "saml_id"

// samlDocument decodes either base64 alphabet, padded or not, wrapped in lines or not.
func samlDocument(encoded string, wantResponse bool) (*saml.Document, error) {
	text, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(encoded, "=\r\n")))
	if err != nil {
		return nil, errors.New("it is not in base64")
	}
	doc, err := saml.Parse(text)
	switch {
	case err != nil:
		return nil, err
	case wantResponse && !doc.IsResponse():
		return nil, errors.New("it must be a Response, not a bare Assertion")
	case !wantResponse && doc.IsResponse():
		return nil, errors.New("it must be a bare Assertion, not a Response")
	}
	return doc, nil
}

// verifySAML checks doc with a configured key. cert is nil if it came without one.
func (s *Issuer) verifySAML(doc *saml.Document, key *rsa.PublicKey, cert *x509.Certificate, trust saml.Trust) (*saml.Assertion, error) {
	now := s.now()
	trust.Key, trust.Skew = key, clockSkew
	assertion, err := doc.Verify(trust, now)
	if err == nil && cert != nil && now.After(cert.NotAfter) {
		return nil, errors.New("the signer's certificate has expired")
	}
	return assertion, err
}

// spendSAML lets an assertion work once, across all the flows that take one.
func spendSAML(tx *store.Tx, a *saml.Assertion, refused *oauthError) error {
	err := tx.Add(kindSAMLID, a.Issuer+"\n"+a.ID, nil, a.Expires.Add(replayMargin))
	return orRefusal(err, store.ErrExists, refused.because("it has been used before"))
}

// samlRefusal gives a grant's refusal Salesforce's error string.
func samlRefusal(err error) error {
	switch {
	case errors.Is(err, saml.ErrExpired):
		return errExpiredCode.because("%v", err)
	case errors.Is(err, saml.ErrAudience):
		return errAudience.because("%v", err)
	}
	return errAssertion.because("%v", err)
}
