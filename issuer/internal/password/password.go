// Package password hashes passwords with Argon2id, in the PHC string format.
package password

import (
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/argon2"
)

// Cost is how much work one hash takes.
type Cost struct {
	MemoryKiB, Passes uint32
	Lanes             uint8
}

// DefaultCost is OWASP's recommendation for Argon2id.
var DefaultCost = Cost{MemoryKiB: 19 * 1024, Passes: 2, Lanes: 1}

const (
	costFormat   = "m=%d,t=%d,p=%d"
	maxMemoryKiB = 1 << 20
	maxPasses    = 64
	saltLen      = 16
	keyLen       = 32
)

var encoding = base64.RawStdEncoding

// Hash is a hashed password.
type Hash struct {
	Cost      Cost
	salt, key []byte
}

// New hashes a password with a fresh salt.
func New(password string, cost Cost) *Hash {
	h := Decoy(cost)
	h.key = h.derive(password)
	return h
}

// Decoy returns a hash that no password matches, but that takes as long to
// try as a real one, so that timing does not tell which users exist.
func Decoy(cost Cost) *Hash {
	random := make([]byte, saltLen+keyLen)
	rand.Read(random)
	return &Hash{cost, random[:saltLen], random[saltLen:]}
}

// Parse reads what String writes.
func Parse(text string) (*Hash, error) {
	parts := strings.Split(text, "$")
	if len(parts) != 6 || parts[0] != "" || parts[1] != "argon2id" || parts[2] != "v=19" {
		return nil, errors.New("not an Argon2id hash")
	}
	var c Cost
	if _, err := fmt.Sscanf(parts[3], costFormat, &c.MemoryKiB, &c.Passes, &c.Lanes); err != nil {
		return nil, errors.New("the hash's cost is unreadable")
	}
	if c.Lanes < 1 || c.Passes < 1 || c.Passes > maxPasses || c.MemoryKiB < 8*uint32(c.Lanes) || c.MemoryKiB > maxMemoryKiB {
		return nil, errors.New("the hash's cost is out of range")
	}
	salt, saltErr := encoding.DecodeString(parts[4])
	key, keyErr := encoding.DecodeString(parts[5])
	if saltErr != nil || keyErr != nil || len(salt) < 8 || len(key) < 16 {
		return nil, errors.New("the hash is damaged or cut short")
	}
	return &Hash{c, salt, key}, nil
}

func (h *Hash) String() string {
	return fmt.Sprintf("$argon2id$v=19$"+costFormat+"$%s$%s", h.Cost.MemoryKiB, h.Cost.Passes, h.Cost.Lanes,
		encoding.EncodeToString(h.salt), encoding.EncodeToString(h.key))
}

// Matches reports whether password is the one that was hashed.
func (h *Hash) Matches(password string) bool {
	return subtle.ConstantTimeCompare(h.derive(password), h.key) == 1
}

func (h *Hash) derive(password string) []byte {
	return argon2.IDKey([]byte(password), h.salt, h.Cost.Passes, h.Cost.MemoryKiB, h.Cost.Lanes, uint32(len(h.key)))
}
