// The first page: what is wrong, what to do about it, and what led to it.

import { get } from "./api.js";
import { badge, card, code, h, link, quiet, show, svg, table } from "./dom.js";
import { bytes, clock, counted, duration } from "./format.js";
import { plot } from "./plot.js";

/** @typedef {import("./dom.js").Content} Content */

const SPANS_MINUTES = [1, 5, 15, 60];
const KEPT_MS = 3600_000;

/** @type {import("./main.js").Page} */
export function overview(root, _, refresh) {
  const plots = [
    plot("Commits a second", [
      { key: "committed", label: "committed", tone: "first" },
      { key: "aborted", label: "aborted", tone: "second" },
    ]),
    plot("Commit latency, ms", [
      { key: "median_ms", label: "median", tone: "first" },
      { key: "p99_ms", label: "99th percentile", tone: "second" },
    ]),
    plot("Transactions in doubt", [{ key: "in_doubt", label: "in doubt", tone: "third" }]),
  ];
  const [verdict, spans, parts, story] = ["verdict", "spans", "stack", "stack"].map((kind) =>
    h("div", { class: kind }),
  );
  const graphs = h("div", { class: "plots" }, plots.map((it) => it.element));
  root.append(verdict, spans, graphs, h("div", { class: "columns" }, parts, story));
  let [samples, minutes, peers, askingPeers] = [[], 5, [], false];

  return async (status) => {
    // A peer that is out of reach takes seconds to find out, and must not hold up the rest.
    if (!askingPeers) {
      askingPeers = true;
      const keep = (answer) => (peers = answer.peers);
      get("console/api/peers").then(keep, () => {}).finally(() => (askingPeers = false));
    }
    show(verdict, concerns(status, peers));
    show(parts, nodes(status), logs(status), resources(status.resources, peers));

    const past = await get(`console/api/past?after_ms=${samples.at(-1)?.at_ms ?? 0}`);
    const fresh = past.samples.filter((sample) => sample.at_ms > (samples.at(-1)?.at_ms ?? 0));
    samples = [...samples, ...fresh].filter((sample) => sample.at_ms > past.now_ms - KEPT_MS);
    const events = past.events.filter((event) => event.tone === "bad");
    const [from, to] = [past.now_ms - minutes * 60_000, past.now_ms];
    plots.forEach((it) => it.draw({ samples, events, from, to }));
    const choice = (span) =>
      h("button", { "aria-pressed": String(span === minutes), onclick: () => ((minutes = span), refresh()) }, `${span} min`);
    show(spans, SPANS_MINUTES.map(choice));
    show(story, volume(status.volume), timeline(past));
  };
}

/** Sets what stands between backquotes as code. @type {(text: string) => Content} */
const withCommands = (text) => text.split("`").map((part, index) => (index % 2 ? code(part) : part));

/** The page with more about a concern. @type {(subject: string) => Content} */
function lead(subject) {
  const [kind, name] = subject.split(" ");
  if (kind === "queue") return link(["queues", name], "Open the queue");
  return kind === "transactions" && link([kind], "Open the list");
}

/** @type {(status: any, peers: any[]) => HTMLElement} */
function concerns({ concerns: own, nodes }, peers) {
  const outOfReach = ({ name }) => ({
    subject: "peer",
    what: `Peer ${name} is out of reach.`,
    advice: "No transaction can span it. `betroth doctor` tries it from every node.",
  });
  const concerns = [...own, ...peers.filter((it) => it.problem).map(outOfReach)];
  if (concerns.length === 0) {
    const summary = `${counted(nodes.length, "node")} up, every log hosted, and no transaction stuck.`;
    return h("section", { class: "card good" }, h("h1", {}, "All is well"), quiet(summary));
  }
  const urgent = concerns.some((concern) => concern.urgent);
  const item = ({ urgent, subject, what, advice }) =>
    h(
      "li",
      {},
      badge(urgent ? "bad" : "warn", urgent ? "Act now" : "Can wait"),
      h("div", {}, h("strong", {}, what), " ", withCommands(advice), " ", lead(subject)),
    );
  return h(
    "section",
    { class: `card ${urgent ? "bad" : "warn"}` },
    h("h1", {}, urgent ? "The cluster needs you" : "Working, with something to look at"),
    h("ul", {}, concerns.map(item)),
  );
}

