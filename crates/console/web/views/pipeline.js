// A bridge's pipeline as an arc diagram: the tables in a column, and an arc for each way from one to
// another. Packets mostly go from lower tables to higher ones, so this stays readable with a hundred.

import { get } from "../lib/api.js";
import { h, svg } from "../lib/dom.js";
import { counted, grouped, scaled } from "../lib/format.js";
import { href } from "../lib/route.js";
import { REST, redraw } from "../lib/screen.js";
import { badge } from "../lib/widgets.js";

/** The width of the arcs' gutter. */
const GUTTER = 76;
/** The height of a table's row, as in rules.css: in full, and with more than MAX_FULL tables. */
const [FULL, COMPACT] = [60, 30];
const MAX_FULL = 12;
const EXITS = { output: "output", normal: "NORMAL", group: "group", controller: "controller" };

const NOTHING = { tables: [], edges: [] };

/** The last answer, and the time from which another may be asked for. */
let known = { bridge: null, pipeline: NOTHING, due: 0 };

/** This reads every rule of the bridge, so it has a pace of its own, and the list never waits for it. */
export async function renewPipeline(bridge) {
  if (known.bridge !== bridge) known = { bridge, pipeline: NOTHING, due: 0 };
  const [own, began] = [known, performance.now()];
  if (began < own.due) return;
  own.due = Infinity;
  // The list reports whatever keeps the bridge from being read.
  own.pipeline = await get("pipeline", { bridge }).catch(() => own.pipeline);
  own.due = began + REST * (performance.now() - began);
  redraw();
}

/** @param {import("../lib/route.js").Params} params */
export function drawPipeline(params) {
  const { tables, edges } = known.bridge === params.bridge ? known.pipeline : NOTHING;
  const isCompact = tables.length > MAX_FULL;
  const link = (table) => ({
    href: href("rules", { ...params, table, offset: null }), "aria-current": String(table) === (params.table ?? "") && "true",
  });
  const row = (table) => h("a", { class: table.packets + table.missed ? "table" : "table unused", ...link(table.id) },
    h("b", { title: table.name }, table.id, table.name && ` ${table.name}`),
    h("span", { class: "muted" }, counted(table.rules, "rule")),
    h("span", { class: "exits" },
      h("span", { class: "muted" }, `${scaled(table.packets)} pkts`), exits(table, edges, isCompact)));
  return h("nav", { class: isCompact ? "card pipeline compact" : "card pipeline", "aria-label": "Pipeline" },
    h("div", { class: "title" }, h("h2", {}, "Pipeline"), h("a", { class: "button", ...link("") }, "All tables")),
    h("div", { class: "muted" }, known.pipeline === NOTHING && "Reading the rules…"),
    h("div", { class: "graph" },
      arcs(tables, edges, isCompact ? COMPACT : FULL, params.table),
      h("div", {}, tables.map(row))),
    edges.some((it) => it.to !== null) && h("ul", { class: "kinds" },
      [["table", "goto, resubmit"], ["ct", "ct"], ["learn", "learn"]].map(([kind, label]) => h("li", { class: kind }, label))));
}

/** The link to the table that was last scrolled to. */
let revealed = null;

/** Scrolls a long pipeline to the chosen table, once. @param {HTMLElement} root */
export function revealTable(root) {
  const row = root.querySelector("a.table[aria-current]");
  if (row && row !== revealed) {
    const graph = row.closest(".graph");
    const top = row.getBoundingClientRect().top - graph.getBoundingClientRect().top;
    if (top < 0 || top > graph.clientHeight - FULL / 2) graph.scrollBy(0, top - graph.clientHeight / 2);
  }
  revealed = row;
}

/** The ways out of the pipeline. */
function exits({ id, dropped, missed }, edges, isCompact) {
  const exit = (label, packets, tone) => badge(packets ? `${label} ${scaled(packets)}` : label, packets ? tone : "");
  const own = isCompact ? [] : edges.filter((edge) => edge.from === id && edge.to === null);
  return [
    dropped > 0 && exit("drop", dropped, "failure"),
    missed > 0 && !isCompact && exit("miss", missed, "warning"),
    own.map((edge) => exit(EXITS[edge.kind], edge.packets, "note")),
  ];
}

function arcs(tables, edges, height, chosen) {
  const places = new Map(tables.map((table, index) => [table.id, index]));
  const arc = ({ from, to, kind, packets }) => {
    // An arc leaves from the lower half of a row and arrives in the upper half.
    const [start, end] = [(places.get(from) + 0.65) * height, (places.get(to) + 0.3) * height];
    const distance = Math.abs(end - start);
    const reach = GUTTER - 12 - (GUTTER + 16) * distance / (distance + 150) - (kind === "ct" ? 6 : 0);
    const isFaint = chosen === undefined ? packets === 0 : ![from, to].includes(Number(chosen));
    return svg("g", { class: isFaint ? `${kind} faint` : kind },
      svg("title", {}, `Table ${from} to ${to}: ${grouped(packets)} packets`),
      svg("path", {
        class: "arc", d: `M${GUTTER} ${start}C${reach} ${start} ${reach} ${end} ${GUTTER - 6} ${end}`,
        "stroke-width": (1 + 0.4 * Math.log10(1 + packets)).toFixed(1),
      }),
      svg("path", { d: `M${GUTTER} ${end}l-8 -4.5v9z` }));
  };
  const between = edges.filter((edge) => edge.to !== null).sort((a, b) => a.packets - b.packets);
  return svg("svg", { width: GUTTER, height: tables.length * height, role: "img", "aria-label": "The ways between the tables" }, between.map(arc));
}
