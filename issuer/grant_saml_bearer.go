package issuer

import (
	"example.com/tokengate/issuer/internal/saml"
	"example.com/tokengate/issuer/internal/store"
)

const grantTypeSAMLBearer = "urn:ietf:params:oauth:grant-type:saml2-bearer"

// samlBearerGrant is RFC 7522 §2.1 as Salesforce has it: the app signs the
// assertion, and the scopes come from earlier approvals, as with a JWT.
func (s *Issuer) samlBearerGrant(req *tokenRequest) (*authorization, error) {
	if err := require(req.form, "assertion"); err != nil {
		return nil, err
	}
	doc, err := samlDocument(req.form.Get("assertion"), false)
	if err != nil {
		return nil, samlRefusal(err)
	}
	a := s.org.apps[doc.ClaimedIssuer()]
	switch {
	case a == nil:
		return nil, errClientID.because("the assertion's Issuer is no app's client ID")
	case !a.allows(flowSAMLBearer):
		return nil, flowIsOff(errUnsupportedGrant, flowSAMLBearer)
	}
	assertion, err := s.verifySAML(doc, a.publicKey, a.certificate, saml.Trust{
		Issuer: a.ClientID, Audiences: s.org.assertionAudiences(),
		Recipients: []string{s.org.url + pathToken, productionLogin + pathToken, sandboxLogin + pathToken},
	})
	if err != nil {
		return nil, samlRefusal(err)
	}
	auth := &authorization{app: a, commit: func(tx *store.Tx) error { return spendSAML(tx, assertion, errAssertion) }}
	if auth.user, err = s.userByName(req.ctx, assertion.NameID); err != nil {
		return nil, orRefusal(err, store.ErrNotFound, errNotApproved)
	}
	if auth.scopes, err = s.standingScopes(req.ctx, a, auth.user); err != nil {
		return nil, err
	}
	return auth, nil
}
