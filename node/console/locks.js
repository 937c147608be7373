// Applications' locks, and who waits for whom.

import { get } from "./api.js";
import { badge, card, code, h, link, note, quiet, show, table } from "./dom.js";
import { counted } from "./format.js";

/** @typedef {import("./dom.js").Content} Content */

/** @type {(lock: any) => Content} */
const who = ({ session, tid, node }) => [
  tid ? link(["transactions", tid], code(tid)) : ["session ", code(session)],
  quiet(` on ${node}`),
];

/** @type {import("./main.js").Page} */
export function locks(root) {
  return async () => {
    const { locks, truncated, unclaimed_sessions } = await get("console/api/locks");
    const name = (lock) => lock.path.join(" › ");
    const holder = (other) => h("div", {}, who(other), ` holds ${other.held}`);
    const wait = (lock) => [
      who(lock),
      name(lock),
      badge("warn", lock.held ? `${lock.held} → ${lock.wanted}` : lock.wanted),
      [
        lock.holders_in_the_way.map((index) => holder(locks[index])),
        lock.behind != null && h("div", {}, who(locks[lock.behind]), " is ahead in the queue"),
      ],
    ];
    const hold = (lock) => [name(lock), badge("plain", lock.held), who(lock)];
    show(
      root,
      unclaimed_sessions > 0 &&
        note("warn", `Grants wait for ${counted(unclaimed_sessions, "session")} of a failed node to be reclaimed or to expire.`),
      truncated && note("warn", `Only the first ${locks.length} locks are shown. `, code("betroth lock show NAME"), " shows any."),
      card("Who waits for whom", table(["Who", "Lock", "Wants", "Waits for"], locks.filter((it) => it.wanted).map(wait), "Nobody is waiting.")),
      card("Held", table(["Lock", "Mode", "Holder"], locks.filter((it) => it.held).map(hold), "No lock is held.")),
    );
  };
}
