package device

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"sync"
	"time"
)

const (
	maxNonce = 1024
	// dateError is how far a Date header, cut to seconds and delayed on its way,
	// may be from a clock that is right.
	dateError = 2 * time.Second
)

// prover makes proofs for one token, and keeps what the server has taught it.
type prover struct {
	signer    *signer
	tokenHash string
	now       func() time.Time

	mu     sync.Mutex
	nonce  string
	offset time.Duration // the server's clock minus ours
}

// attach adds a fresh proof to req, and returns the clock offset that it used.
func (p *prover) attach(req *http.Request) (time.Duration, error) {
	p.mu.Lock()
	nonce, offset := p.nonce, p.offset
	p.mu.Unlock()
	claims := object{
		"jti": rand.Text(),
		"htm": cmp.Or(req.Method, http.MethodGet),
		"htu": req.URL.Scheme + "://" + cmp.Or(req.Host, req.URL.Host) + cmp.Or(req.URL.EscapedPath(), "/"),
		"iat": p.now().Add(offset).Unix(),
		"ath": p.tokenHash,
	}
	if nonce != "" {
		claims["nonce"] = nonce
	}
	proof, err := p.signer.sign(object{"typ": "dpop+jwt", "jwk": p.signer.jwk}, claims)
	req.Header.Set("DPoP", proof)
	return offset, err
}

// keepNonce remembers the answer's nonce, and reports whether it had one.
func (p *prover) keepNonce(answer http.Header) bool {
	nonce := answer.Get("DPoP-Nonce")
	if nonce == "" || len(nonce) > maxNonce {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.nonce = nonce
	return true
}

// correctClock adopts the answer's Date, and reports whether a proof made with
// the offset used was wrong by it.
func (p *prover) correctClock(answer http.Header, used time.Duration) bool {
	date, err := http.ParseTime(answer.Get("Date"))
	if err != nil {
		return false
	}
	offset := date.Add(time.Second / 2).Sub(p.now())
	if (offset - used).Abs() <= dateError {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.offset = offset
	return true
}
