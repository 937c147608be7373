// The queues, and one queue's messages.

import { get, path, post } from "./api.js";
import { confirm } from "./dialog.js";
import { badge, card, code, h, link, note, quiet, show, table } from "./dom.js";
import { bytes, clock, counted, duration, number } from "./format.js";

/** @typedef {import("./dom.js").Content} Content */

const HEADINGS = ["Host", "Ready", "Delayed", "Held", "Oldest ready", "Consumers waiting", "Size"];
const PAGE = 25;
const SHOWN_CHARS = 2000;
/** Moving dead letters takes a transaction for each batch. */
const REDRIVE_PATIENCE_MS = 120_000;
const STATE_TONES = { ready: "good", exhausted: "warn", unreadable: "bad" };

/** @type {(name: string) => HTMLElement} */
const queueLink = (name) => link(["queues", name], name);

/** The queues whose dead letters come to this one. @type {(name: string, all: any[]) => any[]} */
const sources = (name, all) => all.filter((it) => it.settings.dead_letter === name);

/** @type {(queue: any) => Content[]} */
function figures({ host, counts, settings }) {
  const where = host ?? badge("bad", "no host");
  if (!counts) return [where, ...HEADINGS.slice(1).map(() => quiet("–"))];
  const { ready, delayed, held, oldest_ready_ms, waiting } = counts;
  const oldest = ready > 0 ? duration(oldest_ready_ms) : quiet("–");
  const size = [bytes(counts.bytes), quiet(` of ${bytes(settings.quota_bytes)}`)];
  return [where, ...[ready, delayed, held].map(number), oldest, number(waiting), size];
}

/** @type {import("./main.js").Page} */
export function queues(root) {
  return async () => {
    const [{ queues }, { topics }] = await Promise.all([get("v1/queues"), get("v1/topics")]);
    const row = (it) => [
      [
        queueLink(it.name),
        " ",
        sources(it.name, queues).length > 0 && badge(it.counts?.ready ? "warn" : "plain", "dead letters"),
        it.problem && note("bad", it.problem),
      ],
      ...figures(it),
    ];
    const topic = (it) => [it.name, it.queues.map((name) => [queueLink(name), " "])];
    const none = ["None yet. ", code("betroth queue create"), " makes one."];
    show(
      root,
      card("Queues", table(["Queue", ...HEADINGS], queues.map(row), none)),
      topics.length > 0 && card("Topics", table(["Topic", "Queues"], topics.map(topic))),
    );
  };
}

/** @type {(message: any) => Content[]} */
function messageRow({ id, state, attempts, enqueued_ms, dead_from, correlation_id, headers, body, body_base64 }) {
  const text = body ?? `Base64: ${body_base64 ?? ""}`;
  const about = Object.entries({ ...headers, ...(correlation_id && { "correlation id": correlation_id }) });
  return [
    code(id),
    [badge(STATE_TONES[state] ?? "plain", state), dead_from && h("div", {}, quiet("from "), queueLink(dead_from))],
    attempts,
    h("span", { class: "whole" }, clock(enqueued_ms)),
    [
      h("pre", {}, text.slice(0, SHOWN_CHARS), text.length > SHOWN_CHARS && quiet(" …")),
      about.map(([key, value]) => h("div", { class: "quiet" }, `${key}: ${value.slice(0, SHOWN_CHARS)}`)),
    ],
  ];
}

/** @type {import("./main.js").Page} */
export function queue(root, name, refresh) {
  const [summary, messages] = [h("div"), h("div")];
  root.append(h("h1", {}, `Queue ${name}`), summary, messages);
  const route = path`v1/queues/${name}`;
  let peeked = false;

  // Only when asked, since the bodies come from the volume, and rows that move cannot be read.
  /** @type {(after?: string) => Promise<void>} */
  async function peek(after) {
    const button = (title, from) => h("button", { onclick: () => peek(from) }, title);
    try {
      const page = await post(`${route}/peek`, { max: PAGE, after });
      const rows = table(["Id", "State", "Attempts", "Enqueued", "Body"], page.messages.map(messageRow), "None.");
      const buttons = [button(after ? "From the start" : "Look again"), page.next && button("Next page", page.next)];
      show(messages, card(["Messages ", quiet(`at ${clock(Date.now())}`)], rows, h("div", { class: "buttons" }, buttons)));
    } catch (failure) {
      show(messages, card("Messages", note("bad", failure.message), button("Look again")));
    }
  }

  return async (status) => {
    const { queues } = await get("v1/queues");
    const found = queues.find((it) => it.name === name);
    if (!found) return show(summary, note("warn", "There is no such queue."));
    const { max_attempts, dead_letter, forward_to } = found.settings;
    const from = sources(name, queues);
    const redrive = () =>
      confirm({
        title: "Redrive",
        text: h("p", {}, `Each ready message of ${name} goes back to the queue that it came from, to be tried again.`),
        word: "redrive",
        act: () => post(`${route}/redrive`, {}, REDRIVE_PATIENCE_MS),
      }).then(() => (refresh(), peek()));
    show(
      summary,
      h(
        "section",
        { class: "card" },
        found.problem && note("bad", found.problem),
        table(HEADINGS, [figures(found)]),
        dead_letter && h("p", {}, `After ${counted(max_attempts, "attempt")}, a message moves to `, queueLink(dead_letter), "."),
        forward_to && h("p", {}, "Every message moves on to ", code(forward_to), "."),
        from.length > 0 &&
          h(
            "div",
            { class: "buttons" },
            h("button", { class: "danger", disabled: !status.may_operate || !found.counts?.ready, onclick: redrive }, "Redrive…"),
            h("span", {}, "It takes the dead letters of", from.map((it) => [" ", queueLink(it.name)]), "."),
          ),
      ),
    );
    if (!peeked) {
      peeked = true;
      await peek();
    }
  };
}
