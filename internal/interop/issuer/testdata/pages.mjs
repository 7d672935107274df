// Login, consent, device approval and hybrid sessions, by keyboard alone.
import assert from "node:assert/strict";
import { finish, heading, logIn, look, newPage, type } from "./browser.mjs";
import { grant, org, post } from "./org.mjs";

const page = await newPage();
const tokens = {};
const authorize = (more) => `${org.url}/services/oauth2/authorize?${new URLSearchParams({
  response_type: "code", client_id: org.clientId, redirect_uri: org.callback, state: "a b&c", ...more,
})}`;

async function press(...keys) {
  for (const key of keys) await page.keyboard.press(key);
}

async function sentToApp() {
  await page.waitForURL(`${org.callback}*`);
  const url = new URL(page.url());
  return Object.fromEntries(new URLSearchParams(url.search || url.hash.slice(1)));
}

await page.goto(authorize());
await look(page, "Log in", "login");
await logIn(page, "wrong");
await page.getByRole("alert").getByText("do not match").waitFor();
await page.getByText("to continue to Fleet App").waitFor();
await look(page, "Log in", "login-refused");
await type(page, "password", org.password, "Enter");
await look(page, "Allow access?", "consent");
await press("Tab", "Tab", "Enter");
assert.equal((await sentToApp()).error, "access_denied");

await page.goto(authorize());
await press("Tab", "Enter");
const { code, state } = await sentToApp();
assert.equal(state, "a b&c");
tokens.code = (await grant({ grant_type: "authorization_code", code, redirect_uri: org.callback })).access_token;

await page.goto(authorize({ redirect_uri: `${org.callback}/other` }));
await look(page, "That did not work", "error");

const phone = await newPage({ viewport: { width: 360, height: 680 }, colorScheme: "dark" });
const device = await grant({ response_type: "device_code", scope: "api refresh_token" });
const poll = () => grant({ grant_type: "device", code: device.device_code });
await phone.goto(device.verification_uri);
await logIn(phone);
await look(phone, "Connect a device", "device-code");
await type(phone, "user_code", device.user_code.toLowerCase(), "Enter");
await look(phone, "Allow access?", "device-consent");
assert.equal((await poll()).error, "authorization_pending");
await phone.keyboard.press("Tab");
await phone.keyboard.press("Enter");
await look(phone, "Device connected", "device-connected");
tokens.device = (await poll()).access_token;

await page.goto(authorize({ response_type: "hybrid_token" }));
const hybrid = await sentToApp();
tokens.hybrid = hybrid.access_token;
const webView = await newPage();
await webView.goto(org.url);
await heading(webView, "Log in");
await webView.context().addCookies([{ name: hybrid.sidCookieName, value: hybrid.lightning_sid, domain: hybrid.lightning_domain, path: "/" }]);
await webView.reload();
await look(webView, "Hello, Ada", "home");
const bridged = await newPage();
await bridged.goto(`${org.url}/secur/frontdoor.jsp?${new URLSearchParams({ sid: hybrid.access_token, retURL: "/" })}`);
await heading(bridged, "Hello, Ada");

await post("/services/oauth2/revoke", { token: hybrid.access_token });
for (const view of [webView, bridged]) {
  await view.reload();
  await heading(view, "Log in");
}

// No other site can frame a page.
const other = await (await page.context().browser().newContext()).newPage();
await other.goto(org.callback);
const blocked = other.waitForEvent("requestfailed");
await other.setContent(`<iframe src="${org.url}/login"></iframe>`);
assert.match((await blocked).failure().errorText, /BLOCKED_BY_RESPONSE/);

await finish(tokens);
