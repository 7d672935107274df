import assert from "node:assert/strict";
import { sign } from "node:crypto";
import { readFileSync } from "node:fs";
import jsforce from "@jsforce/jsforce-node";
import { logIn, org } from "./org.mjs";

const connect = (more) => new jsforce.Connection({
  loginUrl: org.url,
  oauth2: { loginUrl: org.url, clientId: org.clientId, clientSecret: org.secret, redirectUri: org.callback, ...more },
});
const tokens = {};

const conn = connect({ useVerifier: true });
const sent = await logIn(conn.oauth2.getAuthorizationUrl({ scope: "api refresh_token" }));
const user = await conn.authorize(sent.searchParams.get("code"));
assert.equal(user.organizationId.slice(0, 15), org.id);
assert.equal((await conn.identity()).username, org.username);
tokens.code = conn.accessToken;

const assets = conn.sobject("Asset");
const { id } = await assets.create({ Name: "Pump", SerialNumber: "P-1", AccountId: org.account });
await assets.update({ Id: id, Status: "Installed" });
assert.equal((await assets.retrieve(id)).Status, "Installed");
assert.equal((await conn.query("SELECT Id FROM Asset WHERE SerialNumber = 'P-1'")).records[0].Id, id);
await assert.rejects(assets.create({ Name: "No owner" }), { errorCode: "FIELD_INTEGRITY_EXCEPTION" });

// jsforce refreshes by itself when it meets INVALID_SESSION_ID.
await conn.oauth2.revokeToken(tokens.code);
assert.equal((await assets.retrieve(id)).Name, "Pump");
assert.notEqual(conn.accessToken, tokens.code);
tokens.refresh = conn.accessToken;
await conn.oauth2.revokeToken(conn.refreshToken);
await assert.rejects(assets.retrieve(id), /expired access\/refresh token/);

const byPassword = connect();
await assert.rejects(byPassword.login(org.username, "wrong"), { name: "invalid_grant", message: "authentication failure" });
await byPassword.login(org.username, org.password);
tokens.password = byPassword.accessToken;

const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
const claims = { iss: org.clientId, sub: org.username, aud: org.url, exp: Math.floor(Date.now() / 1000) + 180 };
const unsigned = `${encode({ alg: "RS256" })}.${encode(claims)}`;
const assertion = `${unsigned}.${sign("sha256", Buffer.from(unsigned), readFileSync(org.keyFile)).toString("base64url")}`;
for (const [flow, request] of Object.entries({
  client: { grant_type: "client_credentials" },
  jwt: { grant_type: "urn:ietf:params:oauth:grant-type:jwt-bearer", assertion },
})) {
  const other = connect();
  await other.authorize(request);
  tokens[flow] = other.accessToken;
}
console.log(JSON.stringify(tokens));
