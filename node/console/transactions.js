// The transactions that are unfinished or damaged, and one transaction's tree.

import { get, path, post } from "./api.js";
import { confirm } from "./dialog.js";
import { address, badge, card, code, h, link, note, quiet, show, table } from "./dom.js";
import { counted, duration } from "./format.js";

/** @typedef {import("./dom.js").Content} Content */

const FILTERS = [
  ["All unfinished", ""],
  ["In doubt", "?only=in_doubt"],
  ["Damaged", "?only=damaged"],
];
const STATE_TONES = { committed: "good", prepared: "bad", unknown: "warn" };
const BRANCH_TONES = { finished: "good", prepared: "warn", finishing: "warn", damaged: "bad" };

/** @type {(tid: string) => HTMLElement} */
const tidLink = (tid) => link(["transactions", tid], code(tid));

/** @type {(part: any) => Content} */
function standing({ state, forced, damage }) {
  const name = state === "prepared" ? "in doubt" : (state ?? "out of reach");
  return [
    badge(state ? (STATE_TONES[state] ?? "plain") : "warn", name),
    forced && badge("warn", "forced"),
    damage.length > 0 && badge("bad", "damaged"),
  ];
}

/** @type {import("./main.js").Page} */
export function transactions(root, _, refresh) {
  const [filters, listing] = [h("div", { class: "spans" }), h("div")];
  const typed = h("input", {
    required: true,
    spellcheck: "false",
    "aria-label": "A TID or a branch's id",
    placeholder: "A TID, or a branch's id from a database",
  });
  const find = h("form", { class: "find" }, typed, h("button", {}, "Look up"));
  find.onsubmit = (event) => {
    event.preventDefault();
    location.hash = address(["transactions", typed.value.trim()]);
  };
  root.append(h("div", { class: "toolbar" }, filters, find), listing);
  let query = "";

  return async () => {
    const choice = ([title, it]) =>
      h("button", { "aria-pressed": String(it === query), onclick: () => ((query = it), refresh()) }, title);
    show(filters, FILTERS.map(choice));
    const asked = query;
    const { transactions, omitted, unreachable } = await get(`console/api/transactions${asked}`);
    if (asked !== query) return;
    const row = (it) => [
      tidLink(it.tid),
      standing(it),
      it.age_ms == null ? "" : h("span", { class: "whole" }, duration(it.age_ms)),
      it.host,
      it.branches.map((branch) => branch.resource ?? "a subordinate").join(", "),
      it.waiting,
    ];
    const headings = ["Transaction", "State", "Age", "Host", "Branches", "Waits for"];
    show(
      listing,
      card(
        "Transactions, oldest first",
        unreachable.map((owner) => note("warn", `The log of ${owner} could not be asked, so this list may be short.`)),
        table(headings, transactions.map(row), "None. A finished transaction can still be looked up by its TID."),
        omitted > 0 && quiet(`And ${counted(omitted, "younger one")}.`),
      ),
    );
  };
}

/** @type {import("./main.js").Page} */
export function transaction(root, tid, refresh) {
  return async (status) => {
    const part = await get(path`console/api/transactions/${tid}`);
    const above = (below, ancestor, index) =>
      h("li", {}, h("div", { class: "part above" }, tidLink(ancestor), quiet(index === part.ancestors.length - 1 ? "its superior" : "an ancestor")), h("ul", {}, below));
    show(
      root,
      h("h1", {}, "Transaction ", code(part.tid)),
      remedies(part, status.may_operate, refresh),
      card("Commit tree", h("ul", { class: "tree" }, part.ancestors.reduceRight(above, tree(part, true)))),
    );
  };
}

/** @type {(part: any, asked?: boolean) => HTMLElement} */
function tree(part, asked) {
  const facts = [
    part.peer && `in peer ${part.peer}`,
    part.host && `on ${part.host}`,
    part.age_ms != null && `${duration(part.age_ms)} old`,
  ];
  const leaf = ({ xid, resource, run_by, state, problem }) =>
    h(
      "li",
      {},
      h(
        "div",
        { class: "part branch" },
        h("strong", {}, resource),
        badge(BRANCH_TONES[state] ?? "plain", state),
        quiet(`run by the ${run_by}`),
        code(xid),
        problem && h("p", {}, problem),
      ),
    );
  return h(
    "li",
    {},
    h(
      "div",
      { class: asked ? "part asked" : "part" },
      asked ? code(part.tid) : tidLink(part.tid),
      standing(part),
      quiet(facts.filter(Boolean).join(", ")),
      part.reason && h("p", {}, `Reason: ${part.reason}`),
      part.waiting && h("p", {}, `Waits for ${part.waiting}`),
      part.damage.map(({ hazard, tid, text }) => note("bad", hazard ? "Hazard at " : "Damage at ", code(tid), `: ${text}`)),
    ),
    h("ul", {}, part.branches.map((branch) => (branch.subordinate ? tree(branch.subordinate) : leaf(branch)))),
  );
}

/** What an operator can do about it. @type {(part: any, allowed: boolean, refresh: () => void) => Content} */
function remedies(part, allowed, refresh) {
  if (part.peer) return null;
  const route = path`console/api/transactions/${part.tid}`;
  const button = (title, word, warning, act) => {
    const text = [h("p", {}, code(part.tid)), h("p", {}, warning)];
    const onclick = () => confirm({ title, text, word, act }).then(refresh);
    return h("button", { class: "danger", disabled: !allowed, onclick }, `${title}…`);
  };
  const force = (word, outcome, opposite) =>
    button(
      `Force ${word}`,
      word,
      `This cannot be undone. If its root has ${opposite}, the transaction will be split, and you will have to repair the data.`,
      () => post(`${route}/resolve`, { outcome }),
    );
  const forget = (warning) => button("Forget", "forget", warning, () => post(`${route}/forget`));
  const offer = (title, advice, ...buttons) =>
    card(title, h("p", {}, advice), h("div", { class: "buttons" }, buttons, !allowed && quiet("This takes an operator's token.")));

  if (part.state === "prepared") {
    const advice = [
      "It has voted yes, and its rows stay locked until its superior answers. It finishes by itself as soon as the superior is in reach. Force it only if the rows cannot wait, and only once you know the outcome of its root, ",
      code(part.ancestors[0]),
      ".",
    ];
    return offer("In doubt", advice, force("commit", "committed", "aborted"), force("abort", "aborted", "committed"));
  }
  if (part.damage.length > 0) {
    const advice = "A branch has ended, or may have ended, the wrong way. Repair the data, and then forget the transaction.";
    return offer("Damaged", advice, forget("The record of this damage will be dropped. Nothing will remind you to repair the data."));
  }
  if (part.state === "committed" && part.waiting) {
    const advice = "The cluster goes on trying by itself. It can be forgotten only if all that it waits for has been removed with --force.";
    return offer("Committed, and not yet finished", advice, forget("The cluster will stop trying. The branches that are left will be yours to commit."));
  }
  return null;
}
