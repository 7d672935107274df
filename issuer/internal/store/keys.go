package store

import (
	"database/sql"
	"time"
)

// Key is a signing key.
type Key struct {
	ID string
	// PEM is the private key.
	PEM       string
	SignsFrom time.Time
	// NeededUntil is when the last token that it signed expires.
	NeededUntil time.Time
}

// Keys returns all keys, in the order in which they start to sign.
func (r Reader) Keys() ([]Key, error) {
	return list(r, func(rows *sql.Rows) (Key, error) {
		var k Key
		var from, until int64
		err := rows.Scan(&k.ID, &k.PEM, &from, &until)
		k.SignsFrom, k.NeededUntil = time.UnixMilli(from), time.UnixMilli(until)
		return k, err
	}, `SELECT id, private_key, signs_from, needed_until FROM signing_keys ORDER BY signs_from, id`)
}

// AddKey stores a key, or returns ErrExists if its ID is taken.
func (tx *Tx) AddKey(k Key) error {
	return tx.change(ErrExists, `INSERT INTO signing_keys VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING`,
		k.ID, k.PEM, k.SignsFrom.UnixMilli(), k.NeededUntil.UnixMilli())
}

// KeepKey records that a key signed a token that lives until the given time.
func (tx *Tx) KeepKey(id string, until time.Time) error {
	return tx.change(ErrNotFound, `UPDATE signing_keys
		SET needed_until = CASE WHEN needed_until < $1 THEN $1 ELSE needed_until END WHERE id = $2`, until.UnixMilli(), id)
}

// DeleteKey removes a key.
func (tx *Tx) DeleteKey(id string) error {
	return tx.exec(`DELETE FROM signing_keys WHERE id = $1`, id)
}
