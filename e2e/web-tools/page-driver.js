// The browser that the status page's checks share, and their ways to use the page and the cluster.

/** @import { Route } from "playwright-core" */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createInterface } from "node:readline";

import { chromium } from "playwright-core";

export const [url = "", screenshots = ""] = process.argv.slice(2);
export const WIDE = { width: 1180, height: 766 };
export const MARKUP = '<img src=x onerror="document.title=1"><b>&amp;</b>';
const PATIENCE_MS = 120_000;

const browser = await chromium.launch({
  executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
  args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
});
export const page = await browser.newPage({ viewport: WIDE, locale: "en-GB" });
page.setDefaultTimeout(PATIENCE_MS);
// The browser's clock is ten minutes ahead throughout, so whatever relies on it goes wrong.
await page.addInitScript(() => {
  const { now } = Date;
  Date.now = () => now() + 600_000;
});

/** @type {string[]} */
export const faults = [];
let isQuestionExpected = false;
page.on("pageerror", (error) => faults.push(String(error.stack)));
page.on("request", (request) => request.url().startsWith(url) || faults.push(`a request for ${request.url()}`));
page.on("console", (line) => line.text().includes("Content Security Policy") && faults.push(line.text()));
page.on("dialog", (dialog) => {
  if (isQuestionExpected) return;
  faults.push(`an unexpected question: ${dialog.type()} ${dialog.message()}`);
  dialog.accept();
});

const input = createInterface({ input: process.stdin });
const answers = input[Symbol.asyncIterator]();

export async function close() {
  input.close();
  await page.unrouteAll({ behavior: "ignoreErrors" });
  await browser.close();
}

/** @param {string} words */
export async function order(words) {
  console.log(words);
  assert.equal((await answers.next()).value, "done");
}

/**
 * @param {string} selector
 * @param {string | RegExp} text
 */
export const sees = (selector, text) => page.locator(selector, { hasText: text }).first().waitFor();

/** @param {string} name */
export const photograph = (name, fullPage = true) => page.screenshot({ path: `${screenshots}/${name}.png`, fullPage });

/** @param {string} name */
export const button = (name) => page.getByRole("button", { name, exact: true });

/** @param {string} name */
export const press = (name) => button(name).click();

/** @param {string} token */
export async function logIn(token) {
  await page.locator("#token:focus").waitFor();
  await page.keyboard.type(token);
  await page.keyboard.press("Enter");
}

/**
 * Does something that makes the page ask a question, and answers it. Any other question is a fault.
 * @param {"accept" | "dismiss"} answer
 * @param {RegExp} question It is matched against the dialog's type and message.
 * @param {() => Promise<unknown>} action
 */
export async function answering(answer, question, action) {
  isQuestionExpected = true;
  const asked = page.waitForEvent("dialog").then(async (dialog) => {
    isQuestionExpected = false;
    await dialog[answer]();
    assert.match(`${dialog.type()} ${dialog.message()}`, question);
  });
  await Promise.all([asked, action()]);
}

/**
 * Lists a prefix, and waits until the page says how many keys it has.
 * @param {string} prefix
 * @param {RegExp} count
 */
export async function listPrefix(prefix, count) {
  await page.fill("#prefix", prefix);
  await press("List");
  await sees("#listed", count);
}

/**
 * Has `handle` deal with the page's requests whose path and query match, until the result is called.
 * @param {RegExp} pattern
 * @param {(route: Route) => Promise<unknown>} handle
 */
export async function intercept(pattern, handle) {
  let isOn = true;
  // It stays registered, since removing a route races with the requests that it is handling.
  await page.route(pattern, (route) => (isOn ? handle(route) : route.fallback()));
  return () => void (isOn = false);
}

/** Holds requests back, as a slow link would, until the result is called. @param {RegExp} pattern */
export async function delay(pattern) {
  let release = () => {};
  const released = new Promise((resolve) => (release = () => resolve(undefined)));
  await intercept(pattern, (route) => released.then(() => route.fallback()));
  return release;
}

/**
 * @param {Route} route
 * @param {number} status
 * @param {string} code
 */
export const refuse = (route, status, code) => route.fulfill({ status, json: { code, message: `it is ${code}` } });

/**
 * Asks the API directly, and not through the page.
 * @param {string} path
 * @param {RequestInit} [options]
 */
export const api = (path, options) =>
  fetch(`${url}/${path}`, {
    ...options,
    headers: { authorization: "Bearer write-secret", "understudy-relay": "true" },
  });

/** @param {string} key */
export const pathOf = (key) => `kv/${encodeURIComponent(key)}`;

/**
 * @param {string} key
 * @param {string} value JSON, or with `raw` in the query any text.
 */
export async function store(key, value, query = "") {
  const body = query.includes("raw") ? value : `{"value":${value}}`;
  const response = await api(`${pathOf(key)}?${query}`, { method: "PUT", body });
  assert.equal(response.status, 200, await response.text());
}

/** @param {string} key */
export const stored = async (key) => (await api(`${pathOf(key)}?raw`)).text();

/**
 * @param {string} key
 * @returns {Promise<{version?: string, timestamp: number, expiresAt?: number}>}
 */
export const entry = async (key) => (await api(pathOf(key))).json();
