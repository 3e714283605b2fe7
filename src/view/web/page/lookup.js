// @ts-check
// The box that shows where a key lands. The server hashes, so the answer is the routers' own.

import { byId, fill, html, inputById } from "./dom.js";
import { stateClass, zoneName } from "./format.js";
import { messageOf, request } from "./poll.js";

/** @import { Lookup, Replica } from "./types.js" */

/**
 * @param {(replicas: string[]) => void} onLocated
 * @returns {() => void} Looks the key up again, for when the ring has changed.
 */
export function keyBox(onLocated) {
  const input = inputById("key");
  let asking = false;
  let outdated = false;

  // One request at a time, so that fast typing neither floods the server nor reorders answers.
  async function lookUp() {
    outdated = true;
    if (asking) return;
    asking = true;
    while (outdated) {
      outdated = false;
      const { nodes, replicas } = await answer(input.value);
      if (outdated) continue;
      fill(byId("landing"), ...nodes);
      onLocated(replicas);
    }
    asking = false;
  }

  input.addEventListener("input", lookUp);
  document.addEventListener("keydown", (event) => {
    if (event.key === "/" && !(event.target instanceof HTMLInputElement)) {
      event.preventDefault();
      input.focus();
    } else if (event.key === "Escape" && event.target === input) {
      input.value = "";
      lookUp();
    }
  });
  return () => input.value && lookUp();
}

/** @param {string} key */
async function answer(key) {
  if (key === "") return { nodes: [], replicas: [] };
  try {
    /** @type {Lookup} */
    const lookup = JSON.parse(await request("ui/lookup", { key }));
    return { nodes: landing(lookup), replicas: lookup.replicas.map(({ name }) => name) };
  } catch (error) {
    return { nodes: [html("p", { class: "note Error" }, messageOf(error))], replicas: [] };
  }
}

/** @param {Lookup} lookup */
function landing({ key, position, quorum, replicas, writeReplicas }) {
  const up = replicas.filter(({ state }) => state === "Up").length;
  const holders = replicas.map((replica, index) =>
    item(replica, `${index + 1}`, index === 0 ? "primary" : ""),
  );
  const parties = writeReplicas
    .filter(({ name }) => replicas.every((holder) => holder.name !== name))
    .map((replica) => item(replica, "+", "writes only"));
  return [
    html("ol", {}, ...holders, ...parties),
    html(
      "p",
      { class: up < quorum ? "note Error" : "note" },
      html("code", {}, key),
      ` is at ${position}. ${up} of ${replicas.length} up; a quorum is ${quorum}.`,
    ),
  ];
}

/** @type {(replica: Replica, rank: string, role: string) => HTMLElement} */
const item = (replica, rank, role) =>
  html(
    "li",
    {},
    html("span", { class: "rank" }, rank),
    html("span", {}, html("strong", {}, replica.name), " ", html("span", { class: "faint" }, role)),
    html("span", { class: "faint" }, zoneName(replica.zone)),
    html("span", { class: "faint" }, replica.address ?? "no address"),
    html("span", { class: `state ${stateClass(replica)}` }, replica.state),
  );
