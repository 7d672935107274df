// Package middleware decides, locally, whether a request that carries a
// Salesforce access token or asset token may pass.
//
// [New] makes a [Validator] from a [Config]. [Validator.Wrap] puts it in front
// of an [net/http.Handler], where [FromContext] gives the caller's [Identity]
// and [Require] adds conditions for one handler. [Validator.Verify] checks a
// bare token. [Validator.Check] is the decision itself, for any other
// transport; the sidecar and the ext_authz servers call it too.
//
// A request flows one way: route, credentials, the cache of verified tokens or
// else (parse, issuer, key, signature, fixed claims), time, revocation, the
// route's policy, proof of possession, replay. The first check to fail gives an
// [*Error] with a [Reason].
package middleware
