// The ring of partitions, with a track for each member. A promoted standby's track moves in to the slot that it takes.

/** @import { Member } from "./view.js" */

import { find, paint, setAttributes, setText, svg } from "./dom.js";
import { counted } from "./format.js";
import { PARTITIONS } from "./view.js";

const [INNER_RADIUS, OUTER_RADIUS] = [42, 99];
/** The room that a standby's track takes, where an active member's takes 1. */
const STANDBY_ROOM = 0.7;

/** @type {Map<string, ReturnType<typeof makeTrack>>} */
const tracks = new Map();

/**
 * @param {Member[]} members
 * @param {number} replicationFactor
 */
export function showRing(members, replicationFactor) {
  setText(find("copies", SVGElement), counted(replicationFactor, "copy", "copies"));
  for (const [id, { element }] of tracks) {
    if (!members.some((member) => member.id === id) && tracks.delete(id)) element.remove();
  }
  const standbys = members.filter(({ slot }) => slot < 0).length;
  const unit = (OUTER_RADIUS - INNER_RADIUS) / Math.max(members.length - standbys * (1 - STANDBY_ROOM), 2);
  const order = groupByOwners(members);
  let edge = INNER_RADIUS;
  for (const member of members) {
    const track = tracks.get(member.id) ?? makeTrack(member.id);
    tracks.set(member.id, track);
    const [room, filled] = member.slot < 0 ? [unit * STANDBY_ROOM, 0.3] : [unit, 0.8];
    track.update(member, order, edge + room / 2, room * filled);
    edge += room;
  }
}

/**
 * The partitions, with those of the same owners side by side. In the order of their numbers they would be a blur.
 * @param {Member[]} members
 */
function groupByOwners(members) {
  const partitions = Array.from({ length: PARTITIONS }, (_, partition) => {
    const marks = members.map(({ kept, moving }) => (kept[partition] ? "a" : moving[partition] ? "b" : "c"));
    return { partition, owners: marks.join("") };
  });
  partitions.sort((a, b) => Number(a.owners > b.owners) - Number(a.owners < b.owners));
  return partitions.map(({ partition }) => partition);
}

/** @param {string} id */
function makeTrack(id) {
  const circle = (/** @type {string} */ kind) => svg("circle", { class: kind, pathLength: PARTITIONS });
  const [lane, kept, moving, title] = [circle("lane"), circle("kept"), circle("moving"), svg("title", {})];
  const element = paint(svg("g", { class: "track" }), id);
  element.append(title, lane, kept, moving);
  find("tracks", SVGElement).append(element);
  /** @type {(member: Member, order: number[], radius: number, width: number) => void} */
  const update = (member, order, radius, width) => {
    element.dataset.tone = member.tone;
    setText(title, `${id}: ${counted(member.held, "partition")}`);
    for (const stroke of [lane, kept, moving]) setAttributes(stroke, { r: radius, "stroke-width": width });
    kept.setAttribute("stroke-dasharray", dashes(order.map((partition) => member.kept[partition])));
    moving.setAttribute("stroke-dasharray", dashes(order.map((partition) => member.moving[partition])));
  };
  return { element, update };
}

/**
 * The lengths of the runs that are drawn and left out, in turn.
 * @param {(boolean | undefined)[]} partitions
 */
function dashes(partitions) {
  const runs = [];
  let length = 0;
  for (const isDrawn of partitions) {
    if (isDrawn !== (runs.length % 2 === 0)) {
      runs.push(length);
      length = 0;
    }
    length += 1;
  }
  return [...runs, length, ...(runs.length % 2 ? [] : [0])].join(" ");
}
