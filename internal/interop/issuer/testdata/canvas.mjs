// Drives examples/canvas, which uses Salesforce's JavaScript SDK, in the org's host page.
import assert from "node:assert/strict";
import verify from "salesforce-signed-request";
import { finish, heading, logIn, look, newPage } from "./browser.mjs";
import { org } from "./org.mjs";

const page = await newPage({ viewport: { width: 1000, height: 560 } });
const app = page.frameLocator("iframe");
const frame = () => page.frames()[1];

function open(signed) {
  const envelope = verify(signed, org.secret);
  assert.ifError(envelope instanceof Error ? envelope : null);
  assert.equal(envelope.context.user.userName, org.username);
  return envelope.client.oauthToken;
}

// Returns the signed request that an action makes the host page post.
async function posted(action) {
  const [request] = await Promise.all([
    page.waitForRequest((r) => r.method() === "POST" && r.url() === `${org.app}/canvas`),
    page.waitForEvent("framenavigated", (f) => f !== page.mainFrame()),
    action(),
  ]);
  await frame().waitForLoadState();
  await heading(app, "Hello, Ada");
  return request.postDataJSON().signed_request;
}

await page.goto(`${org.url}/canvas/${org.clientId}`);
await logIn(page);
await heading(app, "One more step");
await frame().waitForLoadState();
assert.equal(new URL(frame().url()).searchParams.get("_sfdc_canvas_auth"), "user_approval_required");
assert.equal(await frame().evaluate(() => Sfdc.canvas.oauth.loginUrl()), `${org.url}/services/oauth2/authorize`);
await look(page, "Fleet Console", "canvas-unapproved");

const [popup] = await Promise.all([page.waitForEvent("popup"), app.getByRole("button", { name: "Approve" }).click()]);
const first = await posted(() => popup.getByRole("button", { name: "Allow" }).click({ noWaitAfter: true }));
assert.equal(await posted(() => frame().evaluate(() => Sfdc.canvas.client.repost())), first);

await app.getByRole("button", { name: "Refresh" }).click();
await app.getByText("The app has a new token.").waitFor();
await look(page, "Fleet Console", "canvas");
const refreshed = await frame().evaluate(() => new Promise((resolve) => Sfdc.canvas.client.refreshSignedRequest(resolve)));
assert.equal(refreshed.status, 200);
const reposted = await posted(() => app.getByRole("button", { name: "Repost" }).click());
const tokens = { first: open(first), refreshed: open(refreshed.payload.response), reposted: open(reposted) };
assert.equal(new Set(Object.values(tokens)).size, 3);

const ajax = (url) => frame().evaluate((url) => new Promise((success) => Sfdc.canvas.client.ajax(url, { client, success })), url);
assert.equal((await ajax("/services/oauth2/userinfo")).payload.email, org.username);
for (const url of ["/", "/id/../setup/connect", `${org.app}/services/data/`]) assert.equal((await ajax(url)).status, 403, url);
assert.equal((await frame().evaluate(() => new Promise((resolve) => Sfdc.canvas.client.ctx(resolve, client)))).payload.user.fullName, "Ada");
await frame().evaluate(() => Sfdc.canvas.client.resize(client, { height: "300px" }));
await page.locator('iframe[style*="height: 300px"]').waitFor();

const changed = first.slice(0, 5) + (first[5] === "A" ? "B" : "A") + first.slice(6);
assert.match(verify(changed, org.secret).message, /Bad signed JSON Signature/);
const local = org.app.replace("localhost", "127.0.0.1");
const refused = await fetch(`${local}/canvas`, { method: "POST", body: new URLSearchParams({ signed_request: changed }) });
assert.equal(refused.headers.get("X-Deny-Reason"), "signature_invalid");

// Once the frame has left the app's origin, the host page no longer listens to it.
await page.locator("iframe").evaluate((element, url) => (element.src = url), `${local}/canvas`);
await heading(app, "One more step");
await frame().waitForLoadState();
await page.evaluate(() => {
  window.calls = 0;
  window.fetch = () => new Promise(() => window.calls++);
  addEventListener("message", () => (window.heard = true));
});
await frame().evaluate(() => Sfdc.canvas.client.refreshSignedRequest(() => {}));
while (!(await page.evaluate(() => window.heard))) await page.waitForTimeout(20);
assert.equal(await page.evaluate(() => window.calls), 0);

await finish({ ...tokens, signed_request: first });
