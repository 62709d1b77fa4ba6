// The key browser. JSON passes through as text, so that no number is rounded.

import { Refusal, send } from "./api.js";
import { find, html, part, setText } from "./dom.js";
import { bytes, counted, moment } from "./format.js";
import { watch } from "./live.js";

const PAGE_KEYS = 100;
const MAX_SHOWN_BYTES = 256 << 10;
const TIMEOUT_MS = 20_000;
/** The least time between two listings that changes cause. */
const REFRESH_MS = 500;

const [keyField, prefixField] = [find("key", HTMLInputElement), find("prefix", HTMLInputElement)];
const [valueField, formField] = [find("value", HTMLTextAreaElement), find("form", HTMLSelectElement)];
const ttlField = find("ttl", HTMLInputElement);

/** The key that was last picked from the list. Its field drops line breaks, and must not come to name another key. */
let picked = { key: "", inField: "" };
/** The key that the editor last read or wrote, and its ETag then, or null if it had no value. */
let loaded = { key: "", etag: /** @type {string | null} */ (null) };
/** The page that is listed, and where the next one begins. */
let page = { prefix: "", after: "", next: "" };
/** The keys that the list shows, as JSON. */
let shown = "";
/** The page that was last asked for. */
let wanted = { prefix: "", after: "" };
let listings = 0;
/** What the watch has said of the loaded key since it was loaded. @type {typeof loaded | undefined} */
let seen;
/** @type {(cause: string) => void} */
let askForToken;

/** A fault in what was typed, or a write that would undo another. */
class Mistake extends Error {}

/** @param {(cause: string) => void} onDenied */
export function startKeyBrowser(onDenied) {
  askForToken = onDenied;
  part("search").addEventListener("submit", (event) => {
    event.preventDefault();
    listKeys();
  });
  // A browser has only six connections to a host for all its tabs.
  document.addEventListener("visibilitychange", () => follow(page.prefix));
  part("more").addEventListener("click", () => attempt("listed", () => list(page.prefix, page.next)));
  part("editor").addEventListener("submit", (event) => {
    event.preventDefault();
    const action = { put, delete: remove }[event.submitter?.id ?? ""] ?? get;
    attempt("outcome", () => action(keyField.value === picked.inField ? picked.key : keyField.value));
  });
}

export const listKeys = () => attempt("listed", () => list(prefixField.value, ""));
const listAgain = () => attempt("listed", () => list(wanted.prefix, wanted.after));

/**
 * @param {string} id The element that tells how it went.
 * @param {() => Promise<string>} action
 */
async function attempt(id, action) {
  try {
    setText(part(id), await action());
    part(id).dataset.tone = "good";
  } catch (error) {
    const isKnown = error instanceof Refusal || error instanceof Mistake;
    const cause = isKnown ? error.message : "the node did not answer; a write may still have been applied";
    setText(part(id), `Failed: ${cause}`);
    part(id).dataset.tone = "bad";
    if (error instanceof Refusal && ["unauthorized", "forbidden"].includes(error.code)) askForToken(cause);
  }
}

/**
 * @param {string} prefix
 * @param {string} after
 */
async function list(prefix, after) {
  const turn = ++listings;
  wanted = { prefix, after };
  const query = new URLSearchParams({ prefix, limit: String(PAGE_KEYS), ...(after && { after }) });
  /** @type {{keys: string[], next: string | null}} */
  const { keys, next } = await (await send(`kv?${query}`, TIMEOUT_MS)).json();
  if (turn !== listings) return part("listed").textContent ?? "";
  page = { prefix, after, next: next ?? "" };
  if (followed?.prefix !== prefix) follow(prefix);
  if (shown !== JSON.stringify(keys)) show(keys);
  part("more").hidden = next === null;
  return `${counted(keys.length, "key")}${after || next ? " on this page" : ""}`;
}

/** Keeps the focus on a key that is still there. @param {string[]} keys */
function show(keys) {
  const focused = part("keys").contains(document.activeElement) ? document.activeElement?.textContent : null;
  shown = JSON.stringify(keys);
  part("keys").replaceChildren(...keys.map(listItem));
  [...part("keys").querySelectorAll("button")].find((button) => button.textContent === focused)?.focus();
}

/** @type {{prefix: string, stop: AbortController} | undefined} */
let followed;
/** How many more times the list is to be read. The second finds what the listed replica had not yet received. */
let refreshes = 0;

/** Keeps the list up to date while the tab can be seen. @param {string} prefix */
function follow(prefix) {
  followed?.stop.abort();
  followed = { prefix, stop: new AbortController() };
  if (document.hidden) return;
  watch(prefix, followed.stop.signal, ({ event, key, version }) => {
    setText(part("following"), event === "lost" ? "The list is not following changes" : "The list follows changes");
    if (event === "lost") return;
    if (key === loaded.key) seen = { key, etag: version ? `"${version}"` : null };
    if (refreshes === 0) setTimeout(refresh, REFRESH_MS);
    refreshes = 2;
  });
}

