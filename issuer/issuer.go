// Package issuer is an authorization server that speaks Salesforce's OAuth
// flows, for developing without an org and for running a small fleet.
//
// Start runs an org on a listener of its own; New returns one to mount as an
// http.Handler. For a Go test, package issuertest is shorter.
package issuer

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"example.com/tokengate/issuer/internal/store"
)

const maintenanceInterval = time.Minute

// Issuer serves one org. It is safe for concurrent use.
type Issuer struct {
	org     *org
	store   *store.Store
	keys    *keyring
	now     func() time.Time
	log     *slog.Logger
	handler http.Handler
	hashing hashingQueue
	polls   pollTimes
	// newEvents is raised once an event, or a change to a CometD session, has been stored.
	newEvents    signal
	heldConnects atomic.Int32
	// validators holds the running validator of each enabled token handler.
	validators map[*tokenHandler]TokenValidator
	// server is nil unless Start made the issuer.
	server *http.Server

	// life ends when Close is called. Goroutines end with it and are counted in
	// running, and a handler that waits must give up on it.
	life    context.Context
	end     context.CancelFunc
	running sync.WaitGroup
	close   func() error
}

// New checks cfg, opens the store and makes the first signing key if there is
// none. ctx bounds only that work; the issuer runs until Close.
func New(ctx context.Context, cfg Config) (*Issuer, error) {
	o, err := newOrg(cfg)
	if err != nil {
		return nil, err
	}
	s := &Issuer{org: o, now: cfg.Now, log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)), hashing: newHashingQueue(), polls: newPollTimes()}
	if s.now == nil {
		s.now = time.Now
	}
	s.store, err = store.Open(ctx, store.Options{DatabaseURL: cfg.DatabaseURL, Dir: cfg.DataDir, OrgID: o.id, Now: s.now})
	if err != nil {
		return nil, err
	}
	s.keys = newKeyring(s.store, o, s.now)
	if err := s.keys.maintain(ctx); err != nil {
		return nil, errors.Join(err, s.store.Close())
	}
	s.life, s.end = context.WithCancel(context.WithoutCancel(ctx))
	s.close = sync.OnceValue(s.shutDown)
	s.startTokenHandlers()
	s.handler = s.routes()
	s.running.Go(s.maintainUntilClosed)
	return s, nil
}

// URL returns the org's URL, which is the iss of its tokens.
func (s *Issuer) URL() string { return s.org.url }

// ServeHTTP answers the org's endpoints, below the path of its URL.
func (s *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.handler.ServeHTTP(w, r)
}

// Close lets requests on Start's listener finish, stops background work and
// closes the store. It may be called twice.
func (s *Issuer) Close() error { return s.close() }

func (s *Issuer) shutDown() error {
	s.end()
	s.drain()
	s.running.Wait()
	return s.store.Close()
}

func (s *Issuer) maintainUntilClosed() {
	ticker := time.NewTicker(min(maintenanceInterval, s.org.keys.PublishAhead))
	defer ticker.Stop()
	for {
		select {
		case <-s.life.Done():
			return
		case <-ticker.C:
			if err := s.maintain(s.life); err != nil && s.life.Err() == nil {
				s.log.Error("maintenance failed and will be tried again", "error", err)
			}
		}
	}
}

func (s *Issuer) maintain(ctx context.Context) error {
	return errors.Join(s.keys.maintain(ctx), s.store.Sweep(ctx))
}
