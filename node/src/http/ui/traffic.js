// Request rates, from the growth of each member's counters, and the chart of the last minute.

/** @import { Report } from "./api.js" */

import { find, paint, part, setText, svg } from "./dom.js";
import { number } from "./format.js";
import { sum } from "./view.js";

const WINDOW_SECONDS = 60;

/** @type {{seconds: number, reports: Report[]} | undefined} */
let previous;
/** @type {{from: number, to: number, rates: Map<string, number>}[]} */
let samples = [];

/** Requests a second, for each member that gave the last two reports. */
export const latestRates = () => samples.at(-1)?.rates ?? new Map();

/** @param {Report[]} reports */
export function showTraffic(reports) {
  const [earlier, seconds] = [previous, performance.now() / 1000];
  previous = { seconds, reports };
  if (!earlier) return;
  const rates = new Map();
  let failures = 0;
  for (const { id, result } of reports) {
    const before = earlier.reports.find((report) => report.id === id)?.result;
    if (!result || !before) continue;
    // A restart sets the counters back.
    const rate = (/** @type {"requests" | "failedRequests"} */ counter) =>
      Math.max(result[counter] - before[counter], 0) / (seconds - earlier.seconds);
    rates.set(id, rate("requests"));
    failures += rate("failedRequests");
  }
  samples = samples.filter(({ to }) => to > seconds - WINDOW_SECONDS);
  samples.push({ from: earlier.seconds, to: seconds, rates });
  const failing = failures ? `${failures.toFixed(1)}/s failing` : "none failing";
  setText(part("rates"), `${number(total(rates))}/s, ${failing}`);
  part("rates").dataset.tone = failures ? "bad" : "good";
  drawChart(seconds - WINDOW_SECONDS);
}

/** @param {Map<string, number>} rates */
const total = (rates) => sum([...rates.values()], Number);

/** @param {number} start The time at the left edge. */
function drawChart(start) {
  const peak = Math.max(...samples.map(({ rates }) => total(rates)));
  const bars = samples.flatMap(({ from, to, rates }) => {
    let y = 100;
    return [...rates].map(([id, rate]) => {
      const height = (100 * rate) / (peak || 1);
      y -= height;
      return paint(svg("rect", { x: from - start, width: Math.max(to - from - 0.15, 0), y, height }), id);
    });
  });
  find("chart", SVGElement).replaceChildren(...bars);
  setText(part("peak"), `Peak ${number(peak)}/s`);
}