/** @type {(status: any) => HTMLElement} */
function nodes(status) {
  const state = (node) => {
    if (!node.up) return badge("bad", "down");
    if (node.draining) return badge("warn", "draining");
    return node.answered || node.witness ? badge("good", "up") : badge("warn", "silent");
  };
  const row = (node) => [
    h("strong", {}, node.name),
    state(node),
    node.leader ? "leader" : node.witness ? "witness" : node.voter ? "voter" : "learner",
    code(node.address || node.peer_address),
    counted(status.logs.filter((log) => log.host === node.name).length, "log"),
    node.answered ? bytes(node.resident_bytes) : quiet("–"),
  ];
  return card("Nodes", table(["Node", "State", "Raft", "Address", "Hosts", "Memory"], status.nodes.map(row)));
}

/** @type {(status: any) => HTMLElement} */
function logs(status) {
  const state = ({ host, owner, problem }) => {
    if (problem) return [badge("bad", "trouble"), " ", problem];
    if (!host) return badge("bad", "no host");
    return owner && owner !== host ? badge("warn", "taken over") : badge("good", "served");
  };
  const row = (log) => [log.id, log.holds, log.host || quiet("–"), code(log.tenure), state(log)];
  return card("Logs", table(["Log", "Holds", "Host", "Tenure", "State"], status.logs.map(row), "None yet."));
}

/** @type {(resources: any[], peers: any[]) => Content} */
function resources(resources, peers) {
  const health = (problem, well) => (problem ? [badge("bad", "trouble"), " ", problem] : badge("good", well));
  const resource = (it) => [h("strong", {}, it.name), it.url ? code(it.url) : it.kind, health(it.problem, "healthy")];
  const peer = (it) => [h("strong", {}, it.name), code(it.endpoints.join(", ")), health(it.problem, "in reach")];
  const none = ["None yet. ", code("betroth resource add"), " registers a database."];
  return [
    card("Resources", table(["Resource", "Where", "Last sweep"], resources.map(resource), none)),
    peers.length > 0 && card("Peer clusters", table(["Peer", "Where", "State"], peers.map(peer))),
  ];
}

/** @type {(volume: any) => HTMLElement} */
function volume({ extent_bytes, extents, free_extents, quarantined_extents }) {
  const used = Math.max(extents - free_extents - quarantined_extents, 0);
  const part = (count, label, tone) =>
    h("span", { class: tone }, h("b", {}, bytes(count * extent_bytes)), ` ${label}`);
  return card(
    `Volume, ${bytes(extents * extent_bytes)}`,
    svg(
      "svg",
      { class: "meter", viewBox: `0 0 ${extents} 1`, preserveAspectRatio: "none", "aria-hidden": "true" },
      svg("rect", { class: "first", width: used, height: 1 }),
      svg("rect", { class: "second", x: used, width: quarantined_extents, height: 1 }),
    ),
    h("div", { class: "legend" }, part(used, "used", "first"), part(quarantined_extents, "in quarantine", "second"), part(free_extents, "free", "rest")),
  );
}

/** @type {(past: any) => HTMLElement} */
function timeline({ events, now_ms }) {
  const item = ({ at_ms, tone, text }) =>
    h(
      "li",
      { class: tone },
      h("time", { title: `${new Date(at_ms).toISOString()}, ${duration(Math.max(now_ms - at_ms, 0))} ago` }, clock(at_ms)),
      h("span", {}, text),
    );
  return card("Timeline", h("ol", { class: "timeline", tabindex: 0 }, events.toReversed().map(item)));
}
