// The services, and a form that submits a request to one.

import { get, parse, path, post } from "./api.js";
import { badge, card, code, h, link, note, quiet, show, table } from "./dom.js";
import { number } from "./format.js";
import { formOf } from "./schema.js";

/** @typedef {import("./dom.js").Content} Content */

const HEADINGS = ["Servers", "Busy workers", "Queued requests"];
const REQUESTS_SHOWN = 10;

/** @type {(service: any) => Content[]} */
const figures = ({ servers, workers, busy, queued }) => [
  servers === 0 ? badge("warn", "none") : servers,
  `${busy} of ${workers}`,
  queued == null ? quiet("–") : number(queued),
];

/** @type {import("./main.js").Page} */
export function services(root) {
  return async () => {
    const { services } = await get("v1/services");
    const row = (it) => [link(["services", it.name], it.name), ...figures(it)];
    const none = "None yet. A service appears when a server offers it.";
    show(root, card("Services", table(["Service", ...HEADINGS], services.map(row), none)));
  };
}

/** Not `randomUUID`, which plain HTTP lacks. @type {() => string} */
const newId = () => `console-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(16)}`;

/** @type {(text: string) => string} */
function indented(text) {
  try {
    return JSON.stringify(parse(text), null, 2);
  } catch {
    return text;
  }
}

/** @type {(reply: any) => HTMLElement} */
function replyOf({ request_id, state, body, body_base64, reason }) {
  const tone = { done: "good", failed: "bad" }[state] ?? "plain";
  const said = body == null ? (reason ?? (body_base64 && `Base64: ${body_base64}`)) : indented(body);
  return h("div", { class: "reply" }, h("p", {}, badge(tone, state), code(request_id)), said && h("pre", {}, said));
}

/** @type {import("./main.js").Page} */
export function service(root, name, refresh) {
  const [summary, request, answers] = [h("div"), h("div"), h("div")];
  root.append(h("h1", {}, `Service ${name}`), summary, h("div", { class: "columns even" }, request, answers));
  const route = path`v1/services/${name}`;
  let replies = [];

  /** @type {(schema: any) => HTMLElement} */
  function form(schema) {
    const [fields, refusal] = [formOf(schema), h("div", { role: "alert" })];
    const go = h("button", { class: "primary" }, "Submit");
    const advice = quiet("It is queued, and runs once in a transaction of its own.");
    const element = h("form", {}, fields.element, refusal, h("div", { class: "buttons" }, go, advice));
    // Kept until the node has answered, so that a second try cannot run the request twice.
    let request_id = newId();
    element.onsubmit = async (event) => {
      event.preventDefault();
      go.disabled = true;
      try {
        const body = schema == null ? fields.read() : JSON.stringify(fields.read());
        const { duplicate } = await post(`${route}/submit`, { body, request_id });
        show(refusal, duplicate && note("warn", "The earlier try had arrived, so this one was dropped."));
        replies = [{ request_id, state: "pending" }, ...replies].slice(0, REQUESTS_SHOWN);
        request_id = newId();
        refresh();
      } catch (failure) {
        show(refusal, note("bad", failure.message));
      }
      go.disabled = false;
    };
    return card("Submit a request", element);
  }

  return async () => {
    const found = (await get("v1/services")).services.find((it) => it.name === name);
    if (!found) return show(summary, note("warn", "There is no such service."));
    show(summary, h("section", { class: "card" }, table(HEADINGS, [figures(found)])));
    if (!request.hasChildNodes()) request.append(form(found.schema));
    const draw = () => show(answers, card("Replies", replies.length ? replies.map(replyOf) : quiet("Nothing has been submitted here.")));
    draw();
    const ask = async (it) => Object.assign(it, await get(route + path`/replies/${it.request_id}?wait_ms=1000`));
    await Promise.all(replies.filter((it) => it.state === "pending").map(ask));
    draw();
  };
}
