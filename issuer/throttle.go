package issuer

import (
	"errors"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"example.com/tokengate/issuer/internal/store"
)

// limit allows so many events per key in a window. Counts are in the store, so
// processes share them and a restart does not reset them.
type limit struct {
	kind   store.Kind
	most   int
	window time.Duration
}

var (
	limitLoginsByName     = limit{"failed_logins_by_name", 10, 5 * time.Minute}
	limitLoginsByAddress  = limit{"failed_logins_by_address", 100, 5 * time.Minute}
	limitWrongUserCodes   = limit{"wrong_user_codes", 10, 5 * time.Minute}
	limitAnonymousRecords = limit{"anonymous_records", 1000, time.Minute}
	limitHandshakes       = limit{"handshakes", 200, time.Minute}
)

var errThrottled = &oauthError{status: http.StatusTooManyRequests, code: "rate_limit_exceeded", description: "too many attempts; try again later"}

type tally struct {
	Count int       `json:"count"`
	Until time.Time `json:"until"`
}

// check refuses a key that has used up its limit.
func (l limit) check(r store.Reader, key string, now time.Time) error {
	var t tally
	if err := r.Get(l.kind, key, &t); err != nil || t.Count < l.most {
		return orRefusal(err, store.ErrNotFound, nil)
	}
	refused := *errThrottled
	refused.retryAfter = t.Until.Sub(now)
	return &refused
}

func (l limit) count(tx *store.Tx, key string, now time.Time) error {
	t := tally{Until: now.Add(l.window)}
	err := tx.Get(l.kind, key, &t)
	t.Count++
	if errors.Is(err, store.ErrNotFound) {
		return tx.Add(l.kind, key, t, t.Until)
	} else if err != nil {
		return err
	}
	return tx.Replace(l.kind, key, t)
}

// admitAnonymous bounds what a caller with no credential can put in the store.
func (s *Issuer) admitAnonymous(tx *store.Tx, r *http.Request) error {
	address, now := s.clientAddress(r), s.now()
	if err := limitAnonymousRecords.check(tx.Reader, address, now); err != nil {
		return err
	}
	return limitAnonymousRecords.count(tx, address, now)
}

// clientAddress counts an IPv6 network as one client, since one client has it all.
func (s *Issuer) clientAddress(r *http.Request) string {
	address := r.RemoteAddr
	if forwarded := strings.Join(r.Header.Values(s.org.addressHeader), ","); forwarded != "" {
		address = strings.TrimSpace(forwarded[strings.LastIndexByte(forwarded, ',')+1:])
	}
	if host, _, err := net.SplitHostPort(address); err == nil {
		address = host
	}
	if ip, err := netip.ParseAddr(address); err == nil && ip.Unmap().Is6() {
		return netip.PrefixFrom(ip, 64).Masked().String()
	}
	return address
}
