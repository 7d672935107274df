// Package rsaverify checks RS256 signatures against a key prepared once.
// Verification handles no secret, so nothing here runs in constant time.
package rsaverify

import (
	"bytes"
	"crypto"
	"crypto/fips140"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"math/big"
)

// digestInfo is the DER prefix of a SHA-256 digest (RFC 8017 §9.2, note 1).
const digestInfo = "\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"

// Key is a prepared RSA public key. It is safe for concurrent use.
type Key struct {
	public *rsa.PublicKey
}

// New prepares a key of 2048 to 8192 bits.
func New(public *rsa.PublicKey) (*Key, error) {
	if bits := public.N.BitLen(); bits < 2048 || bits > 8192 || public.N.Bit(0) == 0 || public.E < 3 || public.E%2 == 0 {
		return nil, errors.New("not a usable RSA key")
	}
	return &Key{public}, nil
}

// Verify reports whether sig is the key's PKCS #1 v1.5 signature of digest.
func (k *Key) Verify(digest *[sha256.Size]byte, sig []byte) bool {
	if fips140.Enabled() {
		return rsa.VerifyPKCS1v15(k.public, crypto.SHA256, bytes.Clone(digest[:]), bytes.Clone(sig)) == nil
	}
	size := k.public.Size()
	s := new(big.Int).SetBytes(sig)
	if len(sig) != size || s.Cmp(k.public.N) >= 0 {
		return false
	}
	want := bytes.Repeat([]byte{0xff}, size)
	want[0], want[1] = 0, 1
	copy(want[size-sha256.Size-len(digestInfo)-1:], "\x00"+digestInfo)
	copy(want[size-sha256.Size:], digest[:])
	return bytes.Equal(s.Exp(s, big.NewInt(int64(k.public.E)), k.public.N).FillBytes(make([]byte, size)), want)
}
