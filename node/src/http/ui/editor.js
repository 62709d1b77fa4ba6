// Get, Put and Delete for one key. It asks before it replaces a value that it has not shown, or discards a draft.

/** @import { Draft } from "./draft.js" */
/** @import { Expiry, Found, Version } from "./store.js" */

import { isRefusal } from "./api.js";
import { find, part, setDisabled, tell } from "./dom.js";
import * as draft from "./draft.js";
import { bytes, moment, timeSpan } from "./format.js";
import * as store from "./store.js";
import { Mistake, ONE_REPLICA, UnknownOutcome, causeOf } from "./store.js";

const MAX_SHOWN_BYTES = 256 << 10;

/**
 * The key that was last read or written. `version` is null if it had no value.
 * @type {{key: string, version: Version | null, isHidden: boolean} | undefined}
 */
let loaded;
/** Counts reads, so that a slow answer cannot land on top of a later one. */
let turns = 0;
let isBusy = false;
/** The write under way, which resolves to whether it succeeded. @type {Promise<boolean> | undefined} */
let writing;
/** @type {{onDenied: (cause: string) => void, onWritten: () => void}} */
let listeners;

/** @param {typeof listeners} given */
export function startEditor(given) {
  listeners = given;
  draft.startDraft();
  part("lookup").addEventListener("submit", (event) => {
    event.preventDefault();
    open(draft.current().key);
  });
  part("editor").addEventListener("submit", (event) => {
    event.preventDefault();
    startWrite(put);
  });
  part("delete").addEventListener("click", () => startWrite(remove));
  // A double click, or Enter held down, is one press even if the first is answered in between.
  for (const id of ["put", "delete"]) {
    part(id).addEventListener("click", (event) => {
      if (event.detail < 2) return;
      event.preventDefault();
      event.stopImmediatePropagation();
    }, { capture: true });
  }
  part("editor").addEventListener("keydown", (event) => {
    if (event.repeat && event.key === "Enter" && event.target !== part("value")) event.preventDefault();
  });
}

/** @param {boolean} value */
function setBusy(value) {
  isBusy = value;
  for (const id of ["put", "delete"]) setDisabled(part(id), value);
}

/**
 * @param {string} key
 * @param {Version | null} version
 * @param {boolean} [isHidden]
 */
function load(key, version, isHidden = false) {
  loaded = { key, version, isHidden };
  const hint = "This value is raw or large, and is not shown; kvctl get reads it. Put changes only its expiry, " +
    "unless you type a new value here.";
  find("value", HTMLTextAreaElement).placeholder = isHidden ? hint : "";
  part("outdated").hidden = true;
}

/**
 * @param {string} lead
 * @param {unknown} error
 */
function tellFailure(lead, error) {
  const unknown = error instanceof UnknownOutcome && `It may have been applied (${error.message}). Press Get to see`;
  tell("outcome", unknown || `${lead}: ${causeOf(error)}`, "bad");
  if (isRefusal(error, "unauthorized", "forbidden")) listeners.onDenied(causeOf(error));
}

/** Reads a key into the editor. Until the answer has come, the fields stay as they are. @param {string} key */
export async function open(key) {
  // A write's failure must stay in sight, with its draft.
  if (writing && !(await writing)) return;
  const [turn, before] = [++turns, draft.current()];
  setBusy(true);
  tell("outcome", `Reading ${key}…`);
  try {
    const { found, hasQuorum } = await store.read(key);
    if (turn !== turns) return;
    const text = found ? showValue(key, found, before) : showAbsence(key);
    tell("outcome", hasQuorum ? text : `${text}. ${ONE_REPLICA}`, hasQuorum ? "good" : "bad");
  } catch (error) {
    if (turn === turns) tellFailure(`Could not read ${key}`, error);
  } finally {
    if (turn === turns) setBusy(false);
  }
}

/** @param {Found} found */
const origin = ({ writtenAt, writer }) => `written ${moment(writtenAt)} by ${writer}`;

/**
 * @param {string} key
 * @param {Found & {isJson: boolean, body: ArrayBuffer}} found
 * @param {Draft} before
 */
