// What is wrong now, and the last ten minutes.

import { get } from "../lib/api.js";
import { chart } from "../lib/chart.js";
import { h } from "../lib/dom.js";
import { clock, counted, duration, grouped, percent, scaled } from "../lib/format.js";
import { live } from "../lib/live.js";
import { href } from "../lib/route.js";
import { card, empty, facts, noBridge } from "../lib/widgets.js";
import { problemList } from "./problems.js";

const LEVELS = ["Connection", "EMC", "SMC", "Megaflow", "Miss"];
/** With more threads than this, the chart has only the busiest and the mean. */
const MAX_THREADS = 5;
const MAX_CHANGES = 8;

export async function load() {
  const [status, problems] = await Promise.all([get("status"), get("problems")]);
  return { status, problems };
}

export function draw({ status, problems }) {
  return [
    h("div", { class: "headline" }, verdict(problems), totals(status)),
    h("div", {}, status.bridges === 0 && noBridge(), problemList(problems)),
    h("div", { class: "charts" }, charts().map((it) => chart(live.samples, it))),
    h("div", { class: "halves" }, card("Recent changes", changes()), card("Daemon", daemon(status))),
  ];
}

function verdict(problems) {
  const counts = ["failure", "warning"]
    .map((severity) => [problems.filter((it) => it.severity === severity).length, severity])
    .filter(([count]) => count > 0);
  const text = counts.map(([count, severity]) => counted(count, severity)).join(", ");
  return h("h1", { class: `verdict ${counts[0]?.[1] ?? "good"}` }, text || "Nothing is broken");
}

function totals(status) {
  const total = (number, noun, view) =>
    h("a", { href: href(view) }, h("b", {}, grouped(number)), ` ${noun}${number === 1 ? "" : "s"}`);
  return h("p", { class: "totals" },
    total(status.bridges, "bridge", "topology"), total(status.ports, "port", "topology"),
    total(status.rules, "rule", "rules"), total(status.connections, "connection", "connections"));
}

function charts() {
  const bothWays = (unit) => [
    { label: "In", value: (it) => it[`rx_${unit}`] },
    { label: "Out", value: (it) => it[`tx_${unit}`] },
  ];
  const levels = LEVELS.map((label, level) => ({
    label, value: ({ lookups }) => (sum(lookups) > 0 ? lookups[level] / sum(lookups) : null),
  }));
  return [
    { title: "Packets a second", series: bothWays("packets"), format: scaled, least: 10 },
    { title: "Bits a second", series: bothWays("bits"), format: scaled, least: 1000 },
    { title: "Drops a second", series: [{ label: "All reasons", value: (it) => it.drops, tone: "series4" }], format: scaled, least: 10 },
    { title: "Thread load", series: threads(), format: percent, least: 0.1 },
    { title: "Lookups by cache level", series: levels, format: percent, absent: "No lookups" },
    {
      title: "Offloaded to the kernel", series: [{ label: "Share of packets", value: (it) => it.offloaded, tone: "series2" }],
      format: percent, absent: "No packets, or no offload",
    },
  ];
}

/** @param {number[]} numbers */
function sum(numbers) {
  return numbers.reduce((total, number) => total + number, 0);
}

function threads() {
  const cores = [...new Set(live.samples.flatMap((it) => it.threads.map((thread) => thread.core)))];
  const loads = (sample) => sample.threads.map((thread) => thread.load);
  if (cores.length > MAX_THREADS) {
    return [
      { label: "Busiest", value: (it) => Math.max(0, ...loads(it)) },
      { label: "Mean", value: (it) => sum(loads(it)) / Math.max(it.threads.length, 1) },
    ];
  }
  return cores.sort((a, b) => a - b).map((core) => ({
    label: `Core ${core}`, value: (it) => it.threads.find((thread) => thread.core === core)?.load,
  }));
}

function changes() {
  const recent = live.changes.slice(-MAX_CHANGES).reverse();
  if (recent.length === 0) return empty("Nothing has changed since the console started.");
  return facts(recent.map((change) => [clock(change.time), change.text]));
}

function daemon({ daemon, uptime }) {
  return facts([
    ["Started", `${new Date(1000 * daemon.started).toLocaleString()}, ${duration(uptime)} ago`],
    ["The last run", daemon.last_run?.text ?? "None is on record"],
    ["Process", `pid ${daemon.pid}, ${grouped(Math.round(daemon.resident_bytes / 2 ** 20))} MiB resident`],
    ["Megaflows", grouped(live.samples.at(-1)?.megaflows ?? 0)],
    ["Version", daemon.version],
  ]);
}
