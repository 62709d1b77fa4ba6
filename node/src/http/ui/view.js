// Works out what to show from what the node said. Nothing here touches the page.

/** @import { ClusterInfo, Layout, LayoutInfo, NodeStatus, Placement, Report } from "./api.js" */

import { bytes, counted, number } from "./format.js";

export const PARTITIONS = 1024;
/** How long the headline tells of a handover, which itself is over too quickly to be read. */
const NEWS_MS = 30_000;

/**
 * @typedef {"good" | "busy" | "bad"} Tone
 *
 * @typedef {object} Member
 * @property {string} id
 * @property {number} slot Its place among the active members, or -1 for a standby.
 * @property {string} state
 * @property {Tone} tone
 * @property {string} detail
 * @property {boolean[]} kept For each partition, whether it holds it and goes on holding it.
 * @property {boolean[]} moving For each partition, whether it is gaining or losing it.
 * @property {number} gaining
 * @property {number} held
 * @property {number} lag Its peers' writes that it is not known to hold.
 * @property {NodeStatus} [status]
 */

/** @type {[string, Tone]} */
const DOWN = ["down", "bad"];

/**
 * @param {ClusterInfo} cluster
 * @param {string[]} kinds
 */
const isIn = ({ dangers = [] }, ...kinds) => dangers.some(({ kind }) => kinds.includes(kind));

/** @param {ClusterInfo} cluster */
const canFailOver = (cluster) => !isIn(cluster, "zookeeper_unreachable", "no_controller");

/**
 * The active members in the order of their slots, and then the standbys.
 * @param {LayoutInfo} info
 * @param {ClusterInfo} cluster
 * @param {Report[]} reports
 * @returns {Member[]}
 */
export function describeMembers({ layout, addresses }, cluster, reports) {
  const target = layout.next ?? layout.current;
  const members = Object.entries(layout.members).map(([id, { duty }]) => {
    const slot = target.slots.findIndex(({ member }) => member === id);
    const [before, after] = [owned(layout.current, id), owned(target, id)];
    const mirrors = duty === "mirror" && slot < 0;
    const kept = before.map((had, partition) => mirrors || (had && after[partition] === true));
    const moving = before.map((had, partition) => !mirrors && had !== after[partition]);
    const report = reports.find((report) => report.id === id);
    const alive = cluster.members.find((member) => member.id === id)?.alive ?? true;
    const status = alive ? report?.result : undefined;
    const [state, tone] = alive ? stateOf(layout, cluster, id, slot, report) : DOWN;
    return {
      id,
      slot,
      state,
      tone,
      detail: [addresses[id], target.slots[slot]?.zone, cluster.leader === id && "leader"].filter(Boolean).join(" · "),
      kept,
      moving,
      gaining: sum(after, (has, partition) => Number(has && !before[partition])),
      held: mirrors ? PARTITIONS : sum(after, Number),
      lag: sum(reports, ({ result }) => result?.replicationLagPerPeer[id] ?? 0),
      status,
    };
  });
  const place = (/** @type {Member} */ { slot }) => (slot < 0 ? target.slots.length : slot);
  return members.sort((a, b) => place(a) - place(b) || a.id.localeCompare(b.id, "en", { numeric: true }));
}

/**
 * @param {Layout} layout
 * @param {ClusterInfo} cluster
 * @param {string} id
 * @param {number} slot
 * @param {Report | undefined} report
 * @returns {[string, Tone]}
 */
function stateOf(layout, cluster, id, slot, report) {
  if (report && !report.result) return ["not answering", "bad"];
  if (report?.result?.diskStalled) return ["disk stalled", "bad"];
  if (report?.result?.diskFull) return ["disk full", "bad"];
  if (pendingHandover(layout)?.to === id) return ["stepping in", "busy"];
  if (layout.members[id]?.duty === "leave") return ["leaving", "busy"];
  if (!report?.result?.caughtUp) return ["catching up", "busy"];
  if (slot >= 0) return isIn(cluster, "restoring") ? ["restoring", "busy"] : ["serving", "good"];
  return canFailOver(cluster) ? ["ready", "good"] : ["cannot step in", "bad"];
}

/**
 * The state of the cluster in a sentence.
 * @param {Layout} layout
 * @param {ClusterInfo} cluster
 * @param {Member[]} members
 * @param {number} now By the node's clock.
 * @returns {[string, Tone]}
 */
