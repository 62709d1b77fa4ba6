// Uses the status page as a person would: node page.js URL SCREENSHOT_FOLDER
//
// `e2e/tests/extras/page.rs` runs this against node-0 of three active members and a standby, all under load. A line on
// standard output is an order to it, and a line on standard input says that the order was carried out.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createInterface } from "node:readline";

import axe from "axe-core";
import { chromium } from "playwright-core";

const [url = "", screenshots = ""] = process.argv.slice(2);
const PATIENCE_MS = 120_000;
const WIDE = { width: 1180, height: 766 };
const MARKUP = '<img src=x onerror="document.title=1"><b>&amp;</b>';

const browser = await chromium.launch({
  executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
  args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
});
const page = await browser.newPage({ viewport: WIDE, locale: "en-GB" });
page.setDefaultTimeout(PATIENCE_MS);

/** @type {string[]} */
const faults = [];
page.on("pageerror", (error) => faults.push(String(error.stack)));
page.on("request", (request) => request.url().startsWith(url) || faults.push(`a request for ${request.url()}`));
page.on("console", (line) => line.text().includes("Content Security Policy") && faults.push(line.text()));
page.on("dialog", (dialog) => dialog.accept());

const input = createInterface({ input: process.stdin });
const answers = input[Symbol.asyncIterator]();

/** @param {string} words */
async function order(words) {
  console.log(words);
  assert.equal((await answers.next()).value, "done");
}

/**
 * @param {string} selector
 * @param {string | RegExp} text
 */
const sees = (selector, text) => page.locator(selector, { hasText: text }).first().waitFor();

/** @param {string} name */
const photograph = (name, fullPage = true) => page.screenshot({ path: `${screenshots}/${name}.png`, fullPage });

/** @param {string} name */
const press = (name) => page.getByRole("button", { name, exact: true }).click();

/** @param {string} token */
async function logIn(token) {
  await page.locator("#token:focus").waitFor();
  await page.keyboard.type(token);
  await page.keyboard.press("Enter");
}

/**
 * Asks the API directly, and not through the page.
 * @param {string} key
 * @param {RequestInit} [options]
 */
const api = (key, options, query = "") =>
  fetch(`${url}/kv/${encodeURIComponent(key)}?${query}`, {
    ...options,
    headers: { authorization: "Bearer write-secret" },
  });

/** @param {string} key */
const stored = async (key) => (await api(key, {}, "raw")).text();

async function itAsksForATokenAndRefusesAWrongOne() {
  await page.goto(url);
  await sees("#login", "needs a token");
  await logIn("wrong");
  await sees("#login", "the token is not valid");
  await photograph("token");
  await logIn("read-secret");
  await sees("#headline", "3 members are serving, and 1 standby is ready");
  await sees("#at-risk", "Losing the machine laptop would cost a quorum.");
  await sees("#rates", /^[1-9]\d*\/s, none failing/);
}

async function theStandbyStepsInAndTheLostMemberReturnsAsTheStandby() {
  const radius = (/** @type {string} */ id) =>
    page.locator(".track", { hasText: id }).locator(".kept").getAttribute("r");
  const slotRadius = await radius("node-1");
  const chartCovers = (/** @type {number} */ seconds) =>
    page.locator(`//*[@id="chart"]/*[@x < ${60 - seconds}]`).first().waitFor({ state: "attached" });
  await chartCovers(18);
  await order("kill node-1");
  await sees(".card", /node-1(down|not answering)/);
  await photograph("down");
  await sees("#headline", "standby-0 stepped in for node-1");
  await sees("#active .card", /standby-0serving.*Requests[1-9]/);
  await sees("#standby .card", "node-1down");
  await sees("#handovers li", /standby-0 for node-1, took \d.*process exited/);
  const panels = await page.locator("#history").boundingBox();
  assert.ok(panels && panels.y + panels.height < 1.1 * WIDE.height, "the live panels do not fit on one screen");
  assert.equal(await radius("standby-0"), slotRadius);
  await chartCovers(40);
  await photograph("status", false);
  await order("start node-1");
  await sees("#standby .card", /node-1ready.*Lag0 writes/);
}

