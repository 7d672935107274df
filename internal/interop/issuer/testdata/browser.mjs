import assert from "node:assert/strict";
import { join } from "node:path";
import axe from "axe-core";
import { chromium } from "playwright-core";
import { org } from "./org.mjs";

export const browser = await chromium.launch({
  executablePath: org.chromium,
  args: [
    "--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync",
    "--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ],
});
const complaints = [];

export async function newPage(options) {
  const context = await browser.newContext({ viewport: { width: 760, height: 680 }, ...options });
  context.setDefaultTimeout(60_000);
  context.on("weberror", (error) => complaints.push(error.error().message));
  context.on("console", (message) => /Content Security Policy/.test(message.text()) && complaints.push(message.text()));
  return context.newPage();
}

export const heading = (page, name) => page.getByRole("heading", { name, exact: true }).waitFor();

// Waits for a page, checks that it is accessible, and takes its picture.
export async function look(page, title, name) {
  await heading(page, title);
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate(() => axe.run({ preload: false, iframes: false }));
  assert.deepEqual(violations.map((v) => `${v.id}: ${v.nodes[0].html}`), [], name);
  if (org.screenshots) await page.screenshot({ path: join(org.screenshots, `${name}.png`), caret: "initial" });
}

// Types into whichever field the page has put the focus in.
export async function type(page, field, text, key) {
  await page.locator(`#${field}:focus`).waitFor();
  await page.keyboard.type(text);
  await page.keyboard.press(key);
}

export async function logIn(page, password = org.password) {
  await type(page, "username", org.username, "Tab");
  await type(page, "password", password, "Enter");
}

export async function finish(results) {
  await browser.close();
  assert.deepEqual(complaints, []);
  console.log(JSON.stringify(results));
}
