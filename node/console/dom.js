// Builds the page. Strings only ever become text nodes, so nobody's data can be taken for markup.

/** @typedef {Node | string | number | null | undefined | false | Content[]} Content */
/** @typedef {Record<string, string | number | boolean | null | undefined | Function>} Attributes */
/** @typedef {"good" | "warn" | "bad" | "plain"} Tone */

/** @type {(content: Content) => Node[]} */
function nodes(content) {
  const present = [content].flat(Infinity).filter((it) => it != null && it !== false);
  return present.map((it) => (it instanceof Node ? it : document.createTextNode(String(it))));
}

/** @type {<T extends Element>(element: T, attributes: Attributes, content: Content) => T} */
function fill(element, attributes, content) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element[name] = value;
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(content));
  return element;
}

/** @type {(tag: string, attributes?: Attributes, ...content: Content[]) => HTMLElement} */
export const h = (tag, attributes = {}, ...content) =>
  fill(document.createElement(tag), attributes, content);

/** @type {(tag: string, attributes?: Attributes, ...content: Content[]) => SVGElement} */
export const svg = (tag, attributes = {}, ...content) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, content);

/**
 * Changes only what differs, so that a refresh keeps the reader's selection and focus.
 * @type {(parent: Element, ...content: Content[]) => void}
 */
export function show(parent, ...content) {
  const wanted = nodes(content);
  wanted.forEach((next, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(next);
    else if (old.nodeName !== next.nodeName) old.replaceWith(next);
    else if (old instanceof Element) patch(old, next);
    else if (old.nodeValue !== next.nodeValue) old.nodeValue = next.nodeValue;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

/** @type {(old: Element, next: Element) => void} */
function patch(old, next) {
  for (const name of old.getAttributeNames()) {
    if (!next.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of next.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  old.onclick = next.onclick;
  show(old, [...next.childNodes]);
}

/** @type {(title: Content, ...content: Content[]) => HTMLElement} */
export const card = (title, ...content) =>
  h("section", { class: "card" }, h("h2", {}, title), content);

/** @type {(tone: Tone, text: Content) => HTMLElement} */
export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, text);

/** @type {(...content: Content[]) => HTMLElement} */
export const quiet = (...content) => h("span", { class: "quiet" }, content);

/** @type {(text: Content) => HTMLElement} */
export const code = (text) => h("code", {}, text);

/** @type {(tone: Tone, ...content: Content[]) => HTMLElement} */
export const note = (tone, ...content) => h("p", { class: `note ${tone}` }, content);

/** @type {(parts: string[], ...content: Content[]) => HTMLElement} */
export const link = (parts, ...content) => h("a", { href: address(parts) }, content);

/** @type {(parts: string[]) => string} */
export const address = (parts) => `#/${parts.map(encodeURIComponent).join("/")}`;

/** @type {(headings: string[], rows: Content[][], ifEmpty?: Content) => HTMLElement} */
export function table(headings, rows, ifEmpty) {
  if (rows.length === 0) return h("p", { class: "quiet" }, ifEmpty);
  const head = h("tr", {}, headings.map((heading) => h("th", { scope: "col" }, heading)));
  const body = rows.map((row) => h("tr", {}, row.map((cell) => h("td", {}, cell))));
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}
