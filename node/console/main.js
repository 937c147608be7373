// Picks the page, keeps it fresh, and says so plainly when it is not.

import { get, token } from "./api.js";
import { tokenForm } from "./dialog.js";
import { address, badge, h, note, quiet, show } from "./dom.js";
import { clock } from "./format.js";
import { locks } from "./locks.js";
import { overview } from "./overview.js";
import { queue, queues } from "./queues.js";
import { service, services } from "./services.js";
import { transaction, transactions } from "./transactions.js";

/**
 * A page draws itself in `root`, and returns what refreshes it from the cluster's status.
 * @typedef {(root: HTMLElement, name: string, refresh: () => void) => (status: any) => Promise<void>} Page
 */

const REFRESH_MS = 2000;
const STATUS_PATIENCE_MS = 4000;

/** Each has a page for all, and perhaps a page for one. @type {[string, string, Page, Page?][]} */
const SECTIONS = [
  ["", "Overview", overview],
  ["transactions", "Transactions", transactions, transaction],
  ["locks", "Locks", locks],
  ["queues", "Queues", queues, queue],
  ["services", "Services", services, service],
];

const [main, nav, whereabouts, trouble] = ["main", "nav", "#whereabouts", "#trouble"].map((it) =>
  document.querySelector(it),
);
let [section, update, timer, round] = [SECTIONS[0], null, 0, 0];
/** The last status that came, and when. */
let known = null;

/** @type {() => string[]} */
function place() {
  try {
    return location.hash.split("/").slice(1).map(decodeURIComponent);
  } catch {
    return [];
  }
}

function openPage() {
  const [key, name] = place();
  section = SECTIONS.find(([it]) => it === key) ?? SECTIONS[0];
  const [, , all, one] = section;
  const root = h("div", { class: "page" });
  main.replaceChildren(root);
  update = (name && one ? one : all)(root, name, refresh);
  drawHeader();
  refresh();
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  let failure = null;
  try {
    const status = await get("console/api/status", STATUS_PATIENCE_MS);
    if (mine !== round) return;
    known = { status, at: Date.now() };
    drawHeader();
    await update(status);
  } catch (error) {
    failure = error;
  }
  if (mine !== round) return;
  if (failure?.status === 401) return askForToken(failure);
  main.classList.toggle("stale", failure !== null);
  show(trouble, failure && explain(failure));
  // A hidden tab goes on, more slowly, so that its title can raise the alarm.
  timer = setTimeout(refresh, document.hidden ? 5 * REFRESH_MS : REFRESH_MS);
}

/** @type {(failure: Error) => void} */
function askForToken(failure) {
  const refusal = token.get() && failure.message;
  token.forget();
  known = null;
  drawHeader();
  show(trouble);
  main.classList.remove("stale");
  main.replaceChildren(tokenForm(refusal, openPage));
  main.querySelector("input").focus();
}

/** @type {(failure: Error & {status?: number}) => HTMLElement} */
function explain(failure) {
  if (failure.status !== 0 || !known) return note("bad", failure.message);
  const { node: here, nodes } = known.status;
  document.title = `No answer from ${here} · Betroth`;
  const others = nodes.filter((node) => node.name !== here && node.address);
  const console = (node) => `${location.protocol}//${node.address}/${location.hash}`;
  return note(
    "bad",
    h("strong", {}, `${here} has not answered since ${clock(known.at)}.`),
    " What you see is from then. ",
    others.length > 0 && "Every node has this console:",
    others.map((node) => [" ", h("a", { href: console(node) }, node.name)]),
  );
}

function drawHeader() {
  const status = known?.status;
  const stuck = status?.troubled ?? 0;
  const tab = ([key, title]) =>
    h(
      "a",
      { href: address([key]), "aria-current": key === section[0] && "page" },
      title,
      key === "transactions" && stuck > 0 && badge("bad", stuck),
    );
  show(nav, SECTIONS.map(tab));
  const signOut = () => (token.forget(), openPage());
  show(
    whereabouts,
    status && quiet(`Cluster ${status.cluster}, as ${status.node} sees it`),
    token.get() && h("button", { onclick: signOut }, "Sign out"),
  );
  const count = status?.concerns.length ? `(${status.concerns.length}) ` : "";
  document.title = `${count}${section[1]} · Betroth`;
}

addEventListener("hashchange", openPage);
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && known) refresh();
});
openPage();
