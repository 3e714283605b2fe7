// @ts-check
// Building elements. A string only ever becomes a text node, so a name cannot become markup.

/** @typedef {Node | string | false | null} Child */
/** @typedef {Record<string, string | number>} Attributes */

/** Control characters, and those that break or reorder a line. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

/** @param {string} text */
export function printable(text) {
  return text.replace(UNPRINTABLE, (letter) => `\\u{${letter.charCodeAt(0).toString(16)}}`);
}

/**
 * Replaces an element's children.
 * @template {Element} E
 * @param {E} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  const present = children.filter((child) => child !== false && child !== null);
  element.replaceChildren(
    ...present.map((child) => (typeof child === "string" ? printable(child) : child)),
  );
  return element;
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 */
function withAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  return element;
}

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => HTMLElement} */
export const html = (tag, attributes, ...children) =>
  fill(withAttributes(document.createElement(tag), attributes), ...children);

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  fill(
    withAttributes(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes),
    ...children,
  );

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** @param {string} id */
export function inputById(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/**
 * A horizontal bar. Both lengths are fractions of its track.
 * @param {number} length
 * @param {number} [mark] Where to draw the fair share.
 */
export function bar(length, mark) {
  const filled = html("span", { class: "filled" });
  filled.style.width = `${100 * length}%`;
  const track = html("span", { class: "bar", "aria-hidden": "true" }, filled);
  if (mark !== undefined) track.appendChild(html("span", { class: "mark" })).style.left = `${100 * mark}%`;
  return track;
}

/**
 * A table's heading. The titles in `numeric` are set to the right.
 * @param {string[]} titles
 * @param {string[]} numeric
 */
export function tableHead(titles, numeric) {
  const cells = titles.map((title) =>
    html("th", { scope: "col", class: numeric.includes(title) ? "number" : "" }, title),
  );
  return html("thead", {}, html("tr", {}, ...cells));
}
