import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import jsforce from "@jsforce/jsforce-node";
import { StreamingExtension } from "@jsforce/jsforce-node/lib/api/streaming.js";
import { grant, org, post } from "./org.mjs";

const channel = "/event/AssetTokenEvent";
const { access_token: accessToken } = await grant({ grant_type: "client_credentials" });
const conn = new jsforce.Connection({ loginUrl: org.url, instanceUrl: org.url, accessToken });
const received = [];
const keep = (message) => received.push(message);

async function until(done) {
  while (!done()) await sleep(20);
}

async function register(did) {
  const actor = [{ alg: "none" }, { did, Asset: { Name: "Pump", SerialNumber: did, AccountId: org.account } }];
  const { access_token: token } = await post("/services/oauth2/token", {
    grant_type: "urn:ietf:params:oauth:grant-type:token-exchange",
    subject_token: accessToken, subject_token_type: "urn:ietf:params:oauth:token-type:access_token",
    actor_token: actor.map((part) => `${Buffer.from(JSON.stringify(part)).toString("base64url")}.`).join(""),
    actor_token_type: "urn:ietf:params:oauth:token-type:jwt",
  });
  return JSON.parse(Buffer.from(token.split(".")[1], "base64url"));
}

await register("too-early");
const first = conn.streaming.createClient([]);
await first.subscribe(channel, keep);
const claims = await register("live");
await until(() => received.length === 1);
assert.deepEqual([received[0].payload.AssetId, received[0].payload.AssetSerialNumber, received[0].payload.UserId], [claims.aid, "live", claims.sub]);
await first.disconnect();

await register("missed-1");
await fetch(org.restart);
await register("missed-2");
const second = conn.streaming.createClient([new StreamingExtension.Replay(channel, received[0].event.replayId)]);
await second.subscribe(channel, keep);
await until(() => received.length >= 3);

// This time the client stays, and has to find its way back by itself.
await fetch(org.restart);
await register("after-restart");
await until(() => received.length >= 4);
assert.deepEqual(received.map((message) => message.event.replayId), [2, 3, 4, 5]);

const ahead = conn.streaming.createClient([new StreamingExtension.Replay(channel, 99)]);
await assert.rejects(async () => ahead.subscribe(channel, keep), (error) => /replayId \{99\} you provided was invalid/.test(error.message));
const stranger = new jsforce.Connection({ loginUrl: org.url, instanceUrl: org.url, accessToken: "unknown" });
const refusal = await new Promise((resolve) => stranger.streaming.createClient([new StreamingExtension.AuthFailure(resolve)]).subscribe(channel, keep));
assert.equal(refusal.error, "401::Authentication invalid");

console.log(JSON.stringify({ received: received.map((message) => message.payload.DeviceId).join(" ") }));
process.exit(0); // the clients would go on polling