export function headline(layout, cluster, members, now) {
  const [sentence, tone] = summarize(layout, cluster, members, now);
  const lead = isIn(cluster, "quorum_lost") ? "A quorum is lost. " : "";
  return [lead + sentence, cluster.dangers?.length ? "bad" : tone];
}

/** @type {typeof headline} */
function summarize(layout, cluster, members, now) {
  const handover = pendingHandover(layout);
  if (handover) return [`${handover.to} is stepping in for ${handover.from}`, "busy"];

  const active = members.filter(({ slot }) => slot >= 0);
  const standbys = members.filter(({ slot }) => slot < 0);
  const ready = standbys.filter(({ state }) => state === "ready").length;
  const noCover = canFailOver(cluster) ? "no standby is ready" : "nothing will fail over";
  const cover = ready ? `${counted(ready, "standby is", "standbys are")} ready` : noCover;
  const down = active.filter(({ tone }) => tone === "bad").map(({ id }) => id);
  if (down.length) return [`${down.join(", ")} ${down.length > 1 ? "are" : "is"} down, and ${cover}`, "bad"];
  if (isIn(cluster, "restoring")) return ["No keys are served until the restore is complete", "bad"];

  const [from, to] = [layout.current.slots.length, active.length];
  if (from !== to) return [`Rescaling from ${from} to ${counted(to, "active member")}`, "busy"];
  if (layout.next) return ["Moving partitions between members", "busy"];
  if (layout.acceptedLoss) return ["Recovering from an accepted loss", "busy"];

  const behind = active.filter(({ tone }) => tone !== "good").length;
  if (behind) return [`${counted(behind, "active member is", "active members are")} catching up`, "busy"];
  const news = layout.handovers.findLast(({ completedAt = 0 }) => Math.abs(now - completedAt) < NEWS_MS);
  const lead = news ? `${news.to} stepped in for ${news.from}. ` : "";
  const serving = `${lead}${counted(to, "member is", "members are")} serving`;
  return standbys.length ? [`${serving}, and ${cover}`, ready ? "good" : "busy"] : [serving, "good"];
}

/**
 * Names the machines and zones that the cluster cannot lose. Empty if there are none.
 * @param {ClusterInfo} cluster
 */
export function risk({ singlePointsOfFailure = [] }) {
  const names = singlePointsOfFailure.map(({ kind, name }) => `the ${kind} ${name}`).join(" or ");
  return names && `Losing ${names} would cost a quorum.`;
}

/**
 * How far the new owners have come in a change of layout, or null if nothing is being copied.
 * @param {Member[]} members
 */
export function progress(members) {
  const total = sum(members, ({ gaining }) => gaining);
  if (!total) return null;
  const done = sum(members, ({ gaining, status }) => {
    if (!status) return 0;
    const { missingPartitions, dataBytes, incomingBytes } = status;
    // One transfer fills many partitions at once, so bytes tell how far it has come.
    const copied = incomingBytes ? dataBytes / (dataBytes + incomingBytes) : 0;
    return gaining - Math.min(gaining, missingPartitions) * (1 - copied);
  });
  const incoming = sum(members, ({ status }) => status?.incomingBytes ?? 0);
  const left = incoming ? `, about ${bytes(incoming)} to go` : "";
  return { done, total, text: `${Math.floor((100 * done) / total)}% of ${number(total)} partition copies${left}` };
}

/**
 * An abandoned handover has no end either, so the layout must still be moving to its member.
 * @param {Layout} layout
 */
export function pendingHandover({ handovers, current, next }) {
  const holds = (/** @type {Placement | undefined} */ placement, /** @type {string} */ id) =>
    placement?.slots.some(({ member }) => member === id);
  return handovers.findLast(({ to, completedAt }) => !completedAt && holds(next, to) && !holds(current, to));
}

/**
 * A set of partitions is hexadecimal text, in which partition p is bit p % 8 of byte p / 8.
 * @param {Placement} placement
 * @param {string} id
 */
function owned(placement, id) {
  const hex = placement.slots.find(({ member }) => member === id)?.partitions ?? "";
  return Array.from({ length: PARTITIONS }, (_, partition) => {
    const at = (partition >> 3) * 2;
    return ((parseInt(hex.slice(at, at + 2), 16) >> partition % 8) & 1) === 1;
  });
}

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T, index: number) => number} measure
 */
export const sum = (items, measure) => items.reduce((total, item, index) => total + measure(item, index), 0);
