// A chart of the last minutes. Pointing at one shows that moment's values in all.

import { h, svg } from "./dom.js";
import { clock } from "./format.js";
import { redraw } from "./screen.js";

/**
 * @typedef {{time: number}} Sample
 * @typedef {{label: string, value: (sample: Sample) => number | null | undefined, tone?: string}} Series
 */

const [WIDTH, HEIGHT] = [600, 100];
/** The time axis grows through these many seconds as samples come. */
const SPANS = [60, 120, 300, 600];
/** Samples that are more seconds apart than this are not joined. */
const GAP = 5;

/** @type {number | null} How far from the right edge the pointer is, from 0 to 1. */
let pointer = null;

/** The next of 1, 2, 5, 10, 20 and so on. @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((step) => power * step >= value);
}

/** The stretches without a gap, as lists of points. @returns {[number, number][][]} */
function stretches(samples, value, place) {
  const all = [[]];
  samples.forEach((sample, index) => {
    const reading = value(sample) ?? null;
    if (reading === null || sample.time - samples[index - 1]?.time > GAP) all.push([]);
    if (reading !== null) all.at(-1).push(place(sample.time, reading));
  });
  return all.filter((points) => points.length > 1);
}

function curve(points, tone) {
  const line = points.map(([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L");
  const area = `M${points[0][0]} ${HEIGHT}L${line}V${HEIGHT}Z`;
  return svg("g", { class: tone }, svg("path", { class: "area", d: area }), svg("path", { class: "line", d: `M${line}` }));
}

function onpointermove(event) {
  const { right, width } = event.currentTarget.getBoundingClientRect();
  pointer = (right - event.clientX) / width;
  redraw();
}

function onpointerleave() {
  pointer = null;
  redraw();
}

/**
 * @param {Sample[]} samples The oldest first.
 * @param {{title: string, series: Series[], format: (value: number) => string, least?: number, absent?: string}} chart
 *   The vertical axis reaches at least to `least`. `absent` stands in for a chart without values.
 */
export function chart(samples, { title, series, format, least = 1, absent = "Waiting for samples" }) {
  const end = samples.at(-1)?.time ?? 0;
  const span = SPANS.find((span) => end - (samples[0]?.time ?? 0) <= span) ?? SPANS.at(-1);
  const visible = samples.filter((sample) => sample.time >= end - span);
  const peak = (it) => Math.max(...visible.map((sample) => it.value(sample) ?? 0));
  const top = roundUp(Math.max(least, ...series.map(peak)));
  const place = (time, value) => [WIDTH * (1 - (end - time) / span), HEIGHT * (1 - value / top)];
  const chosen = visible.findLast((sample) => sample.time <= end - (pointer ?? 0) * span + 0.5);
  const tone = (it, index) => it.tone ?? `series${index % 5}`;

  const curves = series.flatMap((it, index) =>
    stretches(visible, it.value, place).map((points) => curve(points, tone(it, index))));
  const legend = series.map((it, index) => {
    const reading = (chosen && it.value(chosen)) ?? null;
    return h("li", { class: tone(it, index) }, it.label, " ", h("b", {}, reading === null ? "–" : format(reading)));
  });
  const isPointedAt = pointer !== null && chosen;
  return h("figure", { class: "card chart" },
    h("figcaption", {}, h("h2", {}, title), h("ul", {}, legend)),
    h("div", { class: "plot", onpointermove, onpointerleave },
      curves.length ? h("span", { class: "top" }, format(top)) : h("span", { class: "absent" }, absent),
      svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
        svg("path", { class: "grid", d: [0, 0.5, 1].map((at) => `M0 ${at * HEIGHT}H${WIDTH}`).join("") }),
        curves,
        isPointedAt && svg("path", { class: "cursor", d: `M${place(chosen.time, 0)[0]} 0V${HEIGHT}` }))),
    h("p", { class: "axis" }, h("span", {}, `${span / 60} min ago`), h("span", {}, isPointedAt ? clock(chosen.time) : "now")));
}
