package issuer

// passwordGrant is RFC 6749 §4.3. As at Salesforce, it gives no refresh token.
func (s *Issuer) passwordGrant(req *tokenRequest) (*authorization, error) {
	if err := require(req.form, "username", "password"); err != nil {
		return nil, err
	}
	scopes, err := narrow(req.app.Scopes, req.form.Get("scope"))
	if err != nil {
		return nil, err
	}
	u, err := s.checkPassword(req.http, req.form.Get("username"), req.form.Get("password"))
	if err != nil {
		return nil, err
	}
	return &authorization{app: req.app, user: u, scopes: scopes}, nil
}
