// Checks of what the status page says about the cluster.

import assert from "node:assert/strict";

import axe from "axe-core";

import {
  WIDE, api, button, intercept, listPrefix, logIn, order, page, photograph, press, sees, store, url,
} from "./page-driver.js";

export async function itAsksForATokenAndRefusesAWrongOne() {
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

export async function theStandbyStepsInAndTheLostMemberReturnsAsTheStandby() {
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

export async function itIsAccessibleInLightInDarkAndOnANarrowScreen() {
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

export async function aRescaleShowsItsProgress() {
  await order("join-slowly node-3");
  await order("rescale 4");
  await sees("#headline", "Rescaling from 3 to 4 active members");
  await sees("#progress-text", /^[1-9]\d?% of 768 partition copies/);
  await photograph("rescale");
  await sees("#headline", "4 members are serving");
  await sees("#active .card", /node-3serving.*Share75%/);
}

export async function itSaysWhenItHasLostItsNodeAndRecovers() {
  await order("kill node-0");
  await sees("#lost", "Lost contact with node-0");
  await photograph("lost");
  await sees("#lost a", "node-2");
  await order("await-replacement node-0");
  await order("start node-0");
  await page.locator("#lost").waitFor({ state: "hidden" });
}

export async function aTokenCanBeForgottenAndCanComeInALink() {
  await press("Forget token");
  await sees("#login", "needs a token");
  await page.goto(`${url}/ui/#token=read-secret`);
  await sees("#active .card", "node-3");
  assert.equal(page.url(), `${url}/ui`);
}

/**
 * Changes the node's answers on their way to the page, until the result is called.
 * @param {RegExp} pattern
 * @param {(answer: any) => void} change
 */
const alter = (pattern, change) =>
  intercept(pattern, async (route) => {
    const response = await route.fetch();
    const json = await response.json();
    change(json);
    await route.fulfill({ response, json });
  });

export async function aCardSaysWhichKeysItCounts() {
  await sees("#active .card", /node-0.*Live keys[1-9]/);
  const stop = await alter(/\/cluster\/status$/, ({ members }) => {
    for (const { id, result = {} } of members) {
      Object.assign(result, { keys: 20_006, liveKeys: id === "node-0" ? 6 : null });
    }
  });
  await sees("#active .card", /node-0.*Live keys6 /);
  await sees("#active .card", /node-2.*Keys, expired too20,006 /);
  stop();
}

export async function aDangerOfAnyKindComesIntoSightAndMovesNothingUnderThePointer() {
  // At the top of a page, the browser itself keeps nothing in place.
  await page.setViewportSize({ ...WIDE, height: 1000 });
  await page.evaluate(() => scrollTo(0, 0));
  await button("Get").hover();
  const before = await button("Get").boundingBox();
  const dangers = [{ kind: "unknown", message: "A <b>new</b> danger." }, { kind: "restoring", message: "Wait." }];
  const stop = await alter(/\/cluster$/, (cluster) => Object.assign(cluster, { dangers }));
  await sees("#dangers", "A <b>new</b> danger.Wait.");
  await sees("#headline", "No keys are served until the restore is complete");
  const [after, panel] = [await button("Get").boundingBox(), await page.locator("#dangers").boundingBox()];
  assert.ok(before && after && Math.abs(after.y - before.y) < 2, `Get moved from ${before?.y} to ${after?.y}`);
  assert.ok(panel && panel.y >= 0, "the danger is out of sight");
  stop();
  await page.locator("#dangers").waitFor({ state: "hidden" });
}

/** Waits until the node reports a danger, and the page shows its message. @param {string} kind */
async function seesDanger(kind) {
  await page.waitForResponse(async (response) => {
    if (!response.url().endsWith("/cluster")) return false;
    /** @type {{dangers?: {kind: string, message: string}[]}} */
    const { dangers } = await response.json().catch(() => ({}));
    const danger = dangers?.find((danger) => danger.kind === kind);
    return danger !== undefined && (await page.locator("#dangers").textContent())?.includes(danger.message) === true;
  });
}

async function seesThatNothingFailsOver() {
  await sees("#headline", "nothing will fail over");
  await sees("#standby .card", "cannot step in");
  assert.doesNotMatch(await page.locator("#live").innerText(), /\bready/);
}

export async function itSaysWhenNothingWillFailOverAndWhenAQuorumIsLost() {
  await store("last/key", "1", "consistency=all");
  await sees("#headline", "1 standby is ready");
  await order("kill zookeeper");
  await seesDanger("zookeeper_unreachable");
  await seesThatNothingFailsOver();
  await order("start zookeeper");
  await order("await-settled cluster");
  await sees("#headline", "1 standby is ready");

  await order("kill controller");
  await seesDanger("no_controller");
  await seesThatNothingFailsOver();

  /** @type {{members: {id: string, role: string}[]}} */
  const { members } = await (await api("cluster")).json();
  const victims = members.filter(({ id, role }) => role === "active" && id !== "node-0").slice(0, 2);
  for (const { id } of victims) await order(`kill ${id}`);
  await seesDanger("quorum_lost");
  await sees("#headline", "A quorum is lost");
  await listPrefix("last/", /^1 key. No quorum answered/);
  await photograph("dangers");

  // Neither may be able to catch up before the other is back.
  for (const { id } of victims) await order(`launch ${id}`);
  await order("start controller");
  await page.locator("#dangers").waitFor({ state: "hidden" });
  await sees("#listed", /^1 key$/);
}
