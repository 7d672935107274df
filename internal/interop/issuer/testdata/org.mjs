// What the scripts share: the org's details, and ways to it that need no browser.
import assert from "node:assert/strict";

export const org = JSON.parse(process.env.ORG);
setTimeout(() => assert.fail("the script took too long"), 120_000).unref();

export async function post(path, fields) {
  const response = await fetch(org.url + path, { method: "POST", body: new URLSearchParams(fields), headers: { Connection: "close" } });
  const text = await response.text();
  return text ? JSON.parse(text) : {};
}

export const grant = (fields) => post("/services/oauth2/token", { client_id: org.clientId, client_secret: org.secret, ...fields });

// Fills in the login page, and returns the URL to which the app is sent.
export async function logIn(authorizeUrl) {
  const cookies = [];
  async function load(url, options) {
    const response = await fetch(new URL(url, org.url), { redirect: "manual", headers: { Cookie: cookies.join("; ") }, ...options });
    cookies.push(...response.headers.getSetCookie().map((cookie) => cookie.split(";")[0]));
    return response;
  }
  const csrf = (await (await load(authorizeUrl)).text()).match(/name="csrf" value="(\w+)"/)[1];
  await load("/login", { method: "POST", body: new URLSearchParams({ csrf, username: org.username, password: org.password }) });
  return new URL((await load(authorizeUrl)).headers.get("Location"));
}
