// @ts-check
// Numbers, states and zones in words and colours.

/** @import { Member } from "./types.js" */

/** The style sheet has this many. */
const ZONE_COLOURS = 6;

/**
 * By default with enough digits that a small share does not read as zero, as the terminal does.
 * @param {number} share
 * @param {number} [decimals]
 */
export function percent(share, decimals) {
  const enough = share < 5e-7 || share >= 0.01 ? 1 : share < 0.001 ? 3 : 2;
  return `${(100 * share).toFixed(decimals ?? enough)}%`;
}

/** @type {(number: number, noun: string) => string} */
export const count = (number, noun) =>
  `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

/**
 * A time of day, with its date unless that is today. Unlike an age, it stays true on a stale page.
 * @param {Date} time
 */
export function moment(time) {
  const today = time.toDateString() === new Date().toDateString();
  const dateStyle = today ? undefined : "medium";
  return time.toLocaleString([], { dateStyle, timeStyle: "medium", hourCycle: "h23" });
}

/** @param {string} zone */
export const zoneName = (zone) => zone || "(no zone)";

/** @param {number} index The zone's place in the ring's list. */
export const zoneClass = (index) => `zone-${index % ZONE_COLOURS}`;

/** @param {Member} member */
export function stateName({ state, leaving, holds, missing }) {
  if (!leaving) return missing > 0 ? `${state}, unfilled` : state;
  if (state !== "Up") return "Down, leaving";
  return holds > 0 ? "Leaving" : "Drained";
}

/** @param {{state: string, leaving?: boolean, missing?: number}} member */
export const stateClass = ({ state, leaving, missing }) =>
  state !== "Up" ? "down" : leaving || missing ? "leaving" : "up";
