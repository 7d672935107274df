package issuer

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"example.com/tokengate/issuer/internal/store"
)

// Where a subscription starts, if not after a replay ID. The values are Salesforce's.
const (
	// ReplayNew delivers only the events that follow the subscription.
	ReplayNew int64 = -1
	// ReplayAll delivers every retained event first.
	ReplayAll int64 = -2
)

const (
	eventBatch = 100
	// eventPoll is how soon a waiting subscriber sees another process's event.
	eventPoll = 500 * time.Millisecond
)

var (
	// ErrClosed ends a subscription whose issuer was closed.
	ErrClosed = errors.New("the issuer is closed")
	// ErrReplayID means that a replay ID was never given out, or that events
	// after it are no longer retained. Subscribe again with ReplayAll or ReplayNew.
	ErrReplayID = errors.New("invalid replay ID")
)

// AssetTokenEvent records the issue of one asset token. The JSON names are
// Salesforce's.
type AssetTokenEvent struct {
	// ReplayID grows by one with each event. Keep the last one that was dealt
	// with, to resume from it.
	ReplayID    int64     `json:"ReplayId"`
	CreatedDate time.Time `json:"CreatedDate"`

	EventUUID      string `json:"EventUuid"`
	ConnectedAppID string `json:"ConnectedAppId"`
	UserID         string `json:"UserId"`
	// Name and Expiration are the token's.
	Name       string    `json:"Name,omitempty"`
	Expiration time.Time `json:"Expiration"`
	DeviceID   string    `json:"DeviceId,omitempty"`
	// DeviceKey is a JWK, and ActorTokenPayload the actor token's claims, as JSON text.
	DeviceKey         string `json:"DeviceKey,omitempty"`
	ActorTokenPayload string `json:"ActorTokenPayload,omitempty"`
	// The asset's fields are empty if the token is linked to none.
	AssetID           string `json:"AssetId,omitempty"`
	AssetName         string `json:"AssetName,omitempty"`
	AssetSerialNumber string `json:"AssetSerialNumber,omitempty"`
}

// Subscription is a position in the org's events. It reads them from the store
// when asked, so a slow subscriber holds up nobody, and there is nothing to
// close. It is for one goroutine at a time.
type Subscription struct {
	issuer *Issuer
	after  int64
	batch  []store.Event
}

// Subscribe returns the events that follow a replay ID, ReplayNew or ReplayAll.
// They include those of other processes that share the store.
func (s *Issuer) Subscribe(ctx context.Context, replayFrom int64) (*Subscription, error) {
	after, err := s.replayPosition(ctx, replayFrom)
	if err != nil {
		return nil, s.orClosed(err)
	}
	return &Subscription{issuer: s, after: after}, nil
}

// Next waits for the next event. ErrClosed ends the subscription, and so does
// ErrReplayID, which means that events expired before they were read. After any
// other error, ctx's for example, Next may be called again and misses nothing.
func (sub *Subscription) Next(ctx context.Context) (AssetTokenEvent, error) {
	for len(sub.batch) == 0 {
		stored := sub.issuer.newEvents.next()
		var err error
		if sub.batch, err = sub.issuer.eventsAfter(ctx, sub.after); err == nil && len(sub.batch) == 0 {
			err = sub.issuer.awaitEvents(ctx, stored)
		}
		if err != nil {
			return AssetTokenEvent{}, sub.issuer.orClosed(err)
		}
	}
	e := sub.batch[0]
	sub.batch, sub.after = sub.batch[1:], e.ReplayID
	return AssetTokenEvent(e), nil
}

func (s *Issuer) orClosed(err error) error {
	if s.life.Err() != nil {
		return ErrClosed
	}
	return err
}

// replayPosition returns the replay ID after which a subscription starts.
func (s *Issuer) replayPosition(ctx context.Context, replayFrom int64) (int64, error) {
	expired, last, err := s.store.Read(ctx).ReplayRange()
	switch {
	case err != nil:
		return 0, err
	case replayFrom == ReplayNew:
		return last, nil
	case replayFrom == ReplayAll:
		return expired, nil
	case replayFrom < expired || replayFrom > last:
		return 0, fmt.Errorf("%w: %d is not between %d and %d", ErrReplayID, replayFrom, expired, last)
	}
	return replayFrom, nil
}

// eventsAfter returns the next batch, which may be empty. It reports a gap
// rather than skip it.
func (s *Issuer) eventsAfter(ctx context.Context, after int64) ([]store.Event, error) {
	events, err := s.store.Read(ctx).Events(after, eventBatch)
	if err == nil && len(events) > 0 && events[0].ReplayID != after+1 {
		return nil, fmt.Errorf("%w: events %d to %d expired before they were read", ErrReplayID, after+1, events[0].ReplayID-1)
	}
	return events, err
}

// awaitEvents returns nil when it is worth reading the store again.
func (s *Issuer) awaitEvents(ctx context.Context, stored <-chan struct{}) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-s.life.Done():
		return ErrClosed
	case <-stored:
	case <-time.After(eventPoll):
	}
	return nil
}

// signal wakes all who wait, and never waits for them.
type signal struct {
	mu      sync.Mutex
	waiting chan struct{}
}

// next returns a channel that the next raise closes.
func (g *signal) next() <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.waiting == nil {
		g.waiting = make(chan struct{})
	}
	return g.waiting
}

func (g *signal) raise() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.waiting != nil {
		close(g.waiting)
		g.waiting = nil
	}
}
