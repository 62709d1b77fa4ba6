// The key list: which page is wanted, and keeping it up to date.

import { isRefusal } from "./api.js";
import { find, part, setDisabled, setText, tell } from "./dom.js";
import { checkLoaded, loadedKey, open, startEditor } from "./editor.js";
import { counted } from "./format.js";
import { watch } from "./live.js";
import { showRows, startRows, wouldDisturb } from "./rows.js";
import { ONE_REPLICA, causeOf, list } from "./store.js";

const PAGE_KEYS = 100;
/** The least time between two listings that the user did not ask for. */
const REFRESH_MS = 500;
const RETRY_MS = 1000;

/**
 * @typedef {{prefix: string, cursors: string[]}} Place `cursors` has the `next` of each page before this one.
 * @typedef {{place: Place, keys: string[], next: string | null, hasQuorum: boolean}} Page
 */

/** @type {Place | undefined} */
let wanted;
/** @type {Page | undefined} */
let shown;
/** A newer listing, which waits while the user is aiming at a row. @type {Page | undefined} */
let held;
let listings = 0;
/** @type {{prefix: string, stop: AbortController} | undefined} */
let followed;
let isFollowing = false;
/** What the next refresh must read again. */
const stale = { list: false, loadedKey: false };
let isRefreshing = false;

/** @param {(cause: string) => void} onDenied */
export function startKeyBrowser(onDenied) {
  startEditor({ onDenied, onWritten: () => refreshSoon({ list: true }) });
  startRows(open, () => held && show(held));
  part("search").addEventListener("submit", (event) => {
    event.preventDefault();
    goTo({ prefix: find("prefix", HTMLInputElement).value, cursors: [] });
  });
  part("next").addEventListener("click", () => {
    if (shown?.next) goTo({ ...shown.place, cursors: [...shown.place.cursors, shown.next] });
  });
  part("previous").addEventListener("click", () => {
    if (shown?.place.cursors.length) goTo({ ...shown.place, cursors: shown.place.cursors.slice(0, -1) });
  });
  // A browser has only six connections to a host for all its tabs.
  document.addEventListener("visibilitychange", () => followed && follow(followed.prefix));
}

/** Lists the page that was open, or at first all keys. */
export const listKeys = () => goTo(wanted ?? { prefix: "", cursors: [] });

/** @param {Place} place */
async function goTo(place) {
  [wanted, held] = [place, undefined];
  tell("listed", "Listing…");
  if (followed?.prefix !== place.prefix) follow(place.prefix);
  if (!(await readPage(place))) refreshSoon({ list: true });
}

/** Resolves to false if it is worth trying again. @param {Place} place */
async function readPage(place) {
  const turn = ++listings;
  try {
    const page = await list(place.prefix, place.cursors.at(-1), PAGE_KEYS);
    if (turn === listings) show({ place, ...page });
    return page.hasQuorum;
  } catch (error) {
    if (turn !== listings) return true;
    // Another page's keys must not pass for this one's.
    if (shown?.place !== place) show({ place, keys: [], next: null, hasQuorum: true });
    held = undefined;
    showFollowing();
    const isFinal = isRefusal(error, "invalid_request");
    tell("listed", `Could not list the keys: ${causeOf(error)}${isFinal ? "" : ". Trying again"}`, "bad");
    return isFinal;
  }
}

/** @param {Page} page */
function show(page) {
  const isNewPage = page.place !== shown?.place;
  held = !isNewPage && wouldDisturb(page.keys) ? page : undefined;
  if (!held || !shown) {
    shown = page;
    showRows(page.keys, isNewPage);
  }
  const { keys, next, place: { cursors } } = shown;
  setDisabled(part("previous"), !cursors.length);
  setDisabled(part("next"), !next);
  const count = `${counted(keys.length, "key")}${cursors.length || next ? ` on page ${cursors.length + 1}` : ""}`;
  tell("listed", page.hasQuorum ? count : `${count}. ${ONE_REPLICA}`, page.hasQuorum ? "good" : "bad");
  showFollowing();
}

function showFollowing() {
  const following = isFollowing ? "The list follows changes" : "No watch is open, so the list is polled";
  setText(part("following"), held ? "Changes wait until you leave the list" : following);
}

/** Keeps the list up to date while the tab can be seen. @param {string} prefix */
function follow(prefix) {
  followed?.stop.abort();
  followed = { prefix, stop: new AbortController() };
  if (document.hidden) return;
  watch(prefix, followed.stop.signal, ({ event, key }) => {
    isFollowing = event !== "lost";
    showFollowing();
    // An event without a key tells of a gap, in which any key may have changed. Without a watch, that makes it poll.
    refreshSoon({ list: true, loadedKey: key === undefined || key === loadedKey() });
  });
}

/** Reads again what is stale, one round at a time, and goes on after an error. @param {Partial<typeof stale>} what */
async function refreshSoon(what) {
  stale.list ||= what.list ?? false;
  stale.loadedKey ||= what.loadedKey ?? false;
  if (isRefreshing) return;
  isRefreshing = true;
  // A hidden tab starts again with its next watch.
  for (let pauseMs = REFRESH_MS; (stale.list || stale.loadedKey) && !document.hidden; ) {
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
    const due = { ...stale };
    stale.list = stale.loadedKey = false;
    const [isListed, isChecked] = await Promise.all([
      !due.list || !wanted || readPage(wanted),
      !due.loadedKey || checkLoaded().then(() => true, () => false),
    ]);
    stale.list ||= !isListed;
    stale.loadedKey ||= !isChecked;
    pauseMs = isListed && isChecked ? REFRESH_MS : RETRY_MS;
  }
  isRefreshing = false;
}
