// @ts-check
// The ring as a picture. A member's ranges lie all over the hash space, so they are drawn gathered:
// its arc is as wide as its fair share, and reaches the dashed circle when it holds exactly that.

import { byId, fill, svg } from "./dom.js";
import { count, percent, stateClass, stateName, zoneClass, zoneName } from "./format.js";

/** @import { Flow, Member, Ownership, Zone } from "./types.js" */

/** Angles are in turns, clockwise from the top. @typedef {{start: number, end: number}} Arc */
/** @typedef {Arc & {member: Member, zone: number}} Sector */

const FLOW_RADIUS = 112;
const ZONE_RADII = { inner: 116, outer: 136 };
const MEMBER_RADIUS = 139;
const FAIR_RADIUS = 194;
/** An arc stops growing at this multiple of its fair share. */
const TALLEST = 1.4;
/** A narrower arc has no room for a name. */
const NAMED_TURNS = 1 / 40;
const NAME_LETTERS = 13;
const LETTER_WIDTH = 7;

/**
 * @param {Ownership} ring
 * @param {Flow[]} flows
 * @param {string[]} located
 */
export function drawWheel({ zones, members, membersUp }, flows, located) {
  const sectors = layOut(zones);
  const wheel = byId("wheel");
  wheel.classList.toggle("locating", located.length > 0);
  const description = `${count(members, "member")} in ${count(zones.length, "zone")}, ${membersUp} up`;
  wheel.setAttribute("aria-label", `${description}. The table of members has the figures.`);
  fill(
    wheel,
    ...arrows(flows, sectors.flat()),
    ...zones.map((zone, index) => zoneBand(zone, index, sectors[index])),
    ...sectors.flat().map((sector) => memberArc(sector, located)),
    svg("circle", { class: "fair", r: FAIR_RADIUS }),
    ...sectors.flat().map((sector) => rankBadge(sector, located)),
  );
}

/**
 * Each zone's members, placed around the circle.
 * @param {Zone[]} zones
 * @returns {Sector[][]}
 */
function layOut(zones) {
  const members = zones.flatMap((zone) => zone.members);
  const mean = members.reduce((sum, member) => sum + member.fairShare, 0) / members.length;
  // A leaver has no fair share, and a light member next to none, but both have to be seen.
  const size = (/** @type {Member} */ member) =>
    Math.max(member.leaving ? member.holds : member.fairShare, mean / 5);
  const total = members.reduce((sum, member) => sum + size(member), 0);
  const gap = zones.length > 1 ? Math.min(0.008, 0.1 / zones.length) : 0;
  const scale = (1 - gap * zones.length) / total;
  let angle = -gap / 2;
  return zones.map((zone, index) => {
    angle += gap;
    return zone.members.map((member) => {
      const start = angle;
      angle += size(member) * scale;
      return { member, zone: index, start, end: angle };
    });
  });
}

/** @type {(radius: number, angle: number) => [number, number]} */
const point = (radius, angle) => [
  radius * Math.sin(2 * Math.PI * angle),
  -radius * Math.cos(2 * Math.PI * angle),
];

/** @param {Arc} arc */
const middle = ({ start, end }) => (start + end) / 2;

/**
 * Path commands along a circle, in two halves because one arc command cannot close it.
 * @type {(radius: number, from: number, to: number) => string}
 */
const along = (radius, from, to) =>
  [(from + to) / 2, to]
    .map((angle) => `A${radius},${radius} 0 0 ${Number(to > from)} ${point(radius, angle)}`)
    .join("");

/** @type {(inner: number, outer: number, arc: Arc) => string} */
const outline = (inner, outer, { start, end }) =>
  `M${point(outer, start)}${along(outer, start, end)}L${point(inner, end)}${along(inner, end, start)}Z`;

/**
 * A long name loses its start, since pods differ at the end.
 * @type {(name: string, letters: number) => string}
 */
const shortened = (name, letters) =>
  [...name].length > letters ? `…${[...name].slice(1 - letters).join("")}` : name;

