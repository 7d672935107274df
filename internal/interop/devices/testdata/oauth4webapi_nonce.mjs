// Registers a device, then calls a backend that wants nonces, with oauth4webapi's
// own reading of the challenge. Arguments: org URL, access token, request URL.
import * as oauth from "oauth4webapi";

const [issuer, accessToken, url] = process.argv.slice(2);
const pair = await oauth.generateKeyPair("RS256");
const { kty, n, e } = await crypto.subtle.exportKey("jwk", pair.publicKey);
const actor = await oauth.issueRequestObject({ issuer }, { client_id: "device" }, {}, pair.privateKey, {
  [oauth.modifyAssertion](header, claims) {
    header.typ = "JWT";
    Object.assign(claims, { did: "web-1", cnf: { jwk: { kty, n, e } } });
  },
});
const registered = await fetch(`${issuer}/services/oauth2/token`, {
  method: "POST",
  body: new URLSearchParams({
    grant_type: "urn:ietf:params:oauth:grant-type:token-exchange",
    subject_token_type: "urn:ietf:params:oauth:token-type:access_token",
    subject_token: accessToken,
    actor_token_type: "urn:ietf:params:oauth:token-type:jwt",
    actor_token: actor,
  }),
});
const token = (await registered.json()).access_token;
const options = { DPoP: oauth.DPoP({}, pair), [oauth.allowInsecureRequests]: true };
for (let i = 0; i < 3; i++) {
  try {
    console.log((await oauth.protectedResourceRequest(token, "GET", new URL(url), undefined, undefined, options)).status);
  } catch (err) {
    if (!oauth.isDPoPNonceError(err)) throw err;
    console.log("challenged");
  }
}
