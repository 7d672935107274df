// Uses the token explorer in Chromium. Arguments: the browser, the page's URL,
// and a directory for screenshots, which may be empty.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import axe from "axe-core";
import { chromium } from "playwright-core";

const [executablePath, url, screenshots] = process.argv.slice(2);
const browser = await chromium.launch({
  executablePath,
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"],
});
const context = await browser.newContext({ viewport: { width: 1320, height: 760 }, locale: "en-GB", timezoneId: "UTC" });
context.setDefaultTimeout(60_000);
const page = await context.newPage();
const complaints = [];
page.on("console", (message) => message.type() === "error" && complaints.push(message.text()));
page.on("pageerror", (error) => complaints.push(error.message));
page.on("request", (request) => request.url().startsWith(url) || complaints.push(`asked for ${request.url()}`));

const text = (selector) => page.locator(selector).innerText();
const button = (name) => page.getByRole("button", { name, exact: true });
const focused = () => page.evaluate(() => document.activeElement.name || document.activeElement.id || document.activeElement.textContent);
const idle = () => page.locator("body:not([aria-busy])").waitFor();
const picture = (name) => screenshots && page.screenshot({ path: join(screenshots, `${name}.png`), fullPage: true });

async function press(name) {
  await button(name).click();
  await idle();
}

async function accessible(state) {
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate(() => axe.run({ preload: false }));
  assert.deepEqual(violations.map((v) => `${v.id}: ${v.nodes[0].html}`), [], state);
}

async function step(name, run) {
  await run();
  console.log("ok:", name);
}

try {
  await step("the empty page", async () => {
    await page.goto(url);
    assert.ok(await button("Sign and send").isDisabled());
    await accessible("empty");
    await picture("empty");
  });

  await step("register and send, by keyboard alone", async () => {
    for (const next of ["name", "serial", "Make a key and register"]) {
      await page.keyboard.press("Tab");
      assert.equal(await focused(), next);
    }
    await page.keyboard.press("Enter");
    await idle();
    const [asset] = (await text("#registered")).match(/02i\w{15}/);
    assert.match(await text("#panel"), new RegExp(`"aid": "${asset}"[^]*"cnf"`));

    await page.keyboard.press("Tab");
    await page.keyboard.press("Space");
    await idle();
    assert.equal(await focused(), "Sign and send");
    assert.equal(await text("#outcome"), "Accepted · 200");
    assert.match(await text("#answer-body"), new RegExp(`asset: ${asset}`));
    assert.equal(await page.locator("#steps .failed").count(), 0);
    assert.match(await text("#steps"), /signature[^]*proof signature[^]*replay/);

    for (let i = 0; i < 10; i++) await page.keyboard.press("Tab");
    assert.equal(await focused(), "tab-asset");
    for (const [key, tab, content] of [
      ["ArrowRight", "event", new RegExp(`"AssetId": "${asset}"[^]*SN-0009`)],
      ["End", "proof", /dpop\+jwt[^]*"htm": "POST"/],
      ["ArrowRight", "access", /sfdc-core-token/],
      ["ArrowRight", "actor", /"SerialNumber": "SN-0009"/],
      ["Home", "access", /"scp"/],
      ["ArrowLeft", "proof", /"ath"/],
    ]) {
      await page.keyboard.press(key);
      assert.equal(await focused(), `tab-${tab}`);
      assert.match(await text("#panel"), content);
      await picture(tab);
    }
    await accessible("accepted");
  });

  await step("each misuse names its check", async () => {
    await page.getByRole("tab", { name: "Asset" }).click();
    for (const [name, status, reason, check] of [
      ["Replay the request", 401, "proof_replayed", "replay"],
      ["Leave out the proof", 401, "proof_missing", "proof"],
      ["Alter the URL", 401, "proof_invalid", "proof htu"],
      ["Use an old proof", 401, "proof_invalid", "proof iat"],
      ["Post to another asset", 403, "claim_mismatch", "match"],
      ["Alter the token", 401, "signature_invalid", "signature"],
      ["Use an expired token", 401, "token_expired", "expiry"],
      ["Use another org's token", 401, "issuer_unknown", "issuer"],
      ["Sign with another key", 401, "proof_key_mismatch", "proof key"],
    ]) {
      await press(name);
      const failed = await page.locator("#steps li:last-child.failed > span").textContent();
      assert.deepEqual([await text("#outcome"), await text("#reason"), failed], [`Refused · ${status}`, reason, `${check} failed`], name);
      assert.match(await text("#steps .failed"), /Fix\s+\w/);
      await picture(reason);
    }
    await page.mouse.move(0, 0);
    await picture("refused");
    await accessible("refused");
    await press("Sign and send");
    assert.equal(await text("#outcome"), "Accepted · 200");
  });

  await step("dark, and on a phone", async () => {
    await press("Alter the URL");
    await page.emulateMedia({ colorScheme: "dark" });
    await accessible("dark");
    await picture("dark");
    await page.setViewportSize({ width: 360, height: 740 });
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    await picture("phone");
  });

  await step("a name stays text, and a first request can be replayed", async () => {
    const name = `<img src=x> Pümpe 泵`;
    await page.getByLabel("Name").fill(name);
    await page.getByLabel("Serial number").fill("SN-0010");
    await press("Make a key and register");
    await page.getByRole("tab", { name: "Event" }).click();
    assert.ok((await text("#registered")).startsWith(name) && (await text("#panel")).includes(name));
    assert.equal(await page.locator("main img").count(), 0);
    await press("Replay the request");
    assert.equal(await text("#reason"), "proof_replayed");
    assert.deepEqual(complaints, []);
  });

  await step("the page's policy is in force", async () => {
    await assert.rejects(page.evaluate(() => (document.body.innerHTML = "<b>markup</b>")), /TrustedHTML/);
  });

  await step("a demo that has stopped is reported", async () => {
    await context.setOffline(true);
    await press("Sign and send");
    assert.match(await text("#problem"), /still running/);
    await context.setOffline(false);
  });

  await step("another origin can neither call nor frame it", async () => {
    const site = createServer((_, response) => response.setHeader("Content-Type", "text/html").end(`<iframe src="${url}"></iframe>`));
    await once(site.listen(0, "127.0.0.1"), "listening");
    site.unref();
    const other = await context.newPage();
    await other.goto(`http://127.0.0.1:${site.address().port}`);
    assert.equal(await other.frames()[1].locator("#register").count(), 0);
    const post = (target) => fetch(target, { method: "POST", headers: { "Content-Type": "application/json" }, body: "{}" });
    await assert.rejects(other.evaluate(post, `${url}/api/setting`), /Failed to fetch/);
    // A form needs no permission to be sent, so the server itself must refuse it.
    const [answer] = await Promise.all([other.waitForResponse(`${url}/api/setting`), other.evaluate((action) => {
      document.body.appendChild(Object.assign(document.createElement("form"), { action, method: "post" })).submit();
    }, `${url}/api/setting`)]);
    assert.equal(answer.status(), 403);
  });
} finally {
  await browser.close();
}
