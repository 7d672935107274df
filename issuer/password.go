package issuer

import (
	"context"
	"errors"
	"net/http"
	"runtime"

	"example.com/tokengate/issuer/internal/password"
	"example.com/tokengate/issuer/internal/store"
)

// HashPassword returns an Argon2id hash for a User's PasswordHash.
func HashPassword(text string) string {
	return password.New(text, password.DefaultCost).String()
}

// hashingQueue keeps password checks, each of which takes a processor and many
// megabytes, from starving the rest of the issuer.
type hashingQueue struct{ admitted, running chan struct{} }

func newHashingQueue() hashingQueue {
	const waiting = 256
	slots := min(max(runtime.GOMAXPROCS(0)/2, 1), 4)
	return hashingQueue{make(chan struct{}, slots+waiting), make(chan struct{}, slots)}
}

func (q hashingQueue) run(ctx context.Context, work func() error) error {
	select {
	case q.admitted <- struct{}{}:
		defer func() { <-q.admitted }()
	default:
		return errUnavailable.because("too many logins are waiting")
	}
	select {
	case q.running <- struct{}{}:
		defer func() { <-q.running }()
		return work()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// checkPassword returns the user, or errAuthentication. An unknown username
// takes as long, and is limited in the same way, as a known one.
func (s *Issuer) checkPassword(r *http.Request, username, text string) (*user, error) {
	name, address := lowerASCII(username), s.clientAddress(r)
	u, hash := s.org.usersByName[name], s.org.decoy
	if u != nil && u.hash != nil {
		hash = u.hash
	}
	// Limits are read and counted inside the queue, so that guesses sent all at
	// once overshoot by no more than its few slots.
	err := s.hashing.run(r.Context(), func() error {
		counts, now := s.store.Read(r.Context()), s.now()
		if err := errors.Join(limitLoginsByName.check(counts, name, now), limitLoginsByAddress.check(counts, address, now)); err != nil {
			return err
		}
		// A password_hash hides the sample password from confineSample.
		if hash.Matches(text) && u != nil && (text != samplePassword || s.org.isLocal(r)) {
			return nil
		}
		// A guess counts even if its sender has hung up.
		err := s.store.Update(context.WithoutCancel(r.Context()), func(tx *store.Tx) error {
			return errors.Join(limitLoginsByName.count(tx, name, now), limitLoginsByAddress.count(tx, address, now))
		})
		if err != nil {
			return err
		}
		return errAuthentication
	})
	if err != nil {
		return nil, err
	}
	return u, nil
}
