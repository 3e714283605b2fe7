// @ts-check
// The page of one ring. The controls are never redrawn, so an update cannot take the focus away.

import { byId, fill, inputById, printable } from "./dom.js";
import { showFacts, showNotices } from "./facts.js";
import { showFlows } from "./flows.js";
import { count } from "./format.js";
import { keyBox } from "./lookup.js";
import { showMembers } from "./members.js";
import { chosenRing, poll } from "./poll.js";
import { drawWheel } from "./wheel.js";

/** @import { Summary } from "./types.js" */

/** @type {Summary?} */
let summary = null;
/** The names of the typed key's replicas, the primary first. @type {string[]} */
let located = [];

const lookUpAgain = keyBox((replicas) => {
  located = replicas;
  showOwnership();
});

function showOwnership() {
  if (!summary?.ring) return;
  drawWheel(summary.ring, summary.lastChange?.flows ?? [], located);
  showMembers(summary.ring, located);
}

/** @param {Summary} summary */
function showHeading({ name, namespace, ring }) {
  const title = namespace ? `${namespace}/${name}` : name;
  document.title = `${printable(title)} · hashring`;
  fill(byId("name"), title);
  const scheme = ring && [
    `revision ${ring.revision}`,
    ring.algorithm,
    ring.hash,
    count(ring.replicationFactor, "replica"),
    ...(ring.ranges ? [count(ring.ranges, "range")] : []),
  ];
  fill(byId("scheme"), scheme && scheme.join(" · "));
}

byId("all-rings").hidden = chosenRing === null;
inputById("filter").addEventListener("input", showOwnership);
inputById("show-all").addEventListener("change", showOwnership);

poll("ui/summary", (/** @type {Summary} */ latest) => {
  summary = latest;
  byId("panels").hidden = !latest.ring?.members;
  showHeading(latest);
  showNotices(latest.notices);
  showFacts(latest);
  showFlows(latest.lastChange);
  showOwnership();
  lookUpAgain();
  return latest.stale;
});
