"""A device that registers once, then sends signed telemetry.

    TOKENGATE_ACCESS_TOKEN=... python device.py register ORG_URL SERIAL ACCOUNT_ID
    python device.py send TELEMETRY_URL
"""

import base64
import hashlib
import os
import secrets
import sys
import time
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any

import jwt
import requests
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

KEY_FILE = Path("device-key.pem")
TOKEN_FILE = Path("device-token")


def write_private(path: Path, data: bytes) -> None:
    """Replaces a file in one step, for its owner alone."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


class Device:
    def __init__(self) -> None:
        if not KEY_FILE.exists():
            key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
            pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
            write_private(KEY_FILE, key.private_bytes(pem, pkcs8, serialization.NoEncryption()))
        stored = serialization.load_pem_private_key(KEY_FILE.read_bytes(), password=None)
        if not isinstance(stored, rsa.RSAPrivateKey):
            sys.exit(f"{KEY_FILE} holds no RSA key")
        self.key: rsa.RSAPrivateKey = stored
        jwk = jwt.algorithms.RSAAlgorithm.to_jwk(self.key.public_key(), as_dict=True)
        self.jwk: dict[str, str] = {name: jwk[name] for name in ("kty", "n", "e")}
        self.nonce: str | None = None
        self.clock_offset: float = 0

    def register(self, org: str, access_token: str, serial: str, account: str) -> None:
        asset = {"Name": f"Sensor {serial}", "SerialNumber": serial, "AccountId": account}
        actor = jwt.encode({"did": serial, "cnf": {"jwk": self.jwk}, "Asset": asset}, self.key, "RS256")
        form = {
            "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
            "subject_token_type": "urn:ietf:params:oauth:token-type:access_token",
            "subject_token": access_token,
            "actor_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "actor_token": actor,
        }
        answer = requests.post(f"{org.rstrip('/')}/services/oauth2/token", form, allow_redirects=False, timeout=30)
        if answer.status_code != 200:
            sys.exit(f"registration refused: {answer.status_code} {answer.text}")
        write_private(TOKEN_FILE, answer.json()["access_token"].encode())

    def proof(self, method: str, url: str, token: str) -> str:
        claims = {
            "jti": secrets.token_urlsafe(16),
            "htm": method,
            "htu": url.split("#")[0].split("?")[0],
            "iat": int(time.time() + self.clock_offset),
            "ath": base64.urlsafe_b64encode(hashlib.sha256(token.encode()).digest()).rstrip(b"=").decode(),
        }
        if self.nonce:
            claims["nonce"] = self.nonce
        return jwt.encode(claims, self.key, "RS256", headers={"typ": "dpop+jwt", "jwk": self.jwk})

    def post(self, url: str, body: dict[str, Any]) -> requests.Response:
        token = TOKEN_FILE.read_text()
        for _ in range(3):  # one try each for a nonce and for the clock
            headers = {"Authorization": f"DPoP {token}", "DPoP": self.proof("POST", url, token)}
            answer = requests.post(url, json=body, headers=headers, allow_redirects=False, timeout=30)
            self.nonce = answer.headers.get("DPoP-Nonce", self.nonce)
            reason = answer.headers.get("X-Deny-Reason")
            if reason == "proof_invalid" and "Date" in answer.headers:
                self.clock_offset = parsedate_to_datetime(answer.headers["Date"]).timestamp() - time.time()
            elif reason != "nonce_required":
                break
        return answer


def main() -> None:
    access_token = os.environ.get("TOKENGATE_ACCESS_TOKEN")
    match sys.argv[1:]:
        case ["register", org, serial, account] if access_token:
            Device().register(org, access_token, serial, account)
            print("registered", serial)
        case ["send", url] if TOKEN_FILE.exists():
            answer = Device().post(url, {"celsius": 21.5})
            print(answer.status_code, answer.text)
            sys.exit(0 if answer.status_code < 300 else 1)
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
