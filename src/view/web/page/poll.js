// @ts-check
// Keeping the page current, and saying so when it is not.

import { byId, fill, html } from "./dom.js";
import { moment } from "./format.js";

/** @import { Stale } from "./types.js" */

const INTERVAL_MS = 1000;
const OVERDUE_MS = 4000;
/** Longer than the server waits for the API server, so that its own explanation arrives. */
const TIMEOUT_MS = 15000;

/** The dashboard serves many rings; a sidecar has one, and needs no name. */
export const chosenRing = new URLSearchParams(location.search).get("ring");

/**
 * The body of a GET. What it throws has a message for people.
 * @param {string} path
 * @param {Record<string, string>} [parameters]
 */
export async function request(path, parameters = {}) {
  const query = new URLSearchParams(parameters);
  if (chosenRing !== null) query.set("ring", chosenRing);
  const unreachable = () => Promise.reject(new Error("cannot reach the server of this page"));
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(`${path}?${query}`, { signal }).catch(unreachable);
  if (response.ok) return response.text().catch(unreachable);
  const refusal = await response.json().catch(() => ({}));
  throw new Error(refusal.error ?? `the server answered ${response.status} ${response.statusText}`);
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * Calls `show` with what `path` holds, now and whenever that changes.
 * @template T
 * @param {string} path
 * @param {(value: T) => Stale | null} show Says whether the server's own copy is out of date.
 */
export async function poll(path, show) {
  let shown = "";
  /** @type {Stale?} */
  let stale = null;
  /** When the data was last known to be current. @type {Date?} */
  let current = null;
  for (;;) {
    const overdue = setTimeout(() => report(current, "the server is slow to answer"), OVERDUE_MS);
    try {
      const body = await request(path);
      if (body !== shown) stale = show(JSON.parse(body));
      shown = body;
      current = stale ? new Date(stale.since) : new Date();
      report(current, stale?.cause ?? null);
    } catch (error) {
      report(current, messageOf(error));
    }
    clearTimeout(overdue);
    await new Promise((resume) => setTimeout(resume, INTERVAL_MS));
  }
}

/**
 * @param {Date?} current
 * @param {string?} trouble
 */
function report(current, trouble) {
  const state = trouble === null ? "Live" : current ? "Stale" : "No data";
  const banner = byId("trouble");
  // A screen reader announces every write, so an unchanged report makes none.
  if (document.body.dataset.state === state && banner.dataset.trouble === (trouble ?? "")) return;
  document.body.dataset.state = state;
  banner.dataset.trouble = trouble ?? "";
  banner.hidden = trouble === null;
  fill(byId("freshness"), state);
  fill(banner, html("strong", {}, current ? `Stale since ${moment(current)}` : state), trouble);
}
