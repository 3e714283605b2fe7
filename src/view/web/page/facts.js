// @ts-check
// The top of the page: what is wrong, how the ring stands, and what is moving.

import { byId, fill, html } from "./dom.js";
import { count, moment, percent } from "./format.js";

/** @import { Change, Notice, Ownership, Summary } from "./types.js" */

const PHASES = ["Announced", "Copying", "Switched"];
const NAMED_RECEIVERS = 6;
/** Whole ranges can leave a settled ring this much under the imbalance that spread forces. */
const ROUNDING = 0.01;

/** @param {Notice[]} notices */
export function showNotices(notices) {
  const items = notices.map(({ severity, title, message }) =>
    html("li", { class: `notice ${severity}` }, html("strong", {}, title), message),
  );
  fill(byId("notices"), ...items);
}

/** @param {Summary} summary */
export function showFacts({ ring, lastChange, rebalance, handoff }) {
  fill(
    byId("facts"),
    ring && health(ring),
    ring && ring.members > 0 && copies(ring),
    ring && ring.members > 0 && quorum(ring),
    ring && ring.members > 0 && balance(ring),
    lastChange && moved(lastChange),
    rebalance &&
      fact("Still to move", percent(rebalance.remaining), `of copies, in ${count(rebalance.stepsLeft, "step")}`),
    handoff && handingOff(handoff),
  );
}

/** @type {(label: string, value: string, detail: string, severity?: string) => HTMLElement} */
const fact = (label, value, detail, severity = "") =>
  html(
    "div",
    { class: `fact ${severity}` },
    html("dt", {}, label),
    html("dd", { class: "value" }, value),
    html("dd", {}, detail),
  );

/** @param {Ownership} ring */
function health({ members, membersUp, zones }) {
  if (members === 0) return fact("Members up", "0", "the ring has no members yet", "Warning");
  const leaving = zones.flatMap((zone) => zone.members).length - members;
  const named = zones.filter((zone) => zone.name).length;
  const where = named > 0 ? `in ${count(named, "zone")}` : "without zones";
  const detail = leaving > 0 ? `${where}; ${leaving} more leaving` : where;
  return fact("Members up", `${membersUp} of ${members}`, detail, membersUp < members ? "Warning" : "");
}

/** @param {Ownership} ring */
function copies({ copies: { all, quorum, one, none, lost } }) {
  const label = "Keys with all copies";
  if (quorum + one + none === 0) return fact(label, "All", "each on a member that is up");
  const rest = `${percent(quorum)} a quorum, ${percent(one)} one, ${percent(none)} none`;
  if (lost > 0) return fact(label, percent(all), `${rest}; no copy of ${percent(lost)} survives`, "Error");
  return fact(label, percent(all), rest, "Warning");
}

/** @param {Ownership} ring */
function quorum({ keysWithoutQuorum, keysWithoutReplica, exact }) {
  const detail =
    keysWithoutReplica > 0
      ? `${percent(keysWithoutReplica)} have no replica up`
      : "every key has a replica up";
  return fact(
    "Keys without a quorum",
    keysWithoutQuorum > 0 ? percent(keysWithoutQuorum) : "None",
    exact ? detail : `${detail}, in a sample`,
    keysWithoutQuorum > 0 ? "Error" : "",
  );
}

/** @param {Ownership} ring */
function balance({ imbalance, spreadCost, exact }) {
  // Part of the way through a change, the ring has not yet reached what its new members force.
  const force = spreadCost > imbalance + ROUNDING ? "will force" : "force";
  const forced = spreadCost > 0 ? `; uneven domains ${force} ${percent(spreadCost)}` : "";
  const label = exact ? "Imbalance" : "Expected imbalance";
  return fact(label, percent(imbalance), `fullest member over its weight${forced}`);
}

/** @param {Change} change */
function moved({ copiesMoved, leastCopies, time }) {
  const label = time ? `Last change, ${moment(new Date(time))}` : "Last change";
  return fact(label, percent(copiesMoved), `of copies; least possible ${percent(leastCopies)}`);
}

/** @param {NonNullable<Summary["handoff"]>} handoff */
function handingOff({ phase, refill, ranges, waitingFor }) {
  const others = waitingFor.length > NAMED_RECEIVERS ? " and others" : "";
  const names = waitingFor.slice(0, NAMED_RECEIVERS).join(", ");
  return fact(
    `${refill ? "Refill" : "Handoff"}, phase ${PHASES.indexOf(phase) + 1} of ${refill ? 2 : 3}`,
    phase,
    count(ranges, "range") + (names && `; waiting for ${names}${others}`),
  );
}
