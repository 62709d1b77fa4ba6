// Checks that the key editor changes only what it is asked to, loses no draft, and says what happened.

/** @import { Request } from "playwright-core" */

import assert from "node:assert/strict";

import {
  MARKUP, answering, button, delay, entry, intercept, listPrefix, logIn, page, photograph, press, refuse, sees, store,
  stored,
} from "./page-driver.js";

/** Presses a button, and waits for an outcome. @type {(name: string, outcome: string | RegExp) => Promise<void>} */
async function pressFor(name, outcome) {
  await press(name);
  await sees("#outcome", outcome);
}

/** @param {string} key */
async function get(key, outcome = "written") {
  await page.fill("#key", key);
  await pressFor("Get", outcome);
}

/** Gets a key in place of a draft. @param {string} key */
const getInstead = (key) => answering("accept", /Discard your draft/, () => get(key));

/** @param {string} text */
const holds = async (text) => assert.equal(await page.inputValue("#value"), text);

/**
 * @param {string} key
 * @param {number} seconds
 */
async function expiresAfter(key, seconds) {
  const { timestamp, expiresAt = 0 } = await entry(key);
  assert.ok(Math.abs(expiresAt - timestamp - seconds * 1000) < 60_000, `${key} lasts ${expiresAt - timestamp} ms`);
}

export async function theKeyboardIsEnoughAndAWriteAsksForAHigherToken() {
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
  await page.locator("#put:focus").waitFor();
  await page.keyboard.press("Enter");
  await sees("#keys li", /^typed$/);
  assert.equal(await stored("typed"), '"by keyboard"');
}

export async function markupStaysTextAndWhatIsReadIsPutBackUnchanged() {
  const values = new Map([
    [`odd/${MARKUP}`, JSON.stringify(`</textarea>${MARKUP}`)],
    ["odd/../numbers?#%41", "[12345678901234567890.10, 1e400]"],
    ["odd/two\nlines", '"carriage\\r\\nreturn"'],
  ]);
  for (const [key, json] of values) await store(key, json, "ttl=3600");
  await listPrefix("odd/", /^3 keys/);
  assert.deepEqual(await page.locator("#keys li").allTextContents(), [...values.keys()].sort());
  for (const [key, json] of values) {
    await page.locator("#keys button", { hasText: key }).click();
    await sees("#outcome", "written");
    const before = await entry(key);
    await pressFor("Put", "Stored");
    const after = await entry(key);
    assert.notEqual(after.version, before.version);
    assert.equal(await stored(key), json);
    assert.ok(after.expiresAt, `${key} lost its expiry`);
    assert.equal(after.expiresAt, before.expiresAt);
    assert.equal(await page.locator("#browser img, #browser b").count(), 0);
  }

  await page.fill("#value", "007");
  await pressFor("Put", "the value is not JSON");
  await answering("accept", /Delete odd\/two\nlines/, () => press("Delete"));
  await sees("#listed", /^2 keys/);
  await pressFor("Get", "has no value");
  await holds("007");
  await answering("accept", /Discard your draft/, () => page.locator("#keys button", { hasText: MARKUP }).click());
  await sees("#outcome", "written");
}

export async function aChangeMadeSinceTheKeyWasLoadedIsNotOverwritten() {
  await get("shared", "has no value");
  for (const [json, name] of /** @type {const} */ ([["1", "Put"], ["2", "Put"], ["3", "Delete"]])) {
    await store("shared", json);
    await page.fill("#value", "7");
    await (name === "Delete" ? answering("accept", /Delete shared/, () => press(name)) : press(name));
    await sees("#outcome", "has changed since it was loaded");
    assert.equal(await stored("shared"), json);
    await getInstead("shared");
  }
  await page.fill("#value", "7");
  await pressFor("Put", "Stored");
  assert.equal(await stored("shared"), "7");
}

export async function aValueThatIsNotShownSurvivesPutAndTakesANewExpiry() {
  for (const [key, value, query] of /** @type {const} */ ([
    ["hidden/raw", "some bytes", "raw"],
    ["hidden/large", JSON.stringify("x".repeat(300 << 10)), ""],
  ])) {
    await store(key, value, query);
    await get(key);
    await pressFor("Put", "has a value that is not shown");
    await page.fill("#ttl", "7200");
    await pressFor("Put", `Kept the value of ${key}. Expires in 2 hours`);
    await expiresAfter(key, 7200);
    await page.selectOption("#expiry", "never");
    await pressFor("Put", "No expiry");
    assert.equal((await entry(key)).expiresAt, undefined);
    assert.ok((await stored(key)) === value, `${key} has changed`);
  }
  await photograph("hidden");
  await page.fill("#key", "hidden/copy");
  await pressFor("Put", "cannot be copied");
  await page.fill("#key", "hidden/large");
  await page.fill("#value", "small");
  await answering("accept", /not shown. Replace it/, () => pressFor("Put", "Stored"));
  assert.equal(await stored("hidden/large"), '"small"');
}

export async function aGetThatFailedLeavesTheValueAndTheFieldsAlone() {
  await store("unread", '"precious"');
  await get("absent", "has no value");
  const getInVain = async () => {
    const stop = await intercept(/\/kv\/unread\?/, (route) => route.abort());
    await get("unread", "Could not read unread: the node did not answer");
    stop();
  };
  await getInVain();
  await pressFor("Put", "has a value that is not shown");
  await get("unread");
  await getInVain();
  await holds("precious");
  await pressFor("Put", "Stored");
  assert.equal(await stored("unread"), '"precious"');
}

