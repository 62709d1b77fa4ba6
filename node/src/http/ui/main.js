// Asks the node for news, hands it to each part of the page, and says when the node is lost or wants a token.

/** @import { ClusterInfo, LayoutInfo, Report } from "./api.js" */

import { Refusal, fetchLayout, fetchReports, isRefusal, token } from "./api.js";
import { find, html, keepInPlace, part, setText } from "./dom.js";
import { moment } from "./format.js";
import { showHandovers } from "./handovers.js";
import { listKeys, startKeyBrowser } from "./keys.js";
import { showMembers } from "./members.js";
import { showRing } from "./ring.js";
import { causeOf } from "./store.js";
import { latestRates, showTraffic } from "./traffic.js";
import { describeMembers, headline, progress, risk } from "./view.js";

const LAYOUT_PAUSE_MS = 400;
const REPORTS_PAUSE_MS = 1000;

/** @type {{info: LayoutInfo, cluster: ClusterInfo, at: number} | undefined} */
let known;
/** @type {Report[] | undefined} */
let reports;
let awaitsToken = false;
/** Why the latest request for the layout failed. @type {{error: unknown} | undefined} */
let lost;
/** Where the focus was before the page asked for a token. @type {Element | null} */
let focusedBefore = null;

function show() {
  if (awaitsToken) return;
  if (lost) showLost(lost.error);
  else part("lost").hidden = true;
  showDangers(known?.cluster.dangers ?? []);
  if (!known || !reports) return;
  const { layout, nodeId } = known.info;
  const members = describeMembers(known.info, known.cluster, reports);
  if (part("live").hidden) {
    part("live").hidden = false;
    listKeys();
    restoreFocus();
  }
  const [sentence, tone] = headline(layout, known.cluster, members, known.at);
  setText(part("source"), `Seen from ${nodeId} · layout ${layout.version}`);
  setText(part("headline"), sentence);
  part("summary").dataset.tone = tone;
  if (!lost) document.title = `${known.cluster.dangers?.length ? "Danger: " : ""}${sentence} · Understudy`;
  const warning = risk(known.cluster);
  setText(part("at-risk"), warning);
  part("at-risk").hidden = !warning;

  const change = progress(members);
  part("change").hidden = !change;
  if (change) {
    Object.assign(find("progress", HTMLProgressElement), { max: change.total, value: change.done });
    setText(part("progress-text"), change.text);
  }
  showMembers(members, latestRates());
  showRing(members, (layout.next ?? layout.current).replicationFactor);
  showHandovers(layout);
  part("invitation").hidden = tone !== "good" || !members.some(({ state }) => state === "ready");
}

/** @param {{message: string}[]} dangers */
function showDangers(dangers) {
  const panel = part("dangers");
  panel.hidden = !dangers.length;
  while (panel.children.length > dangers.length) panel.lastElementChild?.remove();
  dangers.forEach(({ message }, index) => setText(panel.children[index] ?? panel.appendChild(html("p", "")), message));
}

/** @param {unknown} error */
function showLost(error) {
  const { nodeId = "the node", addresses = {} } = known?.info ?? {};
  const cause = error instanceof Refusal ? error.message : `Lost contact with ${nodeId}`;
  setText(part("lost-cause"), `${cause}. Trying again${known ? `; this is how it was at ${moment(known.at)}` : ""}.`);
  if (!part("lost").hidden) return;
  const others = Object.entries(addresses).filter(([id]) => id !== nodeId);
  const links = others.map(([id, address]) => Object.assign(html("a", "", id), { href: `//${address}/ui` }));
  part("lost-others").replaceChildren(...(links.length ? ["If you can reach them, try", ...links] : []));
  part("lost").hidden = false;
  document.title = "No contact · Understudy";
}

/** @param {string} cause */
function askForToken(cause) {
  const invitation = "This cluster needs a token. The read token will do.";
  setText(part("login-cause"), token.get() ? `Refused: ${cause}.` : invitation);
  if (part("login").hidden) focusedBefore = document.activeElement;
  part("login").hidden = false;
  part("token").focus();
}

function restoreFocus() {
  if (focusedBefore instanceof HTMLElement) focusedBefore.focus();
}

/** @param {string} value */
function useToken(value) {
  token.set(value);
  part("forget").hidden = false;
  part("login").hidden = true;
  awaitsToken = false;
}

async function followLayout() {
  const sent = token.get();
  try {
    known = await fetchLayout();
    lost = undefined;
  } catch (error) {
    lost = isRefusal(error, "unauthorized") ? undefined : { error };
    if (lost || sent !== token.get()) return;
    askForToken(causeOf(error));
    awaitsToken = part("lost").hidden = part("dangers").hidden = part("live").hidden = true;
  }
}

/** Apart from the layout, since a frozen member delays this answer just when the layout is worth watching. */
async function followReports() {
  // The other loop reports what is wrong.
  const latest = await fetchReports().catch(() => undefined);
  if (latest) showTraffic((reports = latest));
}

/**
 * @param {() => Promise<void>} follow
 * @param {number} pauseMs
 */
async function repeat(follow, pauseMs) {
  if (!awaitsToken) await follow();
  setTimeout(() => repeat(follow, pauseMs), pauseMs);
  keepInPlace(part("browser"), show);
}

part("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const field = find("token", HTMLInputElement);
  useToken(field.value);
  field.value = "";
  restoreFocus();
});
part("forget").addEventListener("click", () => {
  token.forget();
  location.reload();
});

// A link may carry a token in the fragment, which a browser sends to no server.
const given = new URLSearchParams(location.hash.slice(1)).get("token") ?? token.get();
history.replaceState(null, "", location.pathname);
if (given) useToken(given);

startKeyBrowser(askForToken);
repeat(followLayout, LAYOUT_PAUSE_MS);
repeat(followReports, REPORTS_PAUSE_MS);
