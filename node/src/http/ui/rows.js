// The rows of the key list. They are one stop for Tab, and the arrow keys move among them.

import { html, part } from "./dom.js";

/** Long enough for the click that follows a finger's lifting. */
const RELEASE_MS = 200;

const list = part("keys");
/** @type {Map<string, HTMLButtonElement>} */
let buttons = new Map();
let isPointedAt = false;

/**
 * @param {(key: string) => void} onPick
 * @param {() => void} onLeave Called when the pointer or the focus has left the list.
 */
export function startRows(onPick, onLeave) {
  list.addEventListener("click", ({ target }) => {
    if (target instanceof HTMLButtonElement) onPick(target.textContent ?? "");
  });
  list.addEventListener("pointerenter", () => (isPointedAt = true));
  list.addEventListener("pointerleave", () => (isPointedAt = false));
  for (const event of ["pointerleave", "focusout"]) list.addEventListener(event, () => setTimeout(onLeave, RELEASE_MS));
  list.addEventListener("focusin", ({ target }) => makeTabStop(target));
  list.addEventListener("keydown", (event) => {
    const all = [...buttons.values()];
    const at = all.findIndex((button) => button === event.target);
    const to = { ArrowUp: at - 1, ArrowDown: at + 1, Home: 0, End: all.length - 1 }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    all[to]?.focus();
  });
}

/** @param {unknown} stop */
function makeTabStop(stop) {
  for (const button of buttons.values()) button.tabIndex = button === stop ? 0 : -1;
}

/** Whether showing `keys` would move a row while the user is aiming at one. @param {string[]} keys */
export function wouldDisturb(keys) {
  const isInUse = isPointedAt || list.querySelector(":focus-visible") !== null;
  return isInUse && [...buttons.keys()].some((key, index) => key !== keys[index]);
}

/**
 * Rows that stay are not touched, so they keep the focus and the browser keeps them in view.
 * @param {string[]} keys
 * @param {boolean} isNewPage
 */
export function showRows(keys, isNewPage) {
  const [earlier, hadFocus] = [buttons, list.contains(document.activeElement)];
  const stopAt = isNewPage ? -1 : [...earlier.values()].findIndex((button) => button.tabIndex === 0);
  buttons = new Map(keys.map((key) => [key, earlier.get(key) ?? html("button", "", key)]));
  for (const [key, button] of earlier) if (!buttons.has(key)) button.parentElement?.remove();
  const all = [...buttons.values()];
  for (const [index, button] of all.entries()) {
    if (!button.isConnected) list.insertBefore(html("li", "", button), list.children[index] ?? null);
  }
  const oldStop = [...earlier.values()][stopAt];
  const stop = oldStop?.isConnected ? oldStop : (all[Math.max(stopAt, 0)] ?? all.at(-1));
  makeTabStop(stop);
  if (hadFocus) stop?.focus({ preventScroll: true });
  if (isNewPage) list.scrollTop = 0;
}