async function theKeyboardIsEnoughAndAWriteAsksForAHigherToken() {
  const tabTo = async (/** @type {string} */ id) => {
    for (let presses = 0; (await page.evaluate(() => document.activeElement?.id)) !== id; presses++) {
      assert.ok(presses < 20, `Tab does not reach #${id}`);
      await page.keyboard.press("Tab");
    }
  };
  await tabTo("prefix");
  await page.keyboard.type("typed\n");
  await sees("#listed", /^0 keys/);
  await tabTo("key");
  await page.keyboard.type("typed");
  await tabTo("value");
  await page.keyboard.type("by keyboard");
  await tabTo("put");
  await page.keyboard.press("Enter");
  await sees("#login", "needs the write token");
  await logIn("write-secret");
  await tabTo("put");
  await page.keyboard.press("Enter");
  await sees("#keys li", /^typed$/);
  assert.equal(await stored("typed"), '"by keyboard"');
}

async function keysAreListedInPages() {
  await page.fill("#prefix", "data/");
  await press("List");
  await sees("#keys", "data/00000099");
  await press("Next page");
  await sees("#keys li:first-child", "data/00000100");
}

async function markupStaysTextAndWhatIsReadIsPutBackUnchanged() {
  const values = new Map([
    [`odd/${MARKUP}`, JSON.stringify(`</textarea>${MARKUP}`)],
    ["odd/../numbers?#%41", "[12345678901234567890.10, 1e400]"],
    ["odd/two\nlines", '"carriage\\r\\nreturn"'],
  ]);
  for (const [key, json] of values) await api(key, { method: "PUT", body: `{"value":${json}}` }, "ttl=3600");
  await page.fill("#prefix", "odd/");
  await press("List");
  await sees("#listed", /^3 keys/);
  assert.deepEqual(await page.locator("#keys li").allTextContents(), [...values.keys()].sort());
  for (const [key, json] of values) {
    await page.locator("#keys button", { hasText: key }).click();
    await sees("#outcome", "written");
    const before = (await api(key)).headers.get("etag");
    await press("Put");
    await sees("#outcome", "Stored");
    assert.notEqual((await api(key)).headers.get("etag"), before);
    assert.equal(await stored(key), json);
    assert.ok((await (await api(key)).json()).expiresAt, `${key} lost its expiry`);
  }
  assert.equal(await page.locator("#browser img, #browser b").count(), 0);

  await page.fill("#value", "007");
  await press("Put");
  await sees("#outcome", "the value is not JSON");
  await press("Delete");
  await sees("#listed", /^2 keys/);
  await press("Get");
  await sees("#outcome", "the key has no value");
  await page.locator("#keys button", { hasText: MARKUP }).click();
  await sees("#outcome", "written");
}

async function aChangeMadeSinceTheKeyWasLoadedIsNotOverwritten() {
  await page.fill("#key", "shared");
  for (const [json, button] of /** @type {const} */ ([["1", "Put"], ["2", "Put"], ["3", "Delete"]])) {
    await press("Get");
    await sees("#outcome", json === "1" ? "the key has no value" : "written");
    await api("shared", { method: "PUT", body: `{"value":${json}}` }, "consistency=quorum");
    await page.fill("#value", "7");
    await press(button);
    await sees("#outcome", "has changed since it was loaded");
    assert.equal(await stored("shared"), json);
  }
  await press("Get");
  await sees("#outcome", "written");
  await page.fill("#value", "7");
  await press("Put");
  await sees("#outcome", "Stored");
  assert.equal(await stored("shared"), "7");
}

