// A bridge's pipeline, and beside it a page of its rules. The daemon filters and sorts them.

import { attempt } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { duration, grouped, scaled } from "../lib/format.js";
import { live } from "../lib/live.js";
import { href } from "../lib/route.js";
import { PAGE, breakable, empty, failure, input, pager, select, settingsForm, table } from "../lib/widgets.js";
import { deleteButton, editor, forgetEdits } from "./editor.js";
import { drawPipeline, renewPipeline, revealTable } from "./pipeline.js";
import { loadBridges, withBridge } from "./tables.js";

const ORDERS = [["packets", "Most packets"], ["bytes", "Most bytes"], ["recent", "Last used"], ["table", "Table and priority"]];

/** The daemon adds to a rule's counters up to a second late, which would make rates over one second jump. */
export const period = 2000;
export const leave = forgetEdits;
export const decorate = revealTable;

/** The packets of the last page's rules, for their rates. */
let earlier = { bridge: "", time: 0, packets: new Map() };

export async function load(params) {
  const { bridges, bridge } = await loadBridges(params);
  if (!bridge) return { bridges };
  const { table, filter, sort = "packets", offset } = params;
  const page = await attempt("flows", { bridge, table, filter, sort, offset, limit: PAGE });
  renewPipeline(bridge);
  addRates(bridge, page.rules ?? []);
  return { bridges, bridge, page };
}

function addRates(bridge, rules) {
  const time = performance.now() / 1000;
  if (earlier.bridge === bridge && time - earlier.time > 1) {
    for (const rule of rules) rule.rate = (rule.packets - earlier.packets.get(rule.id)) / (time - earlier.time);
  }
  earlier = { bridge, time, packets: new Map(rules.map((rule) => [rule.id, rule.packets])) };
}

export function draw(data, params) {
  const { bridge, page } = data;
  const mayChange = Boolean(live.status?.allows_changes);
  return withBridge("rules", data, () => h("div", { class: "rules" },
    drawPipeline({ ...params, bridge }),
    h("section", { class: "card list" },
      settingsForm("rules", { bridge, table: params.table },
        input(params.table ? `Match, in table ${params.table}` : "Match", "filter", params.filter, {
          placeholder: "tcp,nw_dst=10.0.0.0/8  or  cookie=0x2a/-1",
        }),
        select("Sort by", "sort", params.sort ?? "packets", ORDERS, { submits: true }),
        h("button", {}, "Filter")),
      h("div", {}, mayChange && editor(bridge)),
      page.error ? failure(page.error) : page.total > 0 ? list(page.rules, bridge, mayChange)
        : empty(params.filter || params.table ? "No rule is that specific." : "This bridge has no rules."),
      pager("rules", params, page.total ?? 0, "rule"))));
}

function list(rules, bridge, mayChange) {
  const cookie = ({ cookie }) =>
    cookie !== "0x0" && h("a", { href: href("rules", { bridge, filter: `cookie=${cookie}/-1` }) }, cookie);
  const actions = (it) => h("span", { class: it.actions === "drop" ? "actions drop" : "actions" }, breakable(it.actions));
  const use = ({ rate, idle }) => (rate > 0 ? `${scaled(rate)} pkt/s` : idle === null ? "never" : `${duration(idle)} ago`);
  return table(rules, [
    ["Table", (it) => it.table, "number"],
    ["Priority", (it) => it.priority, "number"],
    ["Match and actions", (it) => [h("div", {}, it.match ? breakable(it.match) : h("i", {}, "any packet")), actions(it)], "code wide"],
    rules.some((it) => it.cookie !== "0x0") && ["Cookie", cookie, "code"],
    ["Packets", (it) => grouped(it.packets), "number"],
    ["Bytes", (it) => scaled(it.bytes), "number"],
    ["Used", use, "number"],
    mayChange && ["", (it) => deleteButton(bridge, it), "number"],
    // A row is never reused for another rule, so a Delete button that has the focus keeps its meaning.
  ], (it) => ({ class: it.packets === 0 && "unused", "data-key": it.id }));
}
