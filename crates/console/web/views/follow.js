// Follows a packet: one between two hosts, one that was dropped, or any that the user describes.

import { attempt, get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { go } from "../lib/route.js";
import { card, empty, failure, form, input, select, settingsForm, suggestions } from "../lib/widgets.js";
import { compose } from "./compose.js";
import { droppedPackets } from "./drops.js";
import { drawTrace } from "./trace.js";

const PROTOCOLS = [["tcp", "TCP"], ["udp", "UDP"], ["sctp", "SCTP"], ["icmp", "Ping"]];
const STATES = [
  ["", "New"], ["trk,est", "Established"], ["trk,est,rpl", "Reply"], ["trk,rel", "Related"], ["trk,inv", "Invalid"],
];
const MAX_DROPPED = 6;
const MAX_SUGGESTIONS = 1000;
const HELP = "Name two hosts, or choose a dropped packet or a connection. The switch then shows each table and rule " +
  "on the packet's way, and where it ends. Nothing is sent.";

export const period = 5000;

export async function load(params) {
  const [ports, { hosts }, drops] = await Promise.all([get("ports"), get("hosts", { limit: MAX_SUGGESTIONS }), get("drops")]);
  const packet = params.from && params.to ? await compose(params, ports) : { port: params.port, flow: params.flow };
  const isComplete = packet.port && packet.flow !== undefined;
  return { ports, hosts, drops, packet, ...(isComplete && await follow(packet, params)) };
}

/** A dropped packet comes with the `reason` that the trace should end in. */
async function follow(packet, { tunnel, ct_state, reason }) {
  const ask = (flow) => attempt("trace", { port: packet.port, flow, tunnel, ct_state });
  const agrees = ({ endings }) => !reason || endings?.some((it) => it.kind === "drop" && it.name === reason);
  const trace = await ask(packet.flow);
  if (agrees(trace)) return { packet, trace };
  // Its headers are those of its last pass, and so may have a tag that an access port has given it.
  const untagged = packet.flow.replace(/,dl_vlan=\d+,dl_vlan_pcp=\d/, "");
  const second = untagged === packet.flow ? trace : await ask(untagged);
  if (agrees(second)) return { packet: { ...packet, flow: untagged }, trace: second };
  const remark = `The real packet was dropped for the reason “${reason}”, which this trace does not come to. ` +
    "The rules or its connection's state were different, its headers had been rewritten, or a rate or a device was the cause.";
  return { packet: { ...packet, remark }, trace };
}

export function draw({ ports, hosts, drops, packet, trace }, params) {
  const error = packet.error ?? trace?.error;
  const hasDrops = drops.some((it) => it.recent.length > 0);
  const hint = packet.flow && !packet.port ? "Choose the port that this packet came in on." : HELP;
  return [
    h("div", { class: "toolbar" }, h("h1", {}, "Follow a packet")),
    h("div", { class: trace || error ? "follow answered" : "follow" },
      h("div", { class: "stack" },
        card("Between two hosts", hostsForm(hosts, params)),
        card("Dropped lately", hasDrops ? droppedPackets(drops, MAX_DROPPED) : empty("No packet has been dropped.")),
        card("Any packet", packetForm(ports, packet, params))),
      h("section", { class: "card result", "aria-label": "The packet's way" },
        error ? failure(error) : trace ? drawTrace(trace, packet) : empty(hint))),
  ];
}

function hostsForm(hosts, params) {
  const host = { list: "hosts", required: true, placeholder: "IP, MAC or port", size: "half" };
  return settingsForm("follow", {},
    input("From", "from", params.from, host),
    input("To", "to", params.to, host),
    select("Protocol", "protocol", params.protocol ?? "tcp", PROTOCOLS),
    input("Port number", "dport", params.dport ?? "80", { type: "number", min: 0, max: 65535, size: "short" }),
    h("button", { class: "primary" }, "Follow"),
    suggestions("hosts", hosts.map((it) => [it.ip ?? it.mac, it.port])));
}

function packetForm(ports, packet, params) {
  const usable = ports.filter((it) => it.number !== null).slice(0, MAX_SUGGESTIONS);
  // The tunnel's metadata belongs to the port that the dropped packet came in on.
  return form((values) => go("follow", { ...values, tunnel: values.port === params.port ? params.tunnel : null }),
    h("label", { class: "whole" }, h("span", {}, "Headers"), h("textarea", {
      name: "flow", rows: 4, required: true, spellcheck: "false", value: packet.flow ?? "",
      placeholder: "udp,nw_src=10.0.0.1,nw_dst=10.0.0.2,udp_dst=53",
    })),
    input("In on port", "port", packet.port, { list: "ports", required: true, size: "short" }),
    select("Connection", "ct_state", params.ct_state ?? "", STATES),
    h("button", {}, "Follow"),
    suggestions("ports", usable.map((it) => [it.name, it.bridge])));
}
