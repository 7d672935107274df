// Prints a key set, and tokens and proofs that oauth4webapi made, as JSON.
// Arguments: issuer, audience, request URL, algorithm.
import * as oauth from "oauth4webapi";

const [issuer, audience, url, alg] = process.argv.slice(2);
const [org, device, stranger] = await Promise.all([1, 2, 3].map(() => oauth.generateKeyPair(alg, { extractable: true })));
const jwk = (pair) => crypto.subtle.exportKey("jwk", pair.publicKey);
const jkt = await oauth.DPoP({}, device).calculateThumbprint();
const now = Math.floor(Date.now() / 1000);

// The library issues no access tokens, but signs request objects with any claims.
const token = (changes = {}, pair = org) =>
  oauth.issueRequestObject({ issuer: audience }, { client_id: issuer }, {}, { key: pair.privateKey, kid: "org" }, {
    [oauth.modifyAssertion](header, claims) {
      header.typ = "at+jwt";
      Object.assign(claims, { sub: "ada", exp: now + 600, cnf: { jkt } }, changes);
    },
  });

// The headers of a request, as the library would send it.
async function request(tok, { pair = device, header = {}, claims = {} } = {}) {
  let sent;
  const modify = (h, c) => (Object.assign(h, header), Object.assign(c, claims));
  await oauth.protectedResourceRequest(tok, "POST", new URL(url + "?q=1"), undefined, undefined, {
    DPoP: pair ? oauth.DPoP({}, pair, { [oauth.modifyAssertion]: modify }) : undefined,
    [oauth.customFetch]: async (_, { headers }) => ((sent = headers), new Response()),
  });
  return { authorization: sent.authorization, proof: sent.dpop };
}

const good = await token();
const cases = {
  bound: await request(good),
  unbound: await request(await token({ cnf: undefined }), { pair: null }),
  "no proof": await request(good, { pair: null }),
  expired: await request(await token({ nbf: now - 900, iat: now - 900, exp: now - 600 })),
  "other audience": await request(await token({ aud: "https://other.example" })),
  "token by a stranger": await request(await token({}, stranger)),
  "proof by a stranger": await request(good, { pair: stranger }),
  "proof forged": await request(good, { pair: { privateKey: stranger.privateKey, publicKey: device.publicKey } }),
  "proof for another method": await request(good, { claims: { htm: "GET" } }),
  "proof for another URL": await request(good, { claims: { htu: url + "/x" } }),
  "proof for another token": { ...(await request(await token({ sub: "bob" }))), authorization: `DPoP ${good}` },
  "proof too old": await request(good, { claims: { iat: now - 3600 } }),
  "proof mistyped": await request(good, { header: { typ: "JWT" } }),
};
console.log(JSON.stringify({ jwks: { keys: [{ ...(await jwk(org)), kid: "org" }] }, cases }));
