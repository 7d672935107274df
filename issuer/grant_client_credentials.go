package issuer

// clientCredentialsGrant is RFC 6749 §4.4. The token is for the app's run_as user.
func (s *Issuer) clientCredentialsGrant(req *tokenRequest) (*authorization, error) {
	scopes, err := narrow(req.app.Scopes, req.form.Get("scope"))
	if err != nil {
		return nil, err
	}
	u, err := s.userByName(req.ctx, req.app.RunAs)
	if err != nil {
		return nil, err
	}
	return &authorization{app: req.app, user: u, scopes: scopes}, nil
}
