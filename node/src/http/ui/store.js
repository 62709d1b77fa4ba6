// Requests for keys. Every write names the version that it replaces. JSON passes as text, so that no number is rounded.

import { Refusal, isRefusal, send, timeOf } from "./api.js";

const TIMEOUT_MS = 20_000;
/** The errors after which a write may have been applied. */
const UNCERTAIN = ["consistency_not_met", "outcome_unknown", "storage_failed"];

/**
 * @typedef {object} Version
 * @property {string | null} etag Null behind a proxy that drops it.
 * @property {boolean} expires
 *
 * @typedef {Version & {writtenAt: number, writer: string, expiresAt: number, readAt: number}} Found
 * @typedef {"keep" | "never" | number} Expiry A number is seconds from now.
 */

/** Nothing was changed, for a reason that the page found itself. */
export class Mistake extends Error {}

/** A write that may or may not have been applied. */
export class UnknownOutcome extends Error {}

export const changedSince = () =>
  new Mistake("the key has changed since it was loaded, and was left as it is; press Get to see it");

/** @param {unknown} error */
export const causeOf = (error) =>
  error instanceof Refusal || error instanceof Mistake ? error.message : "the node did not answer";

export const ONE_REPLICA = "No quorum answered, so this is one replica's copy and may be out of date";

/** @param {string} key */
function pathOf(key) {
  if (key === "." || key === "..") throw new Mistake("a browser cannot put this key in an address; use kvctl");
  return `kv/${encodeURIComponent(key)}`;
}

/**
 * Without a quorum, one replica's copy is better than none.
 * @template T
 * @param {(consistency: string) => Promise<T>} ask
 */
async function atBestLevel(ask) {
  try {
    return { ...(await ask("quorum")), hasQuorum: true };
  } catch (error) {
    if (!isRefusal(error, "consistency_not_met", "unavailable")) throw error;
    return { ...(await ask("one")), hasQuorum: false };
  }
}

/**
 * @param {string} prefix
 * @param {string | undefined} after
 * @param {number} limit
 */
export const list = (prefix, after, limit) =>
  atBestLevel(async (consistency) => {
    const query = new URLSearchParams({ prefix, limit: String(limit), consistency, ...(after && { after }) });
    const response = await send(`kv?${query}`, TIMEOUT_MS);
    return /** @type {{keys: string[], next: string | null}} */ (await response.json());
  });

/** A proxy marks the ETag as weak on the answers that it compresses, and only on those. @param {Response} response */
const etagOf = (response) => response.headers.get("etag")?.replace(/^W\//, "") ?? null;

/**
 * @param {string} key
 * @param {string} consistency
 */
const fetchValue = (key, consistency) =>
  send(`${pathOf(key)}?raw&consistency=${consistency}`, TIMEOUT_MS).catch((error) => {
    if (isRefusal(error, "not_found")) return null;
    throw error;
  });

/**
 * @param {Response} response
 * @returns {Found}
 */
function describe(response) {
  const { headers } = response;
  const expiresAt = Number(headers.get("understudy-expires-at"));
  return {
    etag: etagOf(response),
    expires: expiresAt > 0,
    expiresAt,
    writtenAt: Number(headers.get("understudy-timestamp")),
    writer: headers.get("understudy-node-id") ?? "",
    readAt: timeOf(response),
  };
}

/** `found` is null if the key has no value. @param {string} key */
export const read = (key) =>
  atBestLevel(async (consistency) => {
    const response = await fetchValue(key, consistency);
    if (!response) return { found: null };
    const isJson = response.headers.get("content-type")?.startsWith("application/json") ?? false;
    return { found: { ...describe(response), isJson, body: await response.arrayBuffer() } };
  });

/** What the key has now, without the value. Null if it has none. @param {string} key */
export async function look(key) {
  const response = await fetchValue(key, "quorum");
  await response?.body?.cancel();
  return response && describe(response);
}

/**
 * @param {string} path
 * @param {{method: string, body?: string, headers?: Record<string, string>}} options
 */
async function sendWrite(path, options) {
  try {
    return await send(path, TIMEOUT_MS, options);
  } catch (error) {
    if (isRefusal(error, "condition_failed", "not_found")) throw changedSince();
    throw error instanceof Refusal && !UNCERTAIN.includes(error.code) ? error : new UnknownOutcome(causeOf(error));
  }
}

/**
 * @param {Version | null} version
 * @returns {Record<string, string>}
 */
const onlyAt = (version) => (version ? { "if-match": version.etag ?? "*" } : { "if-none-match": "*" });

/**
 * @param {string} key
 * @param {Version | null} version
 */
async function lookAgain(key, version) {
  const found = await look(key);
  if (found?.etag !== version?.etag) throw changedSince();
  return found;
}

/**
 * @param {string} key
 * @param {Version | null} version
 * @param {string} query
 * @param {{method: string, body?: string}} options
 */
async function write(key, version, query, options) {
  try {
    return await sendWrite(pathOf(key) + query, { ...options, headers: onlyAt(version) });
  } catch (error) {
    if (!isRefusal(error, "not_enabled")) throw error;
  }
  // An upgraded cluster that takes no conditions yet. Looking again misses only a change in the last moment.
  await lookAgain(key, version);
  return sendWrite(pathOf(key) + query, options);
}

/**
 * @param {string} key
 * @param {Version | null} version Null to create the key.
 * @param {string} json
 * @param {Expiry} expiry
 * @returns {Promise<Version>}
 */
export async function put(key, version, json, expiry) {
  const options = { method: "PUT", body: `{"value":${json}}` };
  if (expiry !== "keep" || !version?.expires) {
    const expires = typeof expiry === "number";
    return { etag: etagOf(await write(key, version, expires ? `?ttl=${expiry}` : "", options)), expires };
  }
  try {
    const response = await sendWrite(`${pathOf(key)}?keepTtl`, { ...options, headers: onlyAt(version) });
    return { etag: etagOf(response), expires: true };
  } catch (error) {
    if (!isRefusal(error, "not_enabled")) throw error;
  }
  // Some member is too old to keep an expiry, so it is set again, to within a second or two.
  const found = await lookAgain(key, version);
  return put(key, version, json, found?.expires ? secondsLeft(found) : "never");
}

/** By the node's clock, since the browser's may be wrong. @param {Found} found */
export const secondsLeft = ({ expiresAt, readAt }) => Math.max(Math.floor((expiresAt - readAt) / 1000), 1);

/**
 * @param {string} key
 * @param {Version} version
 * @param {Exclude<Expiry, "keep">} expiry
 * @returns {Promise<Version>}
 */
export async function setExpiry(key, version, expiry) {
  const ttl = expiry === "never" ? null : expiry;
  const options = { method: "PATCH", body: JSON.stringify({ ttl }), headers: onlyAt(version) };
  return { etag: etagOf(await sendWrite(pathOf(key), options)), expires: ttl !== null };
}

/**
 * @param {string} key
 * @param {Version} version
 */
export const remove = (key, version) => write(key, version, "", { method: "DELETE" });