async function theListFollowsChangesAndTheEditorSaysWhenItsKeyHasOne() {
  await page.fill("#prefix", "live/");
  await press("List");
  await sees("#listed", /^0 keys/);
  await api("live/stays", { method: "PUT", body: '{"value":1}' });
  await api(`live/${MARKUP}\n\nexpires`, { method: "PUT", body: '{"value":1}' }, "ttl=5");
  await sees("#listed", /^2 keys/);
  await page.locator("#keys button", { hasText: "live/stays" }).click();
  await sees("#listed", /^1 key/);
  assert.equal(await page.locator("#keys button:focus").textContent(), "live/stays");
  assert.ok(await page.locator("#outdated").isHidden());
  await api("live/stays", { method: "PUT", body: '{"value":2}' });
  await page.locator("#outdated").waitFor();
  await press("Get");
  await page.locator("#outdated").waitFor({ state: "hidden" });
}

async function theListFollowsChangesAgainOnceItsNodeIsActiveAgain() {
  await sees("#standby .card", /node-0ready/);
  await sees("#following", "The list is not following changes");
  await order("switchover node-2");
  await sees("#active .card", /node-0serving/);
  await api("live/later", { method: "PUT", body: '{"value":1}' });
  await sees("#keys", "live/later");
  await sees("#following", "The list follows changes");
}

async function itIsAccessibleInLightInDarkAndOnANarrowScreen() {
  await page.evaluate(axe.source);
  for (const [name, colorScheme, viewport] of /** @type {const} */ ([
    ["narrow", "light", { width: 320, height: 640 }],
    ["dark", "dark", WIDE],
    ["light", "light", WIDE],
  ])) {
    await page.setViewportSize(viewport);
    // Without transitions, so that contrast is measured between the final colours.
    await page.emulateMedia({ colorScheme, reducedMotion: "reduce" });
    await photograph(name);
    const { violations } = /** @type {axe.AxeResults} */ (await page.evaluate("axe.run({preload: false})"));
    const found = violations.map(({ id, nodes }) => `${name}: ${id}: ${nodes[0]?.html} ${nodes[0]?.failureSummary}`);
    assert.deepEqual(found, []);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), viewport.width);
    const red = await page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)));
    assert.equal(red < 128, colorScheme === "dark");
  }
}

async function aRescaleShowsItsProgress() {
  await order("join-slowly node-3");
  await order("rescale 4");
  await sees("#headline", "Rescaling from 3 to 4 active members");
  await sees("#progress-text", /^[1-9]\d?% of 768 partition copies/);
  await photograph("rescale");
  await sees("#headline", "4 members are serving");
  await sees("#active .card", /node-3serving.*Share75%/);
}

async function itSaysWhenItHasLostItsNodeAndRecovers() {
  await order("kill node-0");
  await sees("#lost", "Lost contact with node-0");
  await photograph("lost");
  await sees("#lost a", "node-2");
  await order("await-replacement node-0");
  await order("start node-0");
  await page.locator("#lost").waitFor({ state: "hidden" });
}

async function aTokenCanBeForgottenAndCanComeInALink() {
  await press("Forget token");
  await sees("#login", "needs a token");
  await page.goto(`${url}/ui/#token=read-secret`);
  await sees("#active .card", "node-3");
  assert.equal(page.url(), `${url}/ui`);
}

try {
  for (const step of [
    itAsksForATokenAndRefusesAWrongOne,
    theStandbyStepsInAndTheLostMemberReturnsAsTheStandby,
    theKeyboardIsEnoughAndAWriteAsksForAHigherToken,
    keysAreListedInPages,
    markupStaysTextAndWhatIsReadIsPutBackUnchanged,
    aChangeMadeSinceTheKeyWasLoadedIsNotOverwritten,
    theListFollowsChangesAndTheEditorSaysWhenItsKeyHasOne,
    itIsAccessibleInLightInDarkAndOnANarrowScreen,
    aRescaleShowsItsProgress,
    itSaysWhenItHasLostItsNodeAndRecovers,
    theListFollowsChangesAgainOnceItsNodeIsActiveAgain,
    aTokenCanBeForgottenAndCanComeInALink,
  ]) {
    console.error(`  ${step.name}`);
    await step();
    assert.deepEqual(faults, []);
  }
} catch (error) {
  console.error("The page said:", await page.locator("body").innerText(), faults);
  await photograph("failure");
  throw error;
} finally {
  input.close();
  await browser.close();
}
