// The editor's fields, and whether they hold work that is stored nowhere.

/** @import { Expiry } from "./store.js" */

import { find } from "./dom.js";
import { Mistake } from "./store.js";

const [keyField, valueField] = [find("key", HTMLInputElement), find("value", HTMLTextAreaElement)];
const [formField, expiryField] = [find("form", HTMLSelectElement), find("expiry", HTMLSelectElement)];
const ttlField = find("ttl", HTMLInputElement);

/** The key that the page put in its field. The field drops line breaks, and so may spell another key. */
let filledKey = "";
/** The value's text when it was last read or stored. */
let savedText = "";

export function startDraft() {
  keyField.addEventListener("input", () => (filledKey = ""));
  ttlField.addEventListener("input", () => (expiryField.value = ttlField.value ? "in" : "keep"));
  expiryField.addEventListener("change", () => {
    if (expiryField.value !== "in") ttlField.value = "";
  });
  addEventListener("beforeunload", (event) => isUnsaved() && event.preventDefault());
}

/** @typedef {ReturnType<typeof current>} Draft */

export const current = () => ({
  key: filledKey || keyField.value,
  text: valueField.value,
  form: formField.value,
  expiry: expiryField.value,
  ttl: ttlField.value,
});

export const isUnsaved = () => valueField.value !== savedText || expiryField.value !== "keep";

/** @param {Draft} draft */
export const isEditedSince = (draft) => JSON.stringify(draft) !== JSON.stringify(current());

/**
 * @param {string} key
 * @param {string} [json]
 */
export function fill(key, json) {
  keyField.value = filledKey = key;
  // A text area would change the line ends of a string that has a carriage return.
  const isText = json === undefined || (json.startsWith('"') && !JSON.parse(json).includes("\r"));
  [formField.value, valueField.value] = isText ? ["text", JSON.parse(json ?? '""')] : ["JSON", json];
  markSaved(current());
}

/** Leaves what was typed since `draft` unsaved. @param {Draft} draft */
export function markSaved({ text, expiry, ttl }) {
  savedText = text;
  // Otherwise the next Put would move the expiry again.
  if (expiryField.value === expiry && ttlField.value === ttl) [expiryField.value, ttlField.value] = ["keep", ""];
}

/** @param {Draft} draft */
export function jsonOf({ text, form }) {
  if (form !== "JSON") return JSON.stringify(text);
  try {
    JSON.parse(text);
    return text;
  } catch (error) {
    throw new Mistake(`the value is not JSON (${error instanceof Error ? error.message : error})`);
  }
}

/**
 * @param {Draft} draft
 * @returns {Expiry}
 */
export function expiryOf({ expiry, ttl }) {
  if (expiry === "keep" || expiry === "never") return expiry;
  if (!ttl) throw new Mistake("give the seconds after which the key expires");
  return Number(ttl);
}
