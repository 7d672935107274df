package redisstore

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"example.com/tokengate/internal/revocation"
	"example.com/tokengate/middleware"
)

// The list is one hash. Each entry is a field, "kind id issuer before", with the
// ID and issuer query-escaped and before in Unix milliseconds or empty. Its value
// is Redis's time of the last change, in microseconds, and negative for an undo.
// So an entry that vanishes, or goes back to an earlier undo, was lost by Redis.
// One more field holds random text that changes with the list.
const (
	versionField = "!version"

	maxRevocations = 1_000_000
	// Polling needs no catching up after a disconnect, and works on every kind of Redis.
	pollEvery   = 250 * time.Millisecond
	callTimeout = time.Second
)

func (s *Store) listKey() string { return s.prefix + "revocations" }

func encode(r middleware.Revocation) string {
	var before string
	if !r.Before.IsZero() {
		before = strconv.FormatInt(r.Before.UnixMilli(), 10)
	}
	return r.Kind + " " + url.QueryEscape(r.ID) + " " + url.QueryEscape(r.Issuer) + " " + before
}

func decode(field string) (r middleware.Revocation, err error) {
	parts := strings.Split(field, " ")
	if len(parts) != 4 || !slices.Contains(revocation.Kinds, parts[0]) {
		return r, fmt.Errorf("the list holds an entry that this release cannot read: %.80q", field)
	}
	var idErr, issuerErr error
	r.Kind = parts[0]
	r.ID, idErr = url.QueryUnescape(parts[1])
	r.Issuer, issuerErr = url.QueryUnescape(parts[2])
	if parts[3] != "" {
		var millis int64
		millis, err = strconv.ParseInt(parts[3], 10, 64)
		r.Before = time.UnixMilli(millis).UTC()
	}
	return r, errors.Join(idErr, issuerErr, err)
}

// Revoke adds entries to the list: all of them, or none.
func (s *Store) Revoke(ctx context.Context, entries ...middleware.Revocation) error {
	for _, r := range entries {
		if !slices.Contains(revocation.Kinds, r.Kind) || r.ID == "" {
			return fmt.Errorf("a revocation needs an ID, and a kind among %v", revocation.Kinds)
		}
	}
	if size, err := s.client.HLen(ctx, s.listKey()).Result(); err != nil {
		return err
	} else if int(size)+len(entries) > maxRevocations {
		return fmt.Errorf("the list would have more than %d entries", maxRevocations)
	}
	return s.set(ctx, entries, 1)
}

// Undo lifts entries, each as Revocations returned it.
func (s *Store) Undo(ctx context.Context, entries ...middleware.Revocation) error {
	return s.set(ctx, entries, -1)
}

func (s *Store) set(ctx context.Context, entries []middleware.Revocation, sign int64) error {
	now, err := s.client.Time(ctx).Result()
	if err != nil {
		return err
	}
	values, state := []string{versionField, rand.Text()}, strconv.FormatInt(sign*now.UnixMicro(), 10)
	for _, r := range entries {
		values = append(values, encode(r), state)
	}
	return s.client.HSet(ctx, s.listKey(), values).Err()
}

// Revocations returns the entries that are in force, in no order.
func (s *Store) Revocations(ctx context.Context) ([]middleware.Revocation, error) {
	l, err := s.read(ctx)
	return l.revocations(), err
}

// list has the time of each field's last change, negative for an undo.
type list map[string]int64

func (l list) revocations() (all []middleware.Revocation) {
	for field, changed := range l {
		if changed >= 0 {
			r, _ := decode(field) // read has left out those that fail
			all = append(all, r)
		}
	}
	return all
}

func (s *Store) read(ctx context.Context) (list, error) {
	l := list{}
	var unreadable error
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		page, next, err := s.client.HScan(ctx, s.listKey(), cursor, "[^!]*", 5000).Result()
		if err != nil {
			return nil, err
		}
		for i := 0; i+1 < len(page); i += 2 {
			if _, err := decode(page[i]); err != nil {
				unreadable = err // it must not hold up the others
			} else {
				l[page[i]], _ = strconv.ParseInt(page[i+1], 10, 64) // any other value is in force
			}
		}
		if cursor = next; len(l) > 2*maxRevocations {
			return nil, errors.New("the list is far over its limit")
		}
	}
	if unreadable != nil {
		s.log.Error("a revocation is not enforced", "error", unreadable)
	}
	return l, nil
}

func (s *Store) version(ctx context.Context) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	version, err := s.client.HGet(ctx, s.listKey(), versionField).Result()
	if errors.Is(err, redis.Nil) {
		return "", nil
	}
	return version, err
}

// WatchRevocations implements [middleware.Store]. An entry that Redis loses
// stays in force until it is added again and undone, or ctx ends.
func (s *Store) WatchRevocations(ctx context.Context, update func([]middleware.Revocation)) {
	var known string
	var held list
	poll := func() error {
		// The version is read first, so a change during the scan is read again next time.
		version, err := s.version(ctx)
		if err != nil || held != nil && version == known {
			return err
		}
		l, err := s.read(ctx)
		if err != nil {
			return err
		}
		var lost int64
		for field, since := range held {
			if changed, found := l[field]; since >= 0 && (!found || changed < 0 && -changed < since) {
				l[field] = since
				lost++
			}
		}
		if lost > s.lost.Swap(lost) {
			s.log.Error("Redis has lost revocations; they stay in force in this process only", "entries", lost)
		}
		known, held = version, l
		update(held.revocations())
		return nil
	}
	for {
		err := poll()
		switch was := s.unreachable.Swap(err != nil); {
		case ctx.Err() != nil:
		case err != nil && !was:
			s.log.Error("the revocation list cannot be read from Redis; the last one stays", "error", err)
		case err == nil && was:
			s.log.Info("the revocation list can be read again")
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pollEvery):
		}
	}
}

// Health reports whether WatchRevocations last reached Redis, and how many
// entries it holds that Redis has lost.
func (s *Store) Health() (reachable bool, lost int) { return !s.unreachable.Load(), int(s.lost.Load()) }