/** @type {(zone: Zone, index: number, sectors: Sector[]) => SVGElement} */
function zoneBand(zone, index, sectors) {
  const arc = { start: sectors[0].start, end: sectors[sectors.length - 1].end };
  const radius = (ZONE_RADII.inner + ZONE_RADII.outer) / 2;
  const room = Math.floor((2 * Math.PI * radius * (arc.end - arc.start)) / LETTER_WIDTH) - 1;
  // Along the bottom the text runs against the clock, to stay upright.
  const low = Math.abs(middle(arc) - 0.5) < 0.25;
  const [from, to] = low ? [arc.end, arc.start] : [arc.start, arc.end];
  const id = `zone-baseline-${index}`;
  const name = zoneName(zone.name);
  return svg(
    "g",
    { class: `band ${zoneClass(index)}` },
    svg("title", {}, `${name} holds ${percent(zone.holds)}`),
    svg("path", { d: outline(ZONE_RADII.inner, ZONE_RADII.outer, arc) }),
    svg("path", { id, class: "baseline", d: `M${point(radius, from)}${along(radius, from, to)}` }),
    room > 3 &&
      svg("text", {}, svg("textPath", { href: `#${id}`, startOffset: "50%" }, shortened(name, room))),
  );
}

/** @param {Member} member */
function reach({ holds, fairShare, leaving }) {
  const fullness = leaving ? Number(holds > 0) : holds / fairShare;
  return MEMBER_RADIUS + (FAIR_RADIUS - MEMBER_RADIUS) * Math.min(Math.max(fullness, 0.08), TALLEST);
}

/** @type {(sector: Sector, located: string[]) => SVGElement} */
function memberArc(sector, located) {
  const { member, start, end } = sector;
  const inset = Math.min(0.0012, (end - start) / 8);
  const named = end - start >= NAMED_TURNS;
  const [x, y] = point(Math.max(reach(member), FAIR_RADIUS) + 10, middle(sector));
  const anchor = Math.abs(x) < 12 ? "middle" : x > 0 ? "start" : "end";
  const classes = [zoneClass(sector.zone), stateClass(member), located.includes(member.name) ? "located" : ""];
  const shares = `holds ${percent(member.holds)}, fair share ${percent(member.fairShare)}`;
  const name = shortened(member.name, NAME_LETTERS);
  return svg(
    "g",
    { class: `member ${classes.join(" ")}` },
    svg("title", {}, `${member.name} (${stateName(member)}) ${shares}`),
    svg("path", { d: outline(MEMBER_RADIUS, reach(member), { start: start + inset, end: end - inset }) }),
    named && svg("text", { x, y, "text-anchor": anchor }, name),
    // A sliver of another colour is easy to miss, and some people cannot see it at all.
    !named && stateClass(member) !== "up" && svg("circle", { cx: x, cy: y, r: 3.5 }),
  );
}

/** @type {(sector: Sector, located: string[]) => SVGElement | false} */
function rankBadge(sector, located) {
  const rank = located.indexOf(sector.member.name) + 1;
  const [x, y] = point((MEMBER_RADIUS + FAIR_RADIUS) / 2, middle(sector));
  return (
    rank > 0 &&
    svg("g", { class: "badge" }, svg("circle", { cx: x, cy: y, r: 11 }), svg("text", { x, y }, `${rank}`))
  );
}

/**
 * An arrow for each flow. New copies, and those of a member that has gone, come from the centre.
 * @param {Flow[]} flows
 * @param {Sector[]} sectors
 */
function arrows(flows, sectors) {
  const sectorOf = new Map(sectors.map((sector) => [sector.member.name, sector]));
  const largest = Math.max(...flows.map((flow) => flow.share));
  const thickest = Math.max(1.5, Math.min(9, 30 / flows.length));
  return flows.map(({ from, to, share }) => {
    const [giver, taker] = [from === null ? undefined : sectorOf.get(from), sectorOf.get(to)];
    if (!taker) return null;
    const width = Math.max(1, (thickest * share) / largest);
    const head = 4 + 1.5 * width;
    const angle = middle(taker);
    const base = FLOW_RADIUS - head;
    const spread = head / 1.6 / (2 * Math.PI * base);
    const origin = giver ? point(FLOW_RADIUS, middle(giver)) : [0, 0];
    const bend = giver ? point(FLOW_RADIUS / 3, middle(giver)) : [0, 0];
    const shaft = `M${origin}C${bend} ${point(FLOW_RADIUS / 3, angle)} ${point(base, angle)}`;
    const tip = [point(base, angle - spread), point(FLOW_RADIUS, angle), point(base, angle + spread)];
    return svg(
      "g",
      { class: `flow ${zoneClass((giver ?? taker).zone)}` },
      svg("title", {}, `${from ?? "(new copy)"} → ${to}: ${percent(share)} of all copies`),
      svg("path", { d: shaft, "stroke-width": width }),
      svg("polygon", { points: tip.join(" ") }),
    );
  });
}
