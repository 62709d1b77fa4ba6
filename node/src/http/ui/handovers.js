// The latest handovers of a slot, newest first.

/** @import { Layout } from "./api.js" */

import { html, paint, part } from "./dom.js";
import { duration, moment } from "./format.js";
import { pendingHandover } from "./view.js";

/** @type {Record<string, string>} */
const REASONS = {
  PodDeleted: "Its pod was deleted",
  ContainerExited: "Its container exited",
  Stopping: "It was told to stop",
  HeartbeatLost: "Its heartbeat was lost",
  ProcessExited: "Its process exited",
  DiskStalled: "Its disk stopped answering",
  DiskFull: "Its volume was full",
  CutOff: "It was cut off from its peers",
  Rebalance: "The standby was better placed",
  Switchover: "A planned switchover",
  Failback: "The slot's own member returned",
};

let shown = "";

/** @param {Layout} layout */
export function showHandovers(layout) {
  const pending = pendingHandover(layout);
  const content = JSON.stringify([layout.handovers, pending]);
  if (content === shown) return;
  shown = content;
  const items = layout.handovers.toReversed().map((handover) => {
    const { from, to, reason, startedAt, completedAt } = handover;
    const unfinished = handover === pending ? "under way" : "not completed";
    const outcome = completedAt ? `took ${duration(Math.max(completedAt - startedAt, 0))}` : unfinished;
    const title = html("p", "", html("strong", "", to), " for ", html("strong", "", from), `, ${outcome}`);
    return paint(html("li", "", title, html("p", "quiet", `${REASONS[reason] ?? reason} · ${moment(startedAt)}`)), to);
  });
  part("handovers").replaceChildren(...items);
  part("no-handovers").hidden = items.length > 0;
}
