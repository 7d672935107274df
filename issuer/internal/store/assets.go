package store

import (
	"database/sql"
	"encoding/json"
	"errors"
	"strings"
	"time"
)

// Asset is an Asset record. No two have the same SerialNumber.
type Asset struct {
	ID        string
	CreatedBy string
	// Fields holds strings, json.Numbers and bools under their API names.
	Fields                map[string]any
	CreatedAt, ModifiedAt time.Time
}

// Text returns a text field, or "" if it is not set.
func (a Asset) Text(field string) string {
	text, _ := a.Fields[field].(string)
	return text
}

// Asset returns an asset by its ID.
func (r Reader) Asset(id string) (Asset, error) { return r.asset(`id`, id) }

// AssetBySerial returns the asset with exactly that serial number.
func (r Reader) AssetBySerial(serial string) (Asset, error) { return r.asset(`serial`, serial) }

func (r Reader) asset(column, value string) (Asset, error) {
	var a Asset
	var fields string
	var created, modified int64
	err := r.row(`SELECT id, created_by, fields, created_at, modified_at FROM assets WHERE `+column+` = $1`,
		[]any{value}, &a.ID, &a.CreatedBy, &fields, &created, &modified)
	if err != nil {
		return Asset{}, err
	}
	a.CreatedAt, a.ModifiedAt = time.UnixMilli(created), time.UnixMilli(modified)
	decoder := json.NewDecoder(strings.NewReader(fields))
	decoder.UseNumber()
	err = decoder.Decode(&a.Fields)
	return a, err
}

// SaveAsset creates or updates an asset and sets its times in the store. It
// returns ErrExists if another asset has the serial number.
func (tx *Tx) SaveAsset(a Asset) error {
	serial := sql.NullString{String: a.Text("SerialNumber")}
	if serial.Valid = serial.String != ""; serial.Valid {
		switch other, err := tx.AssetBySerial(serial.String); {
		case err == nil && other.ID != a.ID:
			return ErrExists
		case err != nil && !errors.Is(err, ErrNotFound):
			return err
		}
	}
	fields, err := json.Marshal(a.Fields)
	if err != nil {
		return err
	}
	return tx.exec(`INSERT INTO assets VALUES ($1, $2, $3, $4, $5, $5)
		ON CONFLICT (id) DO UPDATE SET serial = $2, fields = $4, modified_at = $5`,
		a.ID, serial, a.CreatedBy, string(fields), tx.now.UnixMilli())
}

// ClaimDevice gives a device ID to the first user who asks. Others get ErrExists.
func (tx *Tx) ClaimDevice(deviceID, userID string) error {
	return tx.change(ErrExists, `INSERT INTO devices VALUES ($1, $2)
		ON CONFLICT (id) DO UPDATE SET user_id = $2 WHERE devices.user_id = $2`, deviceID, userID)
}
