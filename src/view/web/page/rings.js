// @ts-check
// The dashboard's list of rings.

import { byId, fill, html, tableHead } from "./dom.js";
import { poll } from "./poll.js";

/** @import { Entry, Listing } from "./types.js" */

const NUMBERS = ["Up", "Imbalance", "Last moved", "Revision"];

/** @param {Entry} ring */
function row({ name, algorithm, revision, up, imbalance, lastMoved, notices }) {
  const link = html("a", { id: `ring-${name}`, href: `?${new URLSearchParams({ ring: name })}` }, name);
  const numbers = [up, imbalance, lastMoved, revision];
  const states = notices.map(({ severity, title, message }) =>
    html("p", { class: severity }, html("strong", {}, title), ` ${message}`),
  );
  return html(
    "tr",
    {},
    html("th", { scope: "row" }, link),
    html("td", {}, algorithm),
    ...numbers.map((number) => html("td", { class: "number" }, `${number ?? "–"}`)),
    html("td", {}, ...states, states.length === 0 && html("span", { class: "state up" }, "Ready")),
  );
}

poll("ui/rings", (/** @type {Listing} */ { namespace, rings }) => {
  const focused = document.activeElement?.id;
  document.title = `${namespace} · hashring`;
  fill(byId("name"), `Rings in ${namespace}`);
  const head = tableHead(["Ring", "Algorithm", ...NUMBERS, "State"], NUMBERS);
  fill(byId("rings"), head, html("tbody", {}, ...rings.map(row))).hidden = rings.length === 0;
  const hint = "This namespace has no HashRing. Start the dashboard with -n to choose another.";
  fill(byId("rings-note"), rings.length === 0 && hint);
  if (focused) document.getElementById(focused)?.focus();
  return null;
});
