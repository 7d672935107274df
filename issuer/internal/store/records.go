package store

import (
	"encoding/json"
	"time"
)

// Kind is a namespace of records: short-lived JSON values, each found by a
// secret. Codes, login sessions, attempt counts and replay marks are records.
type Kind string

func (k Kind) hash(secret string) Hash { return HashOf(string(k) + "\x00" + secret) }

// Get decodes a record into value. For a spent one it does so too, and
// returns ErrSpent.
func (r Reader) Get(kind Kind, secret string, value any) error {
	var text string
	var spent bool
	err := r.row(`SELECT value, spent FROM records WHERE hash = $1 AND expires_at > $2`,
		[]any{kind.hash(secret), r.now.UnixMilli()}, &text, &spent)
	if err != nil {
		return err
	}
	if err := json.Unmarshal([]byte(text), value); err != nil {
		return err
	}
	if spent {
		return ErrSpent
	}
	return nil
}

// Add stores a record, or returns ErrExists if a live one has that secret.
// With a nil value it marks something made elsewhere, such as an assertion's
// ID, as used: of all who add the same mark, exactly one succeeds.
func (tx *Tx) Add(kind Kind, secret string, value any, expires time.Time) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return tx.change(ErrExists, `INSERT INTO records VALUES ($1, $2, FALSE, $3)
		ON CONFLICT (hash) DO UPDATE SET value = $2, spent = FALSE, expires_at = $3 WHERE records.expires_at <= $4`,
		kind.hash(secret), string(text), expires.UnixMilli(), tx.now.UnixMilli())
}

// Replace changes a live record's value, and keeps its expiry.
func (tx *Tx) Replace(kind Kind, secret string, value any) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return tx.change(ErrNotFound, `UPDATE records SET value = $1 WHERE hash = $2 AND expires_at > $3`,
		string(text), kind.hash(secret), tx.now.UnixMilli())
}

// Spend uses a record up. Of all who try, exactly one succeeds; the others get
// ErrSpent until the record expires.
func (tx *Tx) Spend(kind Kind, secret string) error {
	if err := tx.Get(kind, secret, new(json.RawMessage)); err != nil {
		return err
	}
	return tx.exec(`UPDATE records SET spent = TRUE WHERE hash = $1`, kind.hash(secret))
}

// Delete removes a record, if it is there.
func (tx *Tx) Delete(kind Kind, secret string) error {
	return tx.exec(`DELETE FROM records WHERE hash = $1`, kind.hash(secret))
}
