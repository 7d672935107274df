import assert from "node:assert/strict";
import * as client from "openid-client";
import { logIn, org } from "./org.mjs";

const config = await client.discovery(new URL(org.url), org.clientId, org.secret, undefined, {
  execute: [client.allowInsecureRequests, client.enableNonRepudiationChecks],
});

async function codeFlow(options) {
  const checks = { pkceCodeVerifier: client.randomPKCECodeVerifier(), expectedState: client.randomState(), expectedNonce: client.randomNonce(), maxAge: 300 };
  const sent = await logIn(client.buildAuthorizationUrl(config, {
    redirect_uri: org.callback, scope: "openid email api offline_access", state: checks.expectedState, nonce: checks.expectedNonce, max_age: "300",
    code_challenge: await client.calculatePKCECodeChallenge(checks.pkceCodeVerifier), code_challenge_method: "S256",
  }));
  return client.authorizationCodeGrant(config, sent, checks, undefined, options);
}

const code = await codeFlow();
assert.equal((await client.fetchUserInfo(config, code.access_token, code.claims().sub)).email, org.username);
const refreshed = await client.refreshTokenGrant(config, code.refresh_token);
assert.equal((await client.tokenIntrospection(config, refreshed.access_token)).active, true);
await client.tokenRevocation(config, code.refresh_token);
assert.equal((await client.tokenIntrospection(config, refreshed.access_token)).active, false);
await assert.rejects(client.refreshTokenGrant(config, code.refresh_token), { error: "invalid_grant" });

// A bound token opens the backend with its proof, and not without.
const DPoP = client.getDPoPHandle(config, await client.randomDPoPKeyPair());
const bound = await codeFlow({ DPoP });
assert.equal(bound.token_type, "dpop");
await client.fetchUserInfo(config, bound.access_token, bound.claims().sub, { DPoP });
const answer = await client.fetchProtectedResource(config, bound.access_token, new URL("/data", org.backend), "GET", undefined, undefined, { DPoP });
assert.match(await answer.text(), /^uid:005x00000000001/);
const stolen = await fetch(new URL("/data", org.backend), { headers: { Authorization: `Bearer ${bound.access_token}` } });
assert.equal(stolen.headers.get("X-Deny-Reason"), "proof_missing");

console.log(JSON.stringify({ code: code.access_token, refresh: refreshed.access_token, client: (await client.clientCredentialsGrant(config)).access_token }));
