"""Prints a key set, and tokens and proofs that PyJWT made, as JSON.

Arguments: issuer, audience, request URL, algorithm.
"""

import base64
import hashlib
import json
import sys
import time
import uuid

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

issuer, audience, url, alg = sys.argv[1:]
alg = {"Ed25519": "EdDSA"}.get(alg, alg)


def new_key():
    if alg == "ES256":
        return ec.generate_private_key(ec.SECP256R1())
    if alg == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    return rsa.generate_private_key(65537, 2048)


def jwk(key):
    return jwt.get_algorithm_by_name(alg).to_jwk(key.public_key(), as_dict=True)


org, device, stranger = new_key(), new_key(), new_key()
now = int(time.time())


def token(key=org, headers={}, **changes):
    claims = {"iss": issuer, "aud": audience, "sub": "ada", "exp": now + 600, "cnf": {"jwk": jwk(device)}} | changes
    return jwt.encode({k: v for k, v in claims.items() if v is not None}, key, alg, {"kid": "org"} | headers)


def proof(of, key=device, named=device, typ="dpop+jwt", **changes):
    ath = base64.urlsafe_b64encode(hashlib.sha256(of.encode()).digest()).rstrip(b"=").decode()
    claims = {"jti": str(uuid.uuid4()), "htm": "POST", "htu": url, "iat": now, "ath": ath} | changes
    return jwt.encode(claims, key, alg, {"typ": typ, "jwk": jwk(named)})


def bound(tok, **changes):
    return {"authorization": "DPoP " + tok, "proof": proof(tok, **changes)}


good = token()
cases = {
    "bound": bound(good),
    "unbound": {"authorization": "Bearer " + token(cnf=None)},
    "no proof": {"authorization": "Bearer " + good},
    "expired": bound(token(exp=now - 600)),
    "other audience": bound(token(aud="https://other.example")),
    "token by a stranger": bound(token(key=stranger)),
    "proof by a stranger": bound(good, key=stranger, named=stranger),
    "proof forged": bound(good, key=stranger),
    "proof for another method": bound(good, htm="GET"),
    "proof for another URL": bound(good, htu=url + "/x"),
    "proof for another token": bound(good) | {"proof": proof(token(sub="bob"))},
    "proof too old": bound(good, iat=now - 3600),
    "proof mistyped": bound(good, typ="JWT"),
}
if alg == "RS256":
    salesforce = {"tty": "sfdc-core-token", "tnk": "core/prod/00Dx00000000001"}
    cases["asset"] = bound(token(sub=None, id="05bx00000000001", aid="02ix00000000001", exp=str(now + 600)))
    access = {"sub": "uid:005x00000000001", "nbf": now, "cnf": None, "client_id": "app"}
    cases["access"] = {"authorization": "Bearer " + token(headers=salesforce, **access)}
    other = salesforce | {"tnk": "core/prod/00Dx00000000002"}
    cases["access of another org"] = {"authorization": "Bearer " + token(headers=other, **access)}
print(json.dumps({"jwks": {"keys": [jwk(org) | {"kid": "org"}]}, "cases": cases}))
