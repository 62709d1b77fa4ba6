// Requests to the node that served the page, and the parts of their answers that the page reads.

/**
 * @typedef {{member: string, zone?: string, partitions: string}} Slot
 * @typedef {{replicationFactor: number, slots: Slot[]}} Placement
 * @typedef {{from: string, to: string, reason: string, startedAt: number, completedAt?: number}} Handover
 *
 * @typedef {object} Layout
 * @property {number} version
 * @property {Record<string, {duty: "serve" | "mirror" | "spare" | "leave"}>} members
 * @property {Placement} current
 * @property {Placement} [next]
 * @property {string[]} [acceptedLoss]
 * @property {Handover[]} handovers
 *
 * @typedef {{nodeId: string, layout: Layout, addresses: Record<string, string>}} LayoutInfo
 *
 * @typedef {object} ClusterInfo
 * @property {string | null} leader
 * @property {{id: string, alive: boolean}[]} members
 * @property {{kind: string, name: string}[]} [singlePointsOfFailure]
 * @property {{kind: string, message: string}[]} [dangers]
 *
 * @typedef {object} NodeStatus
 * @property {boolean} caughtUp
 * @property {boolean} diskStalled
 * @property {boolean} diskFull
 * @property {Record<string, number>} replicationLagPerPeer
 * @property {number} missingPartitions
 * @property {number} keys It counts expired values too.
 * @property {number | null} [liveKeys] Missing from an older member, and while counting takes long.
 * @property {number} dataBytes
 * @property {number} incomingBytes
 * @property {number} requests
 * @property {number} failedRequests
 *
 * @typedef {{id: string, result?: NodeStatus}} Report
 */

const TOKEN = "understudy-token";

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  /** @param {string} value */
  set: (value) => sessionStorage.setItem(TOKEN, value.trim()),
  forget: () => sessionStorage.removeItem(TOKEN),
};

/** The node's answer to a request that failed. Any other error means that no answer came. */
export class Refusal extends Error {
  /** @param {{code: string, message: string}} body */
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

/**
 * @param {unknown} error
 * @param {string[]} codes
 */
export const isRefusal = (error, ...codes) => error instanceof Refusal && codes.includes(error.code);

/** The node's time when it answered, to the second. @param {Response} response */
export const timeOf = (response) => Date.parse(response.headers.get("date") ?? "");

/**
 * @param {string} path
 * @param {number} timeoutMs
 * @param {{method?: string, body?: string, headers?: Record<string, string>, signal?: AbortSignal}} [options]
 */
export async function send(path, timeoutMs, options) {
  const bearer = token.get();
  // A header cannot carry every character, and fetch would fail as if the node were gone.
  if (bearer && /[^ -~]/.test(bearer)) throw new Refusal({ code: "unauthorized", message: "the token is not valid" });
  const response = await fetch(path, {
    ...options,
    headers: {
      // Shows that this is the node's own page, even behind a proxy that rewrites Host.
      "x-requested-with": "understudy",
      // The page can reach no other member, so a standby must pass its requests on.
      "understudy-relay": "true",
      ...(bearer ? { authorization: `Bearer ${bearer}` } : {}),
      ...options?.headers,
    },
    cache: "no-store",
    signal: AbortSignal.any([AbortSignal.timeout(timeoutMs), ...(options?.signal ? [options.signal] : [])]),
  });
  if (response.ok) return response;
  const body = await response.json();
  throw body.code && body.message ? new Refusal(body) : new Error(`the answer was ${response.status}`);
}

/** Above the two seconds for which a node waits for a silent peer's status. */
const POLL_TIMEOUT_MS = 4000;

/** @param {string} path */
const poll = (path) => send(path, POLL_TIMEOUT_MS);

/** @returns {Promise<{info: LayoutInfo, cluster: ClusterInfo, at: number}>} `at` is by the node's clock. */
export async function fetchLayout() {
  const [layout, cluster] = await Promise.all([poll("cluster/layout"), poll("cluster")]);
  return { info: await layout.json(), cluster: await cluster.json(), at: timeOf(layout) };
}

/** @returns {Promise<Report[]>} */
export const fetchReports = async () => (await (await poll("cluster/status")).json()).members;