export async function anExpiryChangesOnlyWhenAsked() {
  await store("session", '"old"', "ttl=540");
  const { expiresAt } = await entry("session");
  await page.fill("#key", "session");
  await pressFor("Get", /Expires in [5-9] minutes/);
  await page.fill("#value", "new");
  await pressFor("Put", "Stored session. Its expiry is unchanged");
  assert.equal((await entry("session")).expiresAt, expiresAt);

  await page.fill("#value", "by Enter");
  await page.fill("#ttl", "7200");
  await page.keyboard.press("Enter");
  await sees("#outcome", "Stored session. Expires in 2 hours");
  assert.equal(await stored("session"), '"by Enter"');
  await expiresAfter("session", 7200);
  const renewed = await entry("session");
  await pressFor("Put", "Its expiry is unchanged");
  assert.equal((await entry("session")).expiresAt, renewed.expiresAt);

  await page.selectOption("#expiry", "never");
  await pressFor("Put", "No expiry");
  assert.equal((await entry("session")).expiresAt, undefined);
}

export async function aClusterThatTakesNoConditionsYetLosesNoChangeAndNoExpiry() {
  await store("upgraded", '"old"', "ttl=540");
  const stop = await intercept(/\/kv\/upgraded/, (route) =>
    route.request().headers()["if-match"] ? refuse(route, 409, "not_enabled") : route.fallback());
  await get("upgraded");
  const { expiresAt = 0 } = await entry("upgraded");
  await page.fill("#value", "new");
  await pressFor("Put", "Stored");
  const moved = ((await entry("upgraded")).expiresAt ?? 0) - expiresAt;
  assert.ok(Math.abs(moved) < 60_000, `the expiry moved by ${moved} ms`);
  await store("upgraded", '"theirs"');
  await pressFor("Put", "has changed since it was loaded");
  assert.equal(await stored("upgraded"), '"theirs"');
  stop();
}

export async function aKeyThatWasOnlyNamedIsReplacedOnlyIfTheUserAgrees() {
  await store("named/a", '"a"', "ttl=3600");
  await store("named/b", '"b"');
  const { expiresAt } = await entry("named/a");
  await get("named/a");
  await get("named/b");
  await page.fill("#key", "named/a");
  await answering("dismiss", /named\/a already has a value/, () => pressFor("Put", "Not stored"));
  assert.equal(await stored("named/a"), '"a"');
  await answering("accept", /Replace it/, () => pressFor("Put", "Stored"));
  assert.equal(await stored("named/a"), '"b"');
  assert.equal((await entry("named/a")).expiresAt, expiresAt);

  // What the user agrees to replace is the value that the question was about.
  await page.fill("#key", "named/b");
  const stop = await intercept(/\/kv\/named%2Fb$/, async (route) => {
    await store("named/b", '"theirs"');
    await route.fallback();
  });
  await answering("accept", /Replace it/, () => pressFor("Put", "has changed since"));
  stop();
  assert.equal(await stored("named/b"), '"theirs"');

  await page.fill("#key", "named/none");
  await pressFor("Delete", "Nothing to delete");
}

export async function aDraftIsDiscardedOnlyIfTheUserAgrees() {
  await store("draft/a", '"a"');
  await store("draft/b", '"b"');
  await listPrefix("draft/", /^2 keys/);
  await get("draft/a");
  await page.fill("#value", "my work");
  await answering("dismiss", /Discard your draft/, () => pressFor("draft/b", "Kept your draft"));
  assert.equal(await page.inputValue("#key"), "draft/a");
  await answering("dismiss", /^beforeunload/, () => page.evaluate(() => location.reload()));
  await holds("my work");
  await getInstead("draft/a");

  const release = await delay(/\/kv\/draft%2Fb\?/);
  await pressFor("draft/b", "Reading draft/b");
  await page.fill("#value", "typed meanwhile");
  release();
  await sees("#outcome", "Kept your draft");
  await holds("typed meanwhile");
  await getInstead("draft/b");
}

export async function aRepeatedPressWritesOnce() {
  let writes = 0;
  const count = (/** @type {Request} */ request) => (writes += Number(request.method() === "PUT"));
  page.on("request", count);
  await get("once", "has no value");
  await page.fill("#value", "1");
  const release = await delay(/\/kv\/once$/);
  await button("Put").dblclick();
  await page.keyboard.down("Enter");
  release();
  await sees("#outcome", "Stored once");
  // Enter is still held down, and a second click may come after a fast answer.
  await page.keyboard.down("Enter");
  await page.keyboard.up("Enter");
  await page.mouse.down({ clickCount: 2 });
  await page.mouse.up({ clickCount: 2 });
  await get("once");
  page.off("request", count);
  assert.equal(writes, 1);
}

export async function aWriteWithoutAnAnswerIsNotCalledAFailure() {
  await get("unsure", "has no value");
  await page.fill("#value", "sent");
  let stop = await intercept(/\/kv\/unsure$/, (route) => refuse(route, 504, "outcome_unknown"));
  await pressFor("Put", "It may have been applied (it is outcome_unknown)");
  stop();
  stop = await intercept(/\/kv\/unsure$/, (route) => route.fetch().then(() => route.abort()));
  await pressFor("Put", "It may have been applied (the node did not answer)");
  stop();
  await getInstead("unsure");
  await holds("sent");
}
