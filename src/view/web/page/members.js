// @ts-check
// The table of zones and members: what each holds, against its fair share.

import { bar, byId, fill, html, inputById, tableHead } from "./dom.js";
import { percent, stateClass, stateName, zoneClass, zoneName } from "./format.js";

/** @import { Member, Ownership, Shares, Zone } from "./types.js" */

/** A ring with more members than this lists only those that stand out, until asked for all. */
const LARGE = 24;
const LISTED = 15;
const NUMBERS = ["Holds", "Fair", "Leads"];

/**
 * @param {Ownership} ring
 * @param {string[]} located
 */
export function showMembers({ zones }, located) {
  const members = zones.flatMap((zone) => zone.members);
  const fullest = Math.max(...members.map(({ holds, fairShare }) => Math.max(holds, fairShare)));
  const decimals = fullest < 0.01 ? 3 : fullest < 0.1 ? 2 : 1;
  const large = members.length > LARGE;
  const { listed, note } = large ? choose(zones, located) : { listed: new Set(members), note: "" };

  /** @param {Member} member */
  const memberRow = (member) =>
    html(
      "tr",
      { class: `${stateClass(member)} ${located.includes(member.name) ? "located" : ""}` },
      html("th", { scope: "row", title: member.address ?? "no address" }, member.name),
      html("td", {}, html("span", { class: `state ${stateClass(member)}` }, stateName(member))),
      html("td", { class: "share" }, bar(member.holds / fullest, member.fairShare / fullest)),
      ...numbers(member, decimals),
    );
  const bodies = zones.map((zone, index) => {
    const rows = zone.members.filter((member) => listed.has(member)).map(memberRow);
    // Of a few zones each is worth its heading; of hundreds, only those with a member listed.
    const worthShowing = rows.length > 0 || zones.length <= LISTED;
    return worthShowing && html("tbody", { class: zoneClass(index) }, zoneRow(zone), ...rows);
  });
  const head = tableHead(["Member", "State", "Against fair", ...NUMBERS], NUMBERS);
  fill(byId("members"), head, ...bodies);
  fill(byId("members-note"), note);
  byId("member-controls").hidden = !large;
}

/** @param {Zone} zone */
function zoneRow(zone) {
  const staying = zone.members.filter((member) => !member.leaving);
  const up = staying.filter(({ state }) => state === "Up").length;
  const health = staying.length > 0 ? `${up} of ${staying.length} up` : "Leaving";
  return html(
    "tr",
    { class: "zone" },
    html("th", { scope: "rowgroup" }, html("span", { class: "swatch" }), zoneName(zone.name)),
    html("td", { class: `health ${up < staying.length ? "Error" : "faint"}` }, health),
    html("td", {}),
    ...numbers(zone, 1),
  );
}

/** @type {(shares: Shares, decimals: number) => HTMLElement[]} */
const numbers = ({ holds, fairShare, leads }, decimals) =>
  [holds, fairShare, leads].map((share) => html("td", { class: "number" }, percent(share, decimals)));

/**
 * The members of a large ring to list, and a sentence that says which they are.
 * @param {Zone[]} zones
 * @param {string[]} located
 */
function choose(zones, located) {
  const members = zones.flatMap((zone) => zone.members);
  const filter = inputById("filter").value.trim().toLowerCase();
  if (filter) {
    const matches = (/** @type {string?} */ text) => text?.toLowerCase().includes(filter);
    const found = zones.flatMap((zone) =>
      zone.members.filter(({ name, address }) => [name, address, zone.name].some(matches)),
    );
    return { listed: new Set(found), note: `${found.length} of ${members.length} match.` };
  }
  if (inputById("show-all").checked) return { listed: new Set(members), note: "" };
  const listed = new Set([
    ...standingOut(zones).slice(0, LISTED),
    ...members.filter(({ name }) => located.includes(name)),
  ]);
  const note = `${listed.size} of ${members.length} listed: down, leaving, then furthest from fair.`;
  return { listed, note };
}

/**
 * Every member, the most notable first. Zones take turns, so that an outage in one does not hide
 * a single failure in another.
 * @param {Zone[]} zones
 */
function standingOut(zones) {
  /** @param {Member} member */
  const urgency = ({ state, leaving, missing }) => (state === "Up" ? 0 : 2) + Number(leaving || missing > 0);
  /** @param {Member} member */
  const distance = ({ state, holds, fairShare }) => (state === "Up" ? Math.abs(holds - fairShare) : 0);
  const turns = zones.flatMap((zone) =>
    zone.members
      .toSorted((left, right) => urgency(right) - urgency(left) || distance(right) - distance(left))
      .map((member, turn) => ({ member, turn })),
  );
  turns.sort(
    (left, right) =>
      urgency(right.member) - urgency(left.member) ||
      left.turn - right.turn ||
      distance(right.member) - distance(left.member),
  );
  return turns.map(({ member }) => member);
}