function showValue(key, found, before) {
  const isKept = draft.isEditedSince(before) || (draft.isUnsaved() && !confirm(`Discard your draft, and show ${key}?`));
  if (isKept) return `Kept your draft, and did not load ${key}`;
  const { etag, expires, isJson, body } = found;
  const isHidden = !isJson || body.byteLength > MAX_SHOWN_BYTES;
  draft.fill(key, isHidden ? undefined : new TextDecoder().decode(body));
  load(key, { etag, expires }, isHidden);
  const expiry = expires && `Expires in ${timeSpan(store.secondsLeft(found))}, at ${moment(found.expiresAt)}`;
  return `${bytes(body.byteLength)}, ${origin(found)}. ${expiry || "No expiry"}`;
}

/** @param {string} key */
function showAbsence(key) {
  if (key === draft.current().key) {
    if (!draft.isUnsaved()) draft.fill(key);
    load(key, null);
  }
  return `${key} has no value`;
}

/** @param {(fields: Draft) => Promise<string>} action */
function startWrite(action) {
  if (isBusy || !find("lookup", HTMLFormElement).reportValidity()) return;
  setBusy(true);
  tell("outcome", "Sending…");
  writing = action(draft.current())
    .then((text) => {
      tell("outcome", text, "good");
      return true;
    }, (error) => {
      tellFailure("Failed", error);
      return false;
    })
    .finally(() => {
      writing = undefined;
      setBusy(false);
      listeners.onWritten();
    });
}

/**
 * The version that a write of `key` is to replace: the one that was loaded, or else the present one, as `unseen`.
 * @param {string} key
 * @returns {Promise<{version: Version | null, unseen?: Found | null}>}
 */
async function target(key) {
  if (loaded?.key === key && loaded.version?.etag !== null) return { version: loaded.version };
  const found = await store.look(key);
  return { version: found, unseen: found };
}

/**
 * @param {Expiry} expiry
 * @param {Version} written
 */
function expiryAfter(expiry, { expires }) {
  if (typeof expiry === "number") return `Expires in ${timeSpan(expiry)}`;
  return expires ? "Its expiry is unchanged" : "No expiry";
}

/** @param {Draft} fields */
async function put(fields) {
  const { key, text } = fields;
  const expiry = draft.expiryOf(fields);
  const { version, unseen } = await target(key);
  const isHidden = loaded?.key === key && loaded.isHidden;
  // An empty field says nothing about a value that it never held.
  if (!text && version && (unseen || isHidden)) return putExpiry(fields, version, expiry);
  if (!text && loaded?.isHidden) throw new Mistake(`the value of ${loaded.key} is not shown, so it cannot be copied`);

  const json = draft.jsonOf(fields);
  const what = unseen ? `already has a value, ${origin(unseen)}` : isHidden && "has a value that is not shown";
  if (what && !confirm(`${key} ${what}. Replace it?`)) return `Not stored: ${key} keeps its value`;
  const written = await store.put(key, version, json, expiry);
  draft.markSaved(fields);
  load(key, written);
  return `Stored ${key}. ${expiryAfter(expiry, written)}`;
}

/**
 * @param {Draft} fields
 * @param {Version} version
 * @param {Expiry} expiry
 */
async function putExpiry(fields, version, expiry) {
  const { key } = fields;
  if (expiry === "keep") throw new Mistake(`${key} has a value that is not shown; type a new one, or set an expiry`);
  const written = await store.setExpiry(key, version, expiry);
  draft.markSaved(fields);
  // A key that was only named stays unloaded, so that a value typed next is asked about.
  if (loaded?.key === key && loaded.isHidden) load(key, written, true);
  return `Kept the value of ${key}. ${expiryAfter(expiry, written)}`;
}

/** @param {Draft} fields */
async function remove({ key }) {
  const { version, unseen } = await target(key);
  if (!version) {
    if (unseen === undefined && (await store.look(key))) throw store.changedSince();
    return `Nothing to delete: ${key} has no value`;
  }
  if (!confirm(`Delete ${key}?`)) return "Not deleted";
  await store.remove(key, version);
  load(key, null);
  return `Deleted ${key}`;
}

export const loadedKey = () => loaded?.key;

/** Says so if the loaded key has changed. It asks a quorum, since a watch also tells of our own and of older writes. */
export async function checkLoaded() {
  await writing;
  const checked = loaded;
  if (!checked || !part("outdated").hidden) return;
  const found = await store.look(checked.key);
  await writing;
  if (checked === loaded) part("outdated").hidden = found?.etag === checked.version?.etag;
}
