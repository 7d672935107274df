package redisstore

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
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
// ID and issuer query-escaped and before in Unix milliseconds or empty. Two more
// fields hold random text: one is set when the list is made, one on each change.
const (
	epochField   = "!epoch"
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
	var values []any
	for _, r := range entries {
		if !slices.Contains(revocation.Kinds, r.Kind) || r.ID == "" {
			return fmt.Errorf("a revocation needs an ID, and a kind among %v", revocation.Kinds)
		}
		values = append(values, encode(r), "")
	}
	if size, err := s.client.HLen(ctx, s.listKey()).Result(); err != nil {
		return err
	} else if int(size)+len(entries) > maxRevocations {
		return fmt.Errorf("the list would have more than %d entries", maxRevocations)
	}
	return s.change(ctx, nil, values)
}

// Undo removes entries, each as Revocations returned it.
func (s *Store) Undo(ctx context.Context, entries ...middleware.Revocation) error {
	var fields []string
	for _, r := range entries {
		fields = append(fields, encode(r))
	}
	return s.change(ctx, fields, nil)
}

func (s *Store) change(ctx context.Context, remove []string, set []any) error {
	_, err := s.client.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		if len(remove) > 0 {
			tx.HDel(ctx, s.listKey(), remove...)
		}
		tx.HSetNX(ctx, s.listKey(), epochField, rand.Text())
		tx.HSet(ctx, s.listKey(), append(set, versionField, rand.Text())...)
		return nil
	})
	return err
}

// Revocations returns the list, in no order.
func (s *Store) Revocations(ctx context.Context) ([]middleware.Revocation, error) {
	l, err := s.read(ctx, nil)
	if err != nil {
		return nil, err
	}
	return slices.Collect(maps.Values(l.entries)), nil
}

type marks struct{ epoch, version string }

type list struct {
	marks
	entries map[string]middleware.Revocation
}

func (s *Store) readMarks(ctx context.Context) (m marks, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	values, err := s.client.HMGet(ctx, s.listKey(), epochField, versionField).Result()
	if err == nil && len(values) == 2 {
		m.epoch, _ = values[0].(string)
		m.version, _ = values[1].(string)
	}
	return m, err
}

// read returns known itself if the list has not changed. The marks are read
// first, so a change during the scan is read again next time.
func (s *Store) read(ctx context.Context, known *list) (*list, error) {
	before, err := s.readMarks(ctx)
	if err != nil || known != nil && known.marks == before {
		return known, err
	}
	l := &list{before, map[string]middleware.Revocation{}}
	scan := s.client.HScan(ctx, s.listKey(), 0, "[^!]*", 5000).Iterator()
	for scan.Next(ctx) {
		if field := scan.Val(); field != "" { // fields alternate with their empty values
			if l.entries[field], err = decode(field); err != nil {
				return known, err
			}
		}
		if len(l.entries) > 2*maxRevocations {
			return known, errors.New("the list is far over its limit")
		}
	}
	after, err := s.readMarks(ctx)
	if err = errors.Join(scan.Err(), err); err == nil && before.epoch != "" && after.epoch != before.epoch {
		err = errors.New("the list was lost while it was being read")
	}
	if err != nil {
		return known, err
	}
	return l, nil
}

// WatchRevocations implements [middleware.Store]. If Redis loses the list, the
// entries that it had stay in force until they are added again or ctx ends.
func (s *Store) WatchRevocations(ctx context.Context, update func([]middleware.Revocation)) {
	var known *list
	lost := map[string]middleware.Revocation{}
	for failing := false; ; {
		next, err := s.read(ctx, known)
		switch {
		case ctx.Err() != nil:
			return
		case err != nil && !failing:
			s.log.Error("the revocation list cannot be read from Redis; the last one stays", "error", err)
		case err == nil && failing:
			s.log.Info("the revocation list can be read again")
		}
		failing = err != nil
		s.unreachable.Store(failing)

		if next != known {
			if known != nil && known.epoch != "" && known.epoch != next.epoch {
				maps.Copy(lost, known.entries)
				s.log.Error("Redis has lost the revocation list; its entries stay in force in this process only", "entries", len(lost))
			}
			known = next
			maps.DeleteFunc(lost, func(field string, _ middleware.Revocation) bool { return known.entries[field].ID != "" })
			s.lost.Store(int64(len(lost)))
			update(slices.AppendSeq(slices.Collect(maps.Values(known.entries)), maps.Values(lost)))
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
