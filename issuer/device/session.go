package device

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"sync"
	"time"
)

const (
	// defaultLifetime serves when the endpoint names none.
	defaultLifetime = time.Minute
	maxProofRoutes  = 256
)

// sessions holds the device session, and lets one request at a time renew it.
type sessions struct {
	now      func() time.Time
	exchange func(context.Context) (answer, error)

	mu               sync.Mutex
	token            string
	renewAt, expires time.Time
	renewal          *renewal
	// proofRoutes answered proof_missing to this session.
	proofRoutes map[string]bool
}

// renewal is an exchange under way. Its err is set before done is closed.
type renewal struct {
	done chan struct{}
	err  error
}

// get returns a live session. While the old one lasts, only the request that
// renews it waits, and a failure to renew goes unnoticed.
func (s *sessions) get(ctx context.Context) (string, error) {
	for {
		s.mu.Lock()
		now, r := s.now(), s.renewal
		if s.token != "" && now.Before(s.expires) && (r != nil || now.Before(s.renewAt)) {
			defer s.mu.Unlock()
			return s.token, nil
		}
		if r == nil {
			s.renewal = &renewal{done: make(chan struct{})}
			s.mu.Unlock()
			return s.renew(ctx, now)
		}
		s.mu.Unlock()
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case <-r.done:
			if r.err != nil {
				return "", r.err
			}
		}
	}
}

func (s *sessions) renew(ctx context.Context, asked time.Time) (string, error) {
	a, err := s.exchange(ctx)
	wrap(&err, "starting a device session")

	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.renewal
	s.renewal = nil
	defer close(r.done)
	switch now := s.now(); {
	case err == nil:
		lifetime := cmp.Or(seconds(a.ExpiresIn), defaultLifetime)
		s.token, s.renewAt, s.expires = a.AccessToken, asked.Add(lifetime/5*4), asked.Add(lifetime)
		clear(s.proofRoutes) // the backend's rules may have changed
	case ctx.Err() != nil:
		return "", err // this caller gave up; one that waits takes over
	case s.token != "" && now.Before(s.expires):
		s.renewAt = now.Add(max(s.expires.Sub(now)/2, time.Second))
	default:
		r.err = err
		return "", err
	}
	return s.token, nil
}

// drop forgets a refused session, unless another request has replaced it.
func (s *sessions) drop(token string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.token == token {
		s.token = ""
	}
}

func (s *sessions) needsProof(route string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.proofRoutes[route]
}

func (s *sessions) markNeedsProof(route string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.proofRoutes == nil || len(s.proofRoutes) >= maxProofRoutes {
		s.proofRoutes = map[string]bool{}
	}
	s.proofRoutes[route] = true
}

// exchangeAt returns the call that trades the token and a proof for a session.
func (t *Transport) exchangeAt(endpoint string) func(context.Context) (answer, error) {
	form := url.Values{"grant_type": {grantJWTBearer}, "assertion": {t.token}}
	return func(ctx context.Context) (answer, error) {
		ctx, cancel := context.WithTimeout(ctx, answerTimeout)
		defer cancel()
		var tried mends
		for {
			req, err := formRequest(ctx, endpoint, form)
			var offset time.Duration
			if err == nil && t.prover != nil {
				offset, err = t.prover.attach(req)
			}
			if err != nil {
				return answer{}, err
			}
			resp, err := t.base.RoundTrip(req)
			if err != nil {
				return answer{}, err
			}
			a, err := readAnswer(resp)
			if t.prover == nil {
				return a, err
			}
			gotNonce := t.prover.keepNonce(resp.Header)
			refusal, refused := errors.AsType[*Error](err)
			if !refused || !t.mendProof(cmp.Or(refusal.Reason, reasonOfCode(refusal.Code)), resp.Header, gotNonce, offset, &tried) {
				return a, err
			}
		}
	}
}
