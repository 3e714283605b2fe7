// @ts-check
// From whom to whom the last change moved copies.

import { bar, byId, fill, html } from "./dom.js";
import { percent } from "./format.js";

/** @import { Change } from "./types.js" */

/** Shares are published with nine decimals, so their sum is off by less than this. */
const ROUNDING = 1e-7;

/** @param {Change?} change */
export function showFlows(change) {
  byId("change").hidden = !change;
  if (!change) return;
  const { flows, copiesMoved, primariesMoved, leastPrimaries, joined, left } = change;
  const largest = Math.max(...flows.map((flow) => flow.share));
  const items = flows.map(({ from, to, share }) =>
    html(
      "li",
      {},
      html("span", {}, `${from ?? "(new copy)"} → ${to}`),
      bar(share / largest),
      html("span", { class: "number" }, percent(share)),
    ),
  );
  fill(byId("flows"), ...items);
  const unlisted = flows.reduce((rest, flow) => rest - flow.share, copiesMoved);
  fill(
    byId("flows-note"),
    unlisted > ROUNDING && `Flows not listed moved another ${percent(unlisted)} of all copies. `,
    `${joined} joined, ${left} left. `,
    `${percent(primariesMoved)} of keys got a new primary; least possible ${percent(leastPrimaries)}.`,
  );
}
