// A line plot over time, with the events marked on it.

import { h, show, svg } from "./dom.js";
import { clock, number } from "./format.js";

/** @typedef {{at_ms: number} & Record<string, number | null>} Sample */
/** @typedef {{key: string, label: string, tone: string}} Line */
/** @typedef {{samples: Sample[], events: {at_ms: number}[], from: number, to: number}} Data */

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [380, 120, 38, 6, 18];
/** Samples further apart than this are not joined: nothing is known of the time between. */
const GAP_MS = 7000;

/** The least of 2, 4, 6, 10, 20, 40… that is no less, so that half of it is round too. @type {(value: number) => number} */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return power * [2, 4, 6, 10].find((step) => step * power >= value);
}

/** @type {(title: string, lines: Line[]) => {element: HTMLElement, draw: (data: Data) => void}} */
export function plot(title, lines) {
  const legend = h("div", { class: "legend" });
  const picture = svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title });
  let [data, pointer] = [null, null];

  picture.onpointermove = (event) => {
    const box = picture.getBoundingClientRect();
    pointer = (((event.clientX - box.left) / box.width) * WIDTH - LEFT) / (WIDTH - LEFT);
    if (data) draw(data);
  };
  picture.onpointerleave = () => {
    pointer = null;
    if (data) draw(data);
  };

  /** @type {(next: Data) => void} */
  function draw(next) {
    data = next;
    const { from, to } = data;
    const samples = data.samples.filter((sample) => sample.at_ms >= from);
    const most = ceiling(Math.max(0, ...samples.flatMap((it) => lines.map(({ key }) => it[key] ?? 0))));
    const x = (ms) => (LEFT + ((ms - from) / (to - from)) * (WIDTH - LEFT)).toFixed(1);
    const y = (value) => (TOP + (1 - value / most) * (HEIGHT - TOP - BOTTOM)).toFixed(1);
    const upright = (ms, kind) => svg("line", { class: kind, x1: x(ms), x2: x(ms), y1: y(0), y2: y(most) });

    const trace = ({ key, tone }) => {
      const steps = samples.map((sample, index) => {
        const before = samples[index - 1];
        const joined = before?.[key] != null && sample.at_ms - before.at_ms < GAP_MS;
        // "h0" makes a dot of a sample that stands alone.
        return sample[key] == null ? "" : `${joined ? "L" : "M"}${x(sample.at_ms)} ${y(sample[key])}h0`;
      });
      return svg("path", { class: `trace ${tone}`, d: steps.join("") });
    };
    const level = (value) => [
      svg("line", { class: "grid", x1: LEFT, x2: WIDTH, y1: y(value), y2: y(value) }),
      svg("text", { x: LEFT - 5, y: y(value), dy: 3, "text-anchor": "end" }, number(value)),
    ];
    const pointed = pointer !== null && samples.findLast((it) => it.at_ms <= from + pointer * (to - from));
    show(
      picture,
      [0, most / 2, most].map(level),
      svg("text", { x: LEFT, y: HEIGHT - 3 }, clock(from)),
      svg("text", { x: WIDTH, y: HEIGHT - 3, "text-anchor": "end" }, clock(to)),
      lines.toReversed().map(trace),
      data.events.filter((event) => event.at_ms >= from).map((event) => upright(event.at_ms, "mark")),
      pointed && upright(pointed.at_ms, "pointer"),
    );
    const told = pointed || samples.at(-1);
    const reading = ({ key, label, tone }) =>
      h("span", { class: tone }, h("b", {}, told?.[key] == null ? "–" : number(told[key])), ` ${label}`);
    show(legend, lines.map(reading), pointed && h("time", {}, clock(pointed.at_ms)));
  }

  return { element: h("section", { class: "card plot" }, h("h2", {}, title), legend, picture), draw };
}
