// A device that registers once, then sends signed telemetry. Node 20 or later; no packages.
import { createHash, createPrivateKey, generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";

const usage = `TOKENGATE_ACCESS_TOKEN=... node device.mjs register ORG_URL SERIAL ACCOUNT_ID
node device.mjs send TELEMETRY_URL`;
const keyFile = "device-key.pem";
const tokenFile = "device-token";

/**
 * Replaces a file in one step, for its owner alone.
 * @param {string} path
 * @param {string | Buffer} data
 * @returns {void}
 */
function writePrivate(path, data) {
  const draft = `.${path}.${randomUUID()}`;
  writeFileSync(draft, data, { mode: 0o600, flag: "wx", flush: true });
  renameSync(draft, path);
}

class Device {
  /** @type {string | undefined} */
  nonce;
  /** The server's clock minus ours, in milliseconds. */
  clockOffset = 0;

  constructor() {
    if (!existsSync(keyFile)) {
      const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
      writePrivate(keyFile, privateKey.export({ type: "pkcs8", format: "pem" }));
    }
    this.key = createPrivateKey(readFileSync(keyFile));
    const { kty, n, e } = this.key.export({ format: "jwk" });
    this.jwk = { kty, n, e };
  }

  /**
   * @param {object} header
   * @param {object} claims
   * @returns {string}
   */
  jwt(header, claims) {
    const parts = [{ alg: "RS256", ...header }, claims];
    const input = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
    return `${input}.${sign("sha256", Buffer.from(input), this.key).toString("base64url")}`;
  }

  /**
   * @param {string} org
   * @param {string} accessToken
   * @param {string} serial
   * @param {string} account
   * @returns {Promise<void>}
   */
  async register(org, accessToken, serial, account) {
    const Asset = { Name: `Sensor ${serial}`, SerialNumber: serial, AccountId: account };
    const answer = await fetch(`${org.replace(/\/$/, "")}/services/oauth2/token`, {
      method: "POST",
      body: new URLSearchParams({
        grant_type: "urn:ietf:params:oauth:grant-type:token-exchange",
        subject_token_type: "urn:ietf:params:oauth:token-type:access_token",
        subject_token: accessToken,
        actor_token_type: "urn:ietf:params:oauth:token-type:jwt",
        actor_token: this.jwt({ typ: "JWT" }, { did: serial, cnf: { jwk: this.jwk }, Asset }),
      }),
      redirect: "error",
      signal: AbortSignal.timeout(30_000),
    });
    if (!answer.ok) throw new Error(`registration refused: ${answer.status} ${await answer.text()}`);
    writePrivate(tokenFile, (await answer.json()).access_token);
  }

  /**
   * @param {string} method
   * @param {URL} url
   * @param {string} token
   * @returns {string}
   */
  proof(method, url, token) {
    return this.jwt({ typ: "dpop+jwt", jwk: this.jwk }, {
      jti: randomUUID(),
      htm: method,
      htu: url.origin + url.pathname,
      iat: Math.floor((Date.now() + this.clockOffset) / 1000),
      ath: createHash("sha256").update(token).digest("base64url"),
      nonce: this.nonce,
    });
  }

  /**
   * @param {URL} url
   * @param {object} body
   * @returns {Promise<Response>}
   */
  async post(url, body) {
    const token = readFileSync(tokenFile, "utf8");
    for (let retries = 2; ; retries--) { // one each for a nonce and for the clock
      const answer = await fetch(url, {
        method: "POST",
        headers: { Authorization: `DPoP ${token}`, DPoP: this.proof("POST", url, token), "Content-Type": "application/json" },
        body: JSON.stringify(body),
        redirect: "manual",
        signal: AbortSignal.timeout(30_000),
      });
      this.nonce = answer.headers.get("DPoP-Nonce") ?? this.nonce;
      const reason = answer.headers.get("X-Deny-Reason");
      if (retries === 0 || (reason !== "proof_invalid" && reason !== "nonce_required")) return answer;
      const date = answer.headers.get("Date");
      if (reason === "proof_invalid" && date) this.clockOffset = Date.parse(date) - Date.now();
      await answer.body?.cancel();
    }
  }
}

const [command, url, serial, account] = process.argv.slice(2);
const accessToken = process.env.TOKENGATE_ACCESS_TOKEN;
if (command === "register" && account && accessToken) {
  await new Device().register(url, accessToken, serial, account);
  console.log("registered", serial);
} else if (command === "send" && url && existsSync(tokenFile)) {
  const answer = await new Device().post(new URL(url), { celsius: 21.5 });
  console.log(answer.status, await answer.text());
  process.exitCode = answer.ok ? 0 : 1;
} else {
  console.error(usage);
  process.exitCode = 1;
}
