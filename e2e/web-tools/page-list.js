// Checks that the key list follows changes, recovers, and moves nothing that the user is aiming at.

import assert from "node:assert/strict";

import {
  MARKUP, api, button, intercept, listPrefix, order, page, pathOf, press, refuse, sees, store, stored,
} from "./page-driver.js";

const scrollTop = () => page.locator("#keys").evaluate((list) => list.scrollTop);
const focusedKey = () => page.locator("#keys button:focus").textContent();
const leaveTheList = () => page.locator("#listed").hover();

/** How far below the top of the list a key's row is. @param {string} key */
async function offsetOf(key) {
  const [row, list] = [await button(key).boundingBox(), await page.locator("#keys").boundingBox()];
  assert.ok(row && list);
  return row.y - list.y;
}

export async function keysAreListedInPagesThatOpenAtTheirTop() {
  await listPrefix("data/", /^100 keys on page 1/);
  for (const [name, first] of /** @type {const} */ ([
    ["Next page", "data/00000100"],
    ["Next page", "data/00000200"],
    ["Previous page", "data/00000100"],
    ["Previous page", "data/00000000"],
  ])) {
    await page.locator("#keys li:last-child").scrollIntoViewIfNeeded();
    await press(name);
    await sees("#keys li:first-child", first);
    assert.equal(await scrollTop(), 0);
  }
  await sees("#keys", "data/00000099");
  assert.ok(await button("Previous page").isDisabled());
}

export async function theListIsOneStopForTab() {
  await listPrefix("data/", /^100 keys on page 1/);
  for (const key of ["Tab", "End", "ArrowUp"]) await page.keyboard.press(key);
  assert.equal(await focusedKey(), "data/00000098");
  for (const key of ["Home", "ArrowDown", "Enter"]) await page.keyboard.press(key);
  await sees("#outcome", "written");
  assert.equal(await page.inputValue("#key"), "data/00000001");
  for (let presses = 0; presses < 5; presses++) await page.keyboard.press("Tab");
  assert.equal(await page.locator(":focus").getAttribute("id"), "value");
}

export async function writesMoveNoRowThatTheUserIsAimingAt() {
  await listPrefix("data/", /^100 keys on page 1/);
  await button("data/00000003").hover();
  await page.mouse.down();
  await store("data/00000000+", "1");
  await sees("#following", "Changes wait until you leave the list");
  await page.mouse.up();
  await sees("#outcome", "written");
  assert.equal(await page.inputValue("#key"), "data/00000003");
  await leaveTheList();
  await sees("#keys", "data/00000000+");

  await button("data/00000060").scrollIntoViewIfNeeded();
  const before = await offsetOf("data/00000060");
  await store("data/00000001+", "1");
  await sees("#keys", "data/00000001+");
  assert.ok(Math.abs((await offsetOf("data/00000060")) - before) < 2, "a refresh moved the rows in view");
  assert.equal(await focusedKey(), "data/00000003");

  await page.keyboard.press("ArrowDown");
  await api(pathOf("data/00000004"), { method: "DELETE" });
  await sees("#following", "Changes wait until you leave the list");
  assert.equal(await focusedKey(), "data/00000004");
  await page.keyboard.press("Tab");
  await button("data/00000004").waitFor({ state: "detached" });
}

export async function theListFollowsChangesAndTheEditorSaysWhenItsKeyHasOne() {
  await listPrefix("live/", /^0 keys/);
  const expiring = `live/${MARKUP}\n\nexpires`;
  await store("live/stays", "1");
  await store(expiring, "1");
  await sees("#listed", /^2 keys/);
  await press("live/stays");
  await sees("#outcome", "written");
  await leaveTheList();
  await store(expiring, "1", "ttl=1");
  await sees("#listed", /^1 key/);
  assert.equal(await focusedKey(), "live/stays");
  assert.ok(await page.locator("#outdated").isHidden());
  await store("live/stays", "2");
  await page.locator("#outdated").waitFor();
  await press("Get");
  await page.locator("#outdated").waitFor({ state: "hidden" });
}

export async function theListRecoversByItselfAfterAnError() {
  await listPrefix("data/", /^100 keys/);
  const stopRefusingLists = await intercept(/\/kv\?/, (route) => refuse(route, 503, "overloaded"));
  await listPrefix("live/", /it is overloaded. Trying again/);
  assert.equal(await page.locator("#keys li").count(), 0);
  // More than the start of the watch accounts for.
  for (let retries = 0; retries < 3; retries++) await page.waitForResponse(/\/kv\?/);
  stopRefusingLists();
  await sees("#listed", /^1 key$/);

  // As a member answers that is leaving.
  const stopRefusingWatches = await intercept(/\/watch\?/, (route) => route.fulfill({ body: "retry: 250\n" }));
  await listPrefix("live", /^1 key$/);
  await sees("#following", "No watch is open");
  await store("live/polled", "1");
  await sees("#keys", "live/polled");
  stopRefusingWatches();
  await sees("#following", "The list follows changes");
}

export async function keysCanBeBrowsedOnAStandbyAndAfterItsPromotion() {
  await sees("#standby .card", /node-0ready/);
  await page.reload();
  await listPrefix("live/", /^2 keys/);
  await store("live/relayed", '"old"');
  await press("live/relayed");
  await sees("#outcome", "written");
  await page.fill("#value", "through a standby");
  await press("Put");
  await sees("#outcome", "Stored");
  assert.equal(await stored("live/relayed"), '"through a standby"');

  await order("switchover node-2");
  await sees("#active .card", /node-0serving/);
  await store("live/later", "1");
  await sees("#keys", "live/later");
  await sees("#following", "The list follows changes");
}
