// Shows the answer of /api/drops.

import { h } from "../lib/dom.js";
import { clock, grouped } from "../lib/format.js";
import { href } from "../lib/route.js";
import { action, badge } from "../lib/widgets.js";

/** These differ between the packets of one conversation, or say little. */
const DULL_FIELDS = /^(vlan_tci|nw_tos|nw_ecn|nw_ttl|nw_frag|ipv6_label|tcp_flags|icmp(v6)?_code|arp_[st]ha|(tp|udp|sctp)_src|dl_src|dl_dst)=/;
/** What the drops of the switch's own packets, and of controllers', count against. */
const NO_PORT = "(no port)";

function lookupLink({ bridge, table, rule }) {
  return [h("a", { href: href("rules", { bridge, table }) }, `${bridge} table ${table}`), " ", h("code", {}, rule ?? "no match")];
}

/** By reason, with the rules that decided. @param {object[]} ports */
export function dropCounts(ports) {
  const share = ({ decided_by, path }) => {
    const steps = path.at(-1)?.rule === decided_by.rule && path.at(-1).table === decided_by.table ? path : [...path, decided_by];
    return h("ol", { class: "path" }, steps.map((step) => h("li", {}, lookupLink(step))));
  };
  return h("ul", { class: "drops" }, ports.flatMap((port) => port.drops).map((it) => h("li", {},
    h("p", {}, h("b", {}, grouped(it.packets)), " ", badge(it.reason, "warning"), " ", h("span", { class: "muted" }, it.meaning)),
    it.rules.slice(0, 3).map(share))));
}

/** The latest first, and only one of each conversation. @param {object[]} ports @param {number} most */
export function droppedPackets(ports, most) {
  const all = ports.flatMap(({ port, recent }) => recent.map((packet) => ({ port, ...packet, gist: gist(packet.headers) })));
  const latest = new Map(all.sort((a, b) => a.time - b.time).map((it) => [`${it.port} ${it.reason} ${it.gist}`, it]));
  const packets = [...latest.values()].sort((a, b) => b.time - a.time).slice(0, most);
  return h("ul", { class: "dropped" }, packets.map(({ port, time, stage, reason, headers, tunnel, gist }) => h("li", {},
    h("div", {},
      h("p", {}, h("b", {}, port), " ", badge(reason, "warning"), " ", h("span", { class: "muted" }, clock(time))),
      h("code", { title: headers }, gist)),
    // One that was lost on its way out counts against that port, so where it came in is not known.
    action("Follow", "follow", { port: stage === "transmit" || port === NO_PORT ? null : port, flow: headers, tunnel, reason }))));
}

/** @param {string} headers */
function gist(headers) {
  return headers.split(",").filter((field) => !DULL_FIELDS.test(field)).join(" ");
}
