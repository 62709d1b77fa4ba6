// Tells the key browser of changes under a prefix. It uses fetch, since EventSource cannot send a token.

import { send } from "./api.js";

const PAUSE_MS = 1000;
/** A stream that went silent without a word is replaced by then. */
const MAX_STREAM_MS = 60_000;

/** @typedef {{event: string, key?: string}} Change */

/**
 * Watches until `signal` says to stop, and connects again whenever the stream ends. Changes in between are not
 * reported, so after each `ready` the caller must look for itself. `lost` is reported when no stream can be had.
 *
 * @param {string} prefix
 * @param {AbortSignal} signal
 * @param {(change: Change) => void} report
 */
export async function watch(prefix, signal, report) {
  const query = new URLSearchParams({ prefix, initial: "false", values: "false", consistency: "one" });
  while (!signal.aborted) {
    let wasReady = false;
    const pass = (/** @type {Change} */ change) => {
      wasReady ||= change.event === "ready";
      report(change);
    };
    await send(`watch?${query}`, MAX_STREAM_MS, { signal }).then((it) => readEvents(it, pass)).catch(() => {});
    // A member that is leaving refuses a watch with an empty stream, and not with an error.
    if (!wasReady && !signal.aborted) report({ event: "lost" });
    await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
  }
}

/**
 * @param {Response} response
 * @param {(change: Change) => void} report
 */
async function readEvents(response, report) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let piece = await reader?.read(); piece && !piece.done; piece = await reader?.read()) {
    const messages = (unfinished + piece.value).split("\n\n");
    unfinished = messages.pop() ?? "";
    for (const message of messages) {
      const [, event, data] = /^event: (\w+)\ndata: (.*)$/m.exec(message) ?? [];
      if (event && data) report({ ...JSON.parse(data), event });
    }
  }
}
