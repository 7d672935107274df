package issuer

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"example.com/tokengate/issuer/internal/store"
)

const (
	kindAssertionID store.Kind = "assertion_id"

	productionLogin = "https://login.salesforce.com"
	sandboxLogin    = "https://test.salesforce.com"

	shortAssertion = 5 * time.Minute
	// clockSkew is how far ahead of ours a client's clock may be.
	clockSkew = 30 * time.Second
	// replayMargin keeps an assertion's ID past its expiry, to cover a slow
	// request and another process's slower clock.
	replayMargin = 2 * time.Minute
)

// jwtBearerGrant is RFC 7523 §2.1 as Salesforce has it: the scopes come from
// earlier approvals, and the scope parameter is ignored.
func (s *Issuer) jwtBearerGrant(req *tokenRequest) (*authorization, error) {
	if err := require(req.form, "assertion"); err != nil {
		return nil, err
	}
	assertion, err := parseJWT(req.form.Get("assertion"))
	if err != nil {
		return nil, errAssertion.because("%v", err)
	}
	a := s.org.apps[assertion.text("iss")]
	if a == nil {
		return nil, errClientID.because("the assertion's iss is no app's client ID")
	}
	if err := s.verifyAssertion(a, assertion); err != nil {
		return nil, errAssertion.because("%v", err)
	}
	if !a.allows(flowJWTBearer) {
		return nil, flowIsOff(errUnsupportedGrant, flowJWTBearer)
	}
	if audiences, _ := assertion.claims.GetAudience(); !slices.ContainsFunc(audiences, s.org.isAssertionAudience) {
		return nil, errAudience.because("aud must be %s", s.org.url)
	}
	expires, err := s.checkAssertionTimes(a, assertion)
	if err != nil {
		return nil, err
	}
	username := assertion.text("sub")
	if _, ok := assertion.claims["prn"]; ok {
		username = assertion.text("prn")
	}
	if username == "" {
		return nil, errAssertion.because("prn or sub must be a username")
	}
	auth := &authorization{app: a}
	if auth.user, err = s.userByName(req.ctx, username); errors.Is(err, store.ErrNotFound) {
		return nil, errNotApproved // as Salesforce does, which hides who exists
	} else if err != nil {
		return nil, err
	}
	if auth.scopes, err = s.standingScopes(req.ctx, a, auth.user); err != nil {
		return nil, err
	}
	if id := assertion.claims["jti"]; id != nil && id != "" {
		auth.commit = func(tx *store.Tx) error {
			err := tx.Add(kindAssertionID, a.ClientID+"\n"+fmt.Sprint(id), nil, expires.Add(replayMargin))
			if errors.Is(err, store.ErrExists) {
				return errAssertion.because("its jti has been used before")
			}
			return err
		}
	}
	return auth, nil
}

// verifyAssertion ties each algorithm to its own kind of key, so that a public
// key can never serve as an HMAC secret.
func (s *Issuer) verifyAssertion(a *app, assertion *clientJWT) error {
	switch assertion.header["alg"] {
	case "RS256":
		if a.publicKey == nil {
			return errors.New("the app has no certificate to check RS256 with")
		}
		if c := a.certificate; c != nil && s.now().After(c.NotAfter) {
			return errors.New("the app's certificate has expired")
		}
		return assertion.verify(jwt.SigningMethodRS256, a.publicKey)
	case "HS256":
		if a.ClientSecret == "" {
			return errors.New("the app has no secret to check HS256 with")
		}
		return assertion.verify(jwt.SigningMethodHS256, []byte(a.ClientSecret))
	}
	return errors.New("alg must be RS256 or HS256")
}

// assertionAudiences include Salesforce's login hosts, which clients hard-code.
func (o *org) assertionAudiences() []string {
	return []string{o.url, o.url + pathToken, productionLogin, sandboxLogin}
}

func (o *org) isAssertionAudience(audience string) bool {
	return slices.Contains(o.assertionAudiences(), strings.TrimSuffix(audience, "/"))
}

func (s *Issuer) checkAssertionTimes(a *app, assertion *clientJWT) (expires time.Time, err error) {
	now := s.now()
	expires, expErr := assertion.time("exp")
	notBefore, nbfErr := assertion.time("nbf")
	switch err := errors.Join(expErr, nbfErr); {
	case err != nil:
		return expires, errAssertion.because("%v", err)
	case expires.IsZero():
		return expires, errAssertion.because("exp is required")
	case notBefore.After(now.Add(clockSkew)):
		return expires, errAssertion.because("nbf is in the future")
	}
	// Salesforce's own library adds 300 to a clock in milliseconds, meaning seconds.
	if expires.Year() > 5000 {
		expires = time.UnixMilli(expires.Unix()).Add(shortAssertion / 2)
	}
	if !now.Before(expires) {
		return expires, errExpiredCode.because("the assertion has expired")
	}
	if a.ShortAssertions && expires.After(now.Add(shortAssertion+clockSkew)) {
		return expires, errAssertion.because("exp is more than five minutes ahead")
	}
	return expires, nil
}
