// The bridges and all that is connected to them, with a panel for the thing that has been clicked.

import { get } from "../lib/api.js";
import { h, svg } from "../lib/dom.js";
import { input, noBridge, settingsForm } from "../lib/widgets.js";
import { arrange, vlanLabel } from "./arrangement.js";
import { drawDetails, loadDetails } from "./details.js";
import { drawRow } from "./nodes.js";
import { drawWires } from "./wires.js";

const LEGEND = [["busy", "traffic"], ["idle", "idle"], ["warning", "dropping"], ["failure", "failed"], ["down", "down"]];

export async function load(params) {
  const [bridges, ports, hosts, problems] = await Promise.all([
    get("bridges"), get("ports"), get("hosts", { per_port: 1, limit: 5000 }), get("problems"),
  ]);
  const network = {
    bridges, problems,
    ports: new Map(ports.map((port) => [port.name, port])),
    firstHosts: new Map(hosts.hosts.map((host) => [host.port, host])),
    hostCounts: new Map(Object.entries(hosts.by_port)),
  };
  return { network, details: await loadDetails(network, params) };
}

export function draw({ network, details }, params) {
  if (network.bridges.length === 0) return noBridge();
  const wanted = (params.only ?? "").toLowerCase();
  const words = (port) => [port.name, port.type, port.iface_id ?? "", port.remote ?? ""];
  const isWanted = (port) =>
    vlanLabel(port).toLowerCase() === wanted || words(port).some((word) => word.toLowerCase().includes(wanted));
  const rows = arrange(network.bridges, [...network.ports.values()], isWanted);
  const panel = drawDetails(network, details, rows, params);
  return [
    h("div", { class: "toolbar" },
      h("h1", {}, "Topology"),
      h("ul", { class: "legend" }, LEGEND.map(([state, label]) => h("li", { class: state }, label))),
      settingsForm("topology", {}, input("Only ports with", "only", params.only, {
        type: "search", placeholder: "name, type or VLAN 10", size: "inline",
      }))),
    h("div", { class: "topology" },
      h("div", { class: "card map" },
        svg("svg", { class: "wires", "data-keep": true, "aria-hidden": "true" }),
        rows.map((row) => drawRow(row, network, params))),
      panel),
  ];
}

/** The panel that last had the focus moved to it. */
let opened = null;

/** @param {HTMLElement} root */
export function decorate(root) {
  const [map, panel] = [root.querySelector(".map"), root.querySelector(".details")];
  if (map) drawWires(map);
  if (panel === opened) return;
  // The keyboard follows the panel as it opens, and returns to the map as it closes.
  const node = root.querySelector(".map [aria-current]");
  node?.scrollIntoView({ block: "nearest" });
  const origin = [...root.querySelectorAll(".map a")].find((it) => it.hash === opened?.dataset.key);
  (panel ?? origin)?.focus({ preventScroll: true });
  opened = panel;
}
