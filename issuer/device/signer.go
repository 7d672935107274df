package device

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/asn1"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
)

const p256Bytes = 32

var encode = base64.RawURLEncoding.EncodeToString

type object = map[string]any

// signer makes JWS signatures through crypto.Signer. golang-jwt cannot stand
// in: for RSA and ECDSA it needs the private key itself.
type signer struct {
	key crypto.Signer
	alg string
	jwk object
}

func newSigner(key crypto.Signer) (*signer, error) {
	switch public := key.Public().(type) {
	case *rsa.PublicKey:
		if bits := public.N.BitLen(); bits < 2048 || bits > 8192 {
			return nil, fmt.Errorf("the RSA key has %d bits; it needs 2048 to 8192", bits)
		}
		e := big.NewInt(int64(public.E))
		return &signer{key, "RS256", object{"kty": "RSA", "n": encode(public.N.Bytes()), "e": encode(e.Bytes())}}, nil
	case *ecdsa.PublicKey:
		point, err := public.Bytes() // 4, x, y
		if err != nil || public.Curve != elliptic.P256() {
			return nil, errors.New("an ECDSA key must be on P-256")
		}
		x, y := point[1:1+p256Bytes], point[1+p256Bytes:]
		return &signer{key, "ES256", object{"kty": "EC", "crv": "P-256", "x": encode(x), "y": encode(y)}}, nil
	case ed25519.PublicKey:
		return &signer{key, "EdDSA", object{"kty": "OKP", "crv": "Ed25519", "x": encode(public)}}, nil
	default:
		return nil, fmt.Errorf("the key is a %T; it must be RSA, P-256 or Ed25519", public)
	}
}

// newRSASigner is for what an org verifies: Salesforce takes only RS256.
func newRSASigner(key crypto.Signer) (*signer, error) {
	if key == nil {
		return nil, errors.New("no key was given")
	}
	if _, ok := key.Public().(*rsa.PublicKey); !ok {
		return nil, errors.New("the key must be RSA, the only kind that Salesforce takes")
	}
	return newSigner(key)
}

// sign returns a compact JWS. It adds alg to header.
func (s *signer) sign(header, claims object) (string, error) {
	header["alg"] = s.alg
	input, err := signingInput(header, claims)
	if err != nil {
		return "", err
	}
	message, hash := []byte(input), crypto.Hash(0)
	if s.alg != "EdDSA" {
		digest := sha256.Sum256(message)
		message, hash = digest[:], crypto.SHA256
	}
	signature, err := s.key.Sign(rand.Reader, message, hash)
	if err == nil && s.alg == "ES256" {
		signature, err = fixedWidth(signature)
	}
	if err != nil {
		return "", fmt.Errorf("signing: %w", err)
	}
	return input + "." + encode(signature), nil
}

func signingInput(header, claims object) (string, error) {
	h, headerErr := json.Marshal(header)
	c, claimsErr := json.Marshal(claims)
	return encode(h) + "." + encode(c), errors.Join(headerErr, claimsErr)
}

// fixedWidth turns the DER signature of a crypto.Signer into r‖s (RFC 7518 §3.4).
func fixedWidth(der []byte) ([]byte, error) {
	var sig struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(der, &sig); err != nil || max(sig.R.BitLen(), sig.S.BitLen()) > 8*p256Bytes {
		return nil, errors.New("the key did not return a DER-encoded P-256 signature")
	}
	out := make([]byte, 2*p256Bytes)
	sig.R.FillBytes(out[:p256Bytes])
	sig.S.FillBytes(out[p256Bytes:])
	return out, nil
}
