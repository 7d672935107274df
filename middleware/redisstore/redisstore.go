// Package redisstore lets replicas share used proofs and revocations through
// Redis: one server, Sentinel or Cluster.
//
//	store, err := redisstore.Open("redis://127.0.0.1:6379", nil)
//	defer store.Close()
//	v, err := middleware.New(ctx, middleware.Config{Store: store, Issuers: ...})
//
// Redis must persist what it is told and must not evict. What it loses of used
// proofs can be replayed, and what it loses of revocations is unknown to a new replica.
package redisstore

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"net/url"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"example.com/tokengate/middleware"
)

// formatVersion is part of every key.
const formatVersion = "1"

// Store implements [middleware.Store]. It is safe for concurrent use.
type Store struct {
	client redis.UniversalClient
	prefix string
	log    *slog.Logger

	unreachable atomic.Bool
	lost        atomic.Int64
}

// Open checks a URL and returns a store, without connecting. A nil logger
// means slog.Default(). The URL is redis:// or, for TLS, rediss://, with the
// options of go-redis and these:
//
//	master_name=NAME&addr=HOST:PORT   Sentinel; the URL's host is a sentinel
//	cluster=true&addr=HOST:PORT       Cluster; addr may be repeated
//	ca_file, cert_file, key_file      PEM files for rediss://
//	prefix=NAME                       starts each key, in place of tokengate
func Open(redisURL string, logger *slog.Logger) (*Store, error) {
	client, prefix, err := newClient(redisURL)
	if err != nil {
		return nil, err
	}
	return &Store{client: client, prefix: cmp.Or(prefix, "tokengate") + ":" + formatVersion + ":", log: cmp.Or(logger, slog.Default())}, nil
}

// Close closes the connections. Close the validator first.
func (s *Store) Close() error { return s.client.Close() }

// Each device key has one sorted set of its proofs, scored by expiry on Redis's
// own clock. One Redis key makes the script atomic in a cluster too.
var recordProof = redis.NewScript(`
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
if redis.call('ZSCORE', KEYS[1], ARGV[1]) then return 'replayed' end
if redis.call('ZCARD', KEYS[1]) >= tonumber(ARGV[3]) then return 'over' end
redis.call('ZADD', KEYS[1], now + ARGV[2], ARGV[1])
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[2]) then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
return 'recorded'
`)

// RecordProof implements [middleware.Store].
func (s *Store) RecordProof(ctx context.Context, use middleware.ProofUse) error {
	key := s.prefix + "proofs:" + url.QueryEscape(use.Namespace) + ":" + use.Key
	id := sha256.Sum256([]byte(use.ID))
	result, err := recordProof.Run(ctx, s.client, []string{key}, id[:16], max(1, use.Keep.Milliseconds()), use.PerKey).Text()
	switch {
	case err != nil:
		return fmt.Errorf("redis: %w", err)
	case result == "recorded":
		return nil
	case result == "over":
		return middleware.ErrProofRateLimited
	}
	return middleware.ErrProofReplayed
}
