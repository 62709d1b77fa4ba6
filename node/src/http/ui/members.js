// A card for each member. When a role changes, the card glides to its new place.

/** @import { Member } from "./view.js" */

import { html, paint, part, setText } from "./dom.js";
import { bytes, counted, number } from "./format.js";
import { PARTITIONS } from "./view.js";

const GLIDE = { duration: 1000, easing: "cubic-bezier(0.3, 0, 0.1, 1)" };
const prefersStillness = matchMedia("(prefers-reduced-motion: reduce)");

/** Each gives a name and a value. @type {((member: Member, rate: number | undefined) => [string, string?])[]} */
const FACTS = [
  (_, rate) => ["Requests", rate === undefined ? undefined : `${number(rate)}/s`],
  ({ status }) => [
    status && typeof status.liveKeys !== "number" ? "Keys, expired too" : "Live keys",
    status && `${number(status.liveKeys ?? status.keys)} · ${bytes(status.dataBytes)}`,
  ],
  ({ held }) => ["Share", `${number((100 * held) / PARTITIONS)}%`],
  ({ lag }) => ["Lag", counted(lag, "write")],
];

/** @type {Map<string, ReturnType<typeof makeCard>>} */
const cards = new Map();

/**
 * @param {Member[]} members
 * @param {Map<string, number>} rates
 */
export function showMembers(members, rates) {
  for (const id of cards.keys()) if (!members.some((member) => member.id === id)) cards.delete(id);
  /** @type {{active: HTMLElement[], standby: HTMLElement[]}} */
  const lists = { active: [], standby: [] };
  for (const member of members) {
    const card = cards.get(member.id) ?? makeCard(member.id);
    cards.set(member.id, card);
    card.update(member, rates.get(member.id));
    lists[member.slot < 0 ? "standby" : "active"].push(card.element);
  }
  part("no-standby").hidden = lists.standby.length > 0;
  arrange(lists);
}

/** @param {string} id */
function makeCard(id) {
  const [state, detail] = [html("span", "state"), html("p", "quiet")];
  const facts = FACTS.map((read) => ({ term: html("dt", ""), value: html("dd", ""), read }));
  const list = html("dl", "", ...facts.flatMap(({ term, value }) => [term, value]));
  const element = paint(html("li", "card", html("div", "top", html("h3", "", id), state), detail, list), id);
  /** @type {(member: Member, rate: number | undefined) => void} */
  const update = (member, rate) => {
    element.dataset.tone = member.tone;
    setText(state, member.state);
    setText(detail, member.detail);
    for (const { term, value, read } of facts) {
      const [name, text = "–"] = read(member, rate);
      setText(term, name);
      setText(value, text);
    }
  };
  return { element, update };
}

/** @param {Record<string, HTMLElement[]>} lists The cards that belong in each list, by the list's id. */
function arrange(lists) {
  const changed = Object.entries(lists).filter(([id, wanted]) => {
    const { children } = part(id);
    return children.length !== wanted.length || wanted.some((card, index) => children[index] !== card);
  });
  if (!changed.length) return;
  const shown = Object.values(lists).flatMap((list) => list.filter((card) => card.isConnected));
  const origins = new Map(shown.map((card) => [card, card.getBoundingClientRect()]));
  for (const [id, wanted] of changed) part(id).replaceChildren(...wanted);
  if (prefersStillness.matches) return;
  for (const [card, from] of origins) {
    const to = card.getBoundingClientRect();
    card.animate({ translate: [`${from.x - to.x}px ${from.y - to.y}px`, "0 0"] }, GLIDE);
  }
}