async function refresh() {
  part("outdated").hidden = seen?.key !== loaded.key || seen.etag === loaded.etag;
  await list(wanted.prefix, wanted.after).then((text) => setText(part("listed"), text), () => {});
  if (--refreshes > 0) setTimeout(refresh, REFRESH_MS);
}

/** @param {string} key */
function listItem(key) {
  const button = html("button", "", key);
  button.addEventListener("click", () => {
    keyField.value = key;
    picked = { key, inField: keyField.value };
    attempt("outcome", () => get(key));
  });
  return html("li", "", button);
}

/** @param {string} key */
function pathOf(key) {
  if (key === "." || key === "..") throw new Mistake("a browser cannot put this key in an address; use kvctl");
  return `kv/${encodeURIComponent(key)}`;
}

/** A proxy that compresses the answer marks its ETag as weak. @param {Response} response */
const etagOf = (response) => response.headers.get("etag")?.replace(/^W\//, "") ?? null;

/**
 * @param {string} key
 * @param {Response} response It has no ETag if it is from a member of version 0.1.0.
 */
function note(key, response) {
  const etag = etagOf(response);
  load(etag ? key : "", etag);
}

/**
 * @param {string} key
 * @param {string | null} etag
 */
function load(key, etag) {
  [loaded, seen] = [{ key, etag }, undefined];
  part("outdated").hidden = true;
}

/** @param {string} key */
const read = (key) => send(`${pathOf(key)}?raw&consistency=quorum`, TIMEOUT_MS).catch((error) => {
  // Without a quorum, one replica's copy is better than none.
  if (error instanceof Refusal && error.code === "consistency_not_met") return send(`${pathOf(key)}?raw`, TIMEOUT_MS);
  throw error;
});

/**
 * Writes a key that was loaded only if nobody has changed it since.
 *
 * @param {string} key
 * @param {string} query
 * @param {{method: string, body?: string}} options
 */
async function write(key, query, options) {
  const { etag } = loaded;
  const changed = new Mistake("the key has changed since it was loaded, and was left as it is; press Get to see it");
  if (loaded.key !== key) return send(pathOf(key) + query, TIMEOUT_MS, options);
  try {
    const headers = Object.fromEntries([etag ? ["if-match", etag] : ["if-none-match", "*"]]);
    return await send(pathOf(key) + query, TIMEOUT_MS, { ...options, headers });
  } catch (error) {
    if (error instanceof Refusal && error.code === "condition_failed") throw changed;
    if (!(error instanceof Refusal && error.code === "not_enabled")) throw error;
  }
  // An upgraded cluster that takes no conditions yet. Looking again misses only a change in the last moment.
  const present = await read(key).then(etagOf, (error) => {
    if (error instanceof Refusal && error.code === "not_found") return null;
    throw error;
  });
  if (present !== etag) throw changed;
  return send(pathOf(key) + query, TIMEOUT_MS, options);
}

let gets = 0;

/** @param {string} key */
async function get(key) {
  const turn = ++gets;
  valueField.value = ttlField.value = "";
  const response = await read(key).catch((error) => {
    if (turn === gets && error instanceof Refusal && error.code === "not_found") load(key, null);
    throw error;
  });
  const [body, { headers }] = [await response.arrayBuffer(), response];
  // A slow answer must not land under the key of a later request.
  if (turn !== gets) return part("outcome").textContent ?? "";
  note(key, response);
  const expiresAt = Number(headers.get("understudy-expires-at"));
  if (expiresAt) ttlField.value = String(Math.max(Math.ceil((expiresAt - Date.now()) / 1000), 1));
  const writer = `${moment(Number(headers.get("understudy-timestamp")))} by ${headers.get("understudy-node-id")}`;
  const about = `${bytes(body.byteLength)}, written ${writer}`;
  if (headers.get("content-type") !== "application/json" || body.byteLength > MAX_SHOWN_BYTES) {
    return `${about}. Raw and large values are not shown; use kvctl get`;
  }
  const json = new TextDecoder().decode(body);
  // A text area would change the line ends of a string that has a carriage return.
  const isText = json.startsWith('"') && !JSON.parse(json).includes("\r");
  [formField.value, valueField.value] = isText ? ["text", JSON.parse(json)] : ["JSON", json];
  return about;
}

/** @param {string} key */
async function put(key) {
  const json = formField.value === "JSON" ? valueField.value : JSON.stringify(valueField.value);
  try {
    JSON.parse(json);
  } catch (error) {
    throw new Mistake(`the value is not JSON (${error instanceof Error ? error.message : error})`);
  }
  const query = ttlField.value ? `?ttl=${ttlField.valueAsNumber}` : "";
  note(key, await write(key, query, { method: "PUT", body: `{"value":${json}}` }));
  await listAgain();
  return "Stored";
}

/** @param {string} key */
async function remove(key) {
  if (!confirm(`Delete ${key}?`)) return "Not deleted";
  await write(key, "", { method: "DELETE" });
  load(key, null);
  await listAgain();
  return "Deleted";
}
