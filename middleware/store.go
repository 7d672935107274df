package middleware

import (
	"context"
	"time"
)

// Store is state that replicas share. Package redisstore has one. The
// validator does not close it.
type Store interface {
	// RecordProof notes a proof's use, atomically: of all calls on all
	// replicas with one Namespace, Key and ID, one returns nil. The others
	// return [ErrProofReplayed], and a key over its share [ErrProofRateLimited].
	// Any other error means that the store is unavailable. It must return
	// when ctx ends.
	RecordProof(ctx context.Context, use ProofUse) error

	// WatchRevocations calls update with the whole list as soon as it has it,
	// and again after each change, until ctx ends. It retries by itself, and
	// does not call update with a list that it could not read in full. Until
	// the first call, tokens are refused with [ErrStoreUnavailable].
	WatchRevocations(ctx context.Context, update func([]Revocation))
}

// ProofUse is one use of a DPoP proof.
type ProofUse struct {
	// Namespace is [Proof.Namespace].
	Namespace string
	// Key is the thumbprint of the proof's key.
	Key string
	// ID is the proof's jti: up to 256 bytes that the client chose.
	ID string
	// Keep is how long the record must last.
	Keep time.Duration
	// PerKey is how many live records Key may have.
	PerKey int
}

// Revocation refuses the tokens that carry an ID.
type Revocation struct {
	// Kind is device, asset, token, subject or client.
	Kind string
	// ID is compared on 15 characters if it is a Salesforce record's.
	ID string
	// Issuer, if set, limits it to one issuer's tokens.
	Issuer string
	// Before, if set, limits it to tokens issued before then.
	Before time.Time
}
