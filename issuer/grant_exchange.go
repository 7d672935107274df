package issuer

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"example.com/tokengate/issuer/internal/store"
)

const (
	maxSubjectToken = 10000
	handlerTimeout  = 15 * time.Second
)

var errSubjectToken = invalidGrant("invalid subject token")

// exchangeGrant trades another identity provider's token for ours (RFC 8693).
func (s *Issuer) exchangeGrant(req *tokenRequest) (*authorization, error) {
	if err := require(req.form, "subject_token", "subject_token_type"); err != nil {
		return nil, err
	}
	token := req.form.Get("subject_token")
	if utf8.RuneCountInString(token) > maxSubjectToken {
		return nil, invalidRequest("subject_token is longer than %d characters", maxSubjectToken)
	}
	tokenType, ok := strings.CutPrefix(req.form.Get("subject_token_type"), tokenTypePrefix)
	if !ok || !slices.Contains(subjectTokenTypes, tokenType) {
		return nil, invalidRequest("subject_token_type must be %s followed by one of %s", tokenTypePrefix, strings.Join(subjectTokenTypes, ", "))
	}
	scopes, err := narrow(req.app.Scopes, req.form.Get("scope"))
	if err != nil {
		return nil, err
	}
	h, err := s.org.selectHandler(req.app, req.form.Get("token_handler"), tokenType)
	if err != nil {
		return nil, err
	}
	subject, err := s.validateSubject(req.ctx, h, tokenType, token)
	if err != nil {
		return nil, err
	}
	u, insert, err := s.mapSubject(req.ctx, h, subject)
	if err != nil {
		return nil, err
	}
	return &authorization{app: req.app, user: u, scopes: scopes, refreshable: true, commit: func(tx *store.Tx) (err error) {
		if subject.assertion != nil {
			err = spendSAML(tx, subject.assertion, errSubjectToken)
		}
		if err == nil && insert != nil {
			err = insert(tx)
		}
		return err
	}}, nil
}

func (o *org) selectHandler(a *app, name, tokenType string) (*tokenHandler, error) {
	i := slices.IndexFunc(o.handlers, func(h *tokenHandler) bool {
		return h.serves(a.ClientID) && (h.Name == name || name == "" && h.Default)
	})
	switch {
	case i < 0 && name == "":
		return nil, invalidRequest("token_handler is required, because the app has no default handler")
	case i < 0:
		return nil, invalidRequest("token_handler is not one of the app's handlers")
	case !o.handlers[i].enabled():
		return nil, invalidRequest("the token handler %s is not enabled", o.handlers[i].Name)
	case !slices.Contains(o.handlers[i].TokenTypes, tokenType):
		return nil, invalidRequest("the token handler %s does not take that subject_token_type", o.handlers[i].Name)
	}
	return o.handlers[i], nil
}

func (s *Issuer) validateSubject(ctx context.Context, h *tokenHandler, tokenType, token string) (Subject, error) {
	ctx, cancel := context.WithTimeout(ctx, handlerTimeout)
	defer cancel()
	subject, err := s.validators[h].ValidateToken(ctx, tokenType, token)
	_, explained := errors.AsType[*oauthError](err)
	switch {
	case explained:
		return subject, err
	case errors.Is(err, ErrProviderUnavailable) || errors.Is(err, context.DeadlineExceeded):
		s.log.Warn("a token handler could not check a token", "handler", h.Name, "error", err)
		return subject, errUnavailable.because("the identity provider did not answer")
	case err != nil:
		s.log.Info("a token handler refused a token", "handler", h.Name, "error", err)
		return subject, errSubjectToken.because("the token handler refused it")
	case subject.Username == "":
		return subject, errSubjectToken.because("it names no user")
	case slices.ContainsFunc([]string{subject.ID, subject.Username, subject.Email, subject.Name}, func(text string) bool { return !isLine(text) }):
		return subject, errSubjectToken.because("the user's details must each be one line of at most %d characters", maxLine)
	}
	return subject, nil
}

// mapSubject finds the subject's user. If that one is yet to be made, insert does so.
func (s *Issuer) mapSubject(ctx context.Context, h *tokenHandler, subject Subject) (_ *user, insert func(*store.Tx) error, _ error) {
	username := lowerASCII(subject.Username)
	if u := s.org.usersByName[username]; u != nil {
		return u, nil, nil
	}
	subject.ID = cmp.Or(subject.ID, username)
	u, err := s.org.createdUser(s.store.Read(ctx).UserBySubject(h.Name, subject.ID))
	if !errors.Is(err, store.ErrNotFound) {
		return u, nil, err
	}
	if !h.CreateUsers {
		return nil, nil, invalidGrant("no user matches the subject token").because("the token handler may not create users")
	}
	// The ID follows from the subject, so that requests that race agree on it.
	created := store.User{
		ID: derivedID(prefixUser, h.Name+"\x00"+subject.ID), Handler: h.Name, Subject: subject.ID,
		Username: username, Email: cmp.Or(subject.Email, subject.Username), Name: cmp.Or(subject.Name, subject.Username),
	}
	u, err = s.org.createdUser(created, nil)
	return u, func(tx *store.Tx) error {
		err := tx.AddUser(created)
		if errors.Is(err, store.ErrExists) {
			_, err = tx.UserBySubject(h.Name, subject.ID)
		}
		return orRefusal(err, store.ErrNotFound, invalidGrant("the username belongs to another user"))
	}, err
}
