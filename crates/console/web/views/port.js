// All about one port: its settings, counters, hosts, queues and drops.

import { h } from "../lib/dom.js";
import { counted, duration, grouped, scaled } from "../lib/format.js";
import { href } from "../lib/route.js";
import { action, badge, empty, facts, portLink, table } from "../lib/widgets.js";
import { stateOf } from "./arrangement.js";
import { dropCounts, droppedPackets } from "./drops.js";

export const MAX_HOSTS = 20;
const MAX_PACKETS = 3;
const MAX_TRUNKS = 64;

/** @param {object} port An entry of /api/ports. */
export function stateBadge(port) {
  const state = stateOf(port);
  if (state === "failure") return badge("failed", "failure");
  if (state === "down") return badge(port.up ? "blocked" : "no link");
  return port.statistics?.drop_rate > 0 ? badge("dropping", "warning") : badge("up", "good");
}

export function portDetails(port, { drops, queues, hosts }, problems) {
  const { name, bridge, number, statistics } = port;
  const section = (title, content) => content && h("section", {}, h("h3", {}, title), content);
  return [
    h("div", {}, problems),
    facts(settings(port)),
    statistics && h("p", { class: "actions" },
      !port.peer && action("Capture", "capture", { target: name, port: name === bridge ? true : null }),
      action("Rules", "rules", { bridge, filter: `in_port=${number}` }),
      action("Follow a packet", "follow", hosts.total ? { from: hosts.hosts[0].ip ?? hosts.hosts[0].mac } : { port: name })),
    section("Counters", statistics && counters(statistics)),
    section("Drops", statistics && (drops.length ? [dropCounts(drops), droppedPackets(drops, MAX_PACKETS)] : empty("None."))),
    section(counted(hosts.total ?? 0, "host"), hosts.total > 0 && table(hosts.hosts, [
      ["Address", (it) => [h("div", {}, it.ip), it.mac], "code"],
      ["VLAN", (it) => it.vlan || "–", "number"],
      ["Heard", (it) => (it.idle === null ? "configured" : `${duration(it.idle)} ago`), "number"],
    ])),
    section("Queues", queues.length > 0 && table(queues, [
      ["Queue", (it) => it.id],
      ...["Packets", "Bytes", "Dropped"].map((title) => [title, (it) => scaled(it[title.toLowerCase()]), "number"]),
    ])),
  ];
}

function settings(port) {
  const { bfd, cfm_faults, neighbours } = port;
  return [
    ["State", stateBadge(port)],
    ["Bridge", [h("a", { href: href("topology", { bridge: port.bridge }) }, port.bridge), port.number && `, port ${port.number}`]],
    ["Type", [port.type, port.mtu && `MTU ${port.mtu}`, port.speed && `${scaled(1e6 * port.speed)}bit/s`].filter(Boolean).join(", ")],
    ["VLANs", vlans(port.vlans)],
    ["iface-id", port.iface_id],
    ["Own MAC", port.mac],
    ["Bond", port.bond && h("a", { href: href("topology", { bond: port.bond }) }, port.bond)],
    ...Object.entries(port.options).map(([key, value]) => [key, key === "peer" ? portLink(value) : value]),
    ["BFD", bfd && `${bfd.state}, ${counted(bfd.flaps, "flap")}`],
    ["CFM", cfm_faults && (cfm_faults.join(", ") || "no fault")],
    ...neighbours.map((it) => ["LLDP", `${it.name ?? it.chassis}, port ${it.port}`]),
  ];
}

function vlans({ mode, tag, trunks }) {
  const listed = trunks.slice(0, MAX_TRUNKS).join(", ") + (trunks.length > MAX_TRUNKS ? ", …" : "");
  const carried = `trunk of ${listed || "all"}`;
  if (tag === null) return mode === "trunk" ? carried : mode;
  return mode.startsWith("native") ? `${mode} ${tag}, ${carried}` : `${mode} ${tag}`;
}

function counters({ rx, tx }) {
  return table([{ way: "In", ...rx }, { way: "Out", ...tx }], [
    ["", (it) => it.way],
    ["Packets", (it) => grouped(it.packets), "number"],
    ["Bytes", (it) => scaled(it.bytes), "number"],
    ["Pkt/s", (it) => scaled(it.packet_rate), "number"],
    ["Bit/s", (it) => scaled(it.bit_rate), "number"],
  ]);
}
