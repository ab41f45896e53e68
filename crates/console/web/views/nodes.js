// Draws one bridge's row of the topology. An element with `data-wire` gets a wire to its bridge.

import { h } from "../lib/dom.js";
import { counted, grouped, scaled } from "../lib/format.js";
import { href } from "../lib/route.js";
import { rate, stateOf, vlanLabel } from "./arrangement.js";

/** A crowd has a square for so many of its ports. */
const MAX_TILES = 2000;

/** @param {import("./arrangement.js").Row} row @param {object} network @param {object} params */
export function drawRow({ bridge, above, below, left, right }, network, params) {
  const nodes = new Nodes(bridge, network, params);
  const side = ({ single, crowds }, name) => [
    single.map((port) => h("div", { class: "branch" }, nodes.port(port, wire([port])), nodes.farEnd(port))),
    crowds.map((crowd) => h("div", { class: "branch" }, nodes.crowd(crowd, name))),
  ];
  const patches = (ports) => h("div", { class: "patches" }, ports.map((port) => nodes.patch(port)));
  const isTall = left.crowds.length + right.crowds.length > 1;
  return h("section", { class: isTall ? "row tall" : "row", "aria-label": `Bridge ${bridge.name}` },
    h("div", { class: "middle" }, patches(above), nodes.bridge(), patches(below)),
    h("div", { class: "side left" }, side(left, "left")),
    h("div", { class: "side right" },
      bridge.controllers.map((it) => h("div", { class: "branch" }, nodes.controller(it))),
      bridge.bonds.map((it) => h("div", { class: "branch" }, nodes.bond(it))),
      side(right, "right")));
}

/** The attributes of a wire that carries the traffic of these ports. */
function wire(ports) {
  const load = ports.reduce((sum, port) => sum + rate(port), 0);
  const shared = ["failure", "down"].find((state) => ports.every((port) => stateOf(port) === state));
  return { "data-wire": shared ?? (load > 0 ? "busy" : "idle"), "data-load": Math.round(load) };
}

/** What a port is doing, in a word or two. */
function activity(port) {
  if (port.error) return "failed";
  if (port.bfd?.forwarding === false) return "BFD down";
  if (port.cfm_faults?.length) return "CFM fault";
  if (!port.up) return "no link";
  if (port.blocked) return "blocked";
  return rate(port) > 0 ? `${scaled(rate(port))} pkt/s` : "idle";
}

class Nodes {
  constructor(bridge, network, params) {
    Object.assign(this, { own: bridge, network, params });
  }

  /** The attributes of a link that opens the panel of `thing`. */
  opens(thing) {
    const { only, offset, ...chosen } = this.params;
    const isChosen = href("", chosen) === href("", thing);
    return { href: href("topology", { ...thing, only }), "aria-current": isChosen && "true" };
  }

  node(thing, kind, [title, aside, detail], attributes = {}) {
    return h("a", { class: `node ${kind}`, ...this.opens(thing), ...attributes },
      h("b", {}, title), h("span", { class: "aside" }, aside), detail && h("small", {}, detail));
  }

  bridge() {
    const { name, error, rules, macs, failed_open } = this.own;
    const detail = error ? "does not run" : [counted(rules, "rule"), " · ", counted(macs, "MAC")].map((it) => h("span", {}, it));
    return this.node({ bridge: name }, error || failed_open ? "bridge failure" : "bridge", [name, "", detail]);
  }

  /** The name has the first line to itself, since those of guests' ports are long and differ at the end. */
  port(port, attributes) {
    const drops = port.statistics?.drop_rate > 0 && `drops ${scaled(port.statistics.drop_rate)}/s`;
    const detail = `${activity(port)} · ${drops || vlanLabel(port) || port.type}`;
    return this.node({ port: port.name }, stateOf(port), [port.name, "", detail], { title: port.name, ...attributes });
  }

  patch(port) {
    const ends = { "data-port": port.name, "data-peer": port.peer, title: `Patched to ${port.peer}` };
    return this.node({ port: port.name }, `patch ${stateOf(port)}`, [port.name, ""], { ...wire([port]), ...ends });
  }

  controller({ target, connected, role }) {
    const state = connected ? "busy" : target.startsWith("p") ? "idle" : "failure";
    const word = { busy: role === "other" ? "up" : role, idle: "passive", failure: "down" }[state];
    const lines = ["Controller", word, target];
    return this.node({ bridge: this.own.name }, state, lines, { "data-wire": `${state} control`, "aria-current": false });
  }

  bond({ name, mode, lacp, members }) {
    const ports = members.map((it) => this.network.ports.get(it.name)).filter(Boolean);
    const usable = members.filter((it) => it.enabled).length;
    const isImpaired = usable < members.length || lacp === "configured";
    const state = usable === 0 ? "failure" : isImpaired ? "warning" : ports.some(rate) ? "busy" : "idle";
    const detail = [mode, { configured: "no LACP partner", negotiated: "LACP" }[lacp]].filter(Boolean).join(" · ");
    return h("div", { class: `group ${state}`, ...wire(ports), ...(usable === 0 && { "data-wire": "failure" }) },
      this.node({ bond: name }, state, [name, `${usable} of ${members.length} in use`, detail]),
      ports.map((port) => h("div", { class: "branch" }, this.port(port), this.farEnd(port, { hosts: false }))));
  }

  /** The squares are for the pointer. The keyboard reaches the same ports through the crowd's panel. */
  crowd({ label, ports }, side) {
    const tile = (port) => h("a", {
      class: stateOf(port), tabindex: -1, title: `${port.name}: ${activity(port)}`, ...this.opens({ port: port.name }),
    });
    const count = (state) => ports.filter((port) => stateOf(port) === state).length;
    const states = [["failure", "failed"], ["down", "down"], ["warning", "dropping"], ["busy", "with traffic"]];
    const tally = states.filter(([state]) => count(state)).map(([state, word]) => `${grouped(count(state))} ${word}`);
    const lines = [counted(ports.length, "port"), label, tally.join(" · ") || "all idle"];
    return h("div", { class: "group crowd", ...wire(ports) },
      this.node({ bridge: this.own.name, side, crowd: label }, "", lines),
      h("div", { class: "tiles" }, ports.slice(0, MAX_TILES).map(tile)));
  }

  /** What is at the other end of a port's link. */
  farEnd(port, { hosts = true } = {}) {
    const [neighbour] = port.neighbours;
    const [host, count] = [this.network.firstHosts.get(port.name), this.network.hostCounts.get(port.name)];
    const chip = (title, detail) => h("span", { class: "far" }, h("b", {}, title), h("small", {}, detail));
    if (neighbour) return chip(neighbour.name ?? neighbour.chassis, `LLDP · ${neighbour.port}`);
    if (port.remote) return chip(port.remote, count ? `${port.type} · ${counted(count, "host")}` : "far end");
    if (port.peer) return chip(port.peer, this.network.ports.has(port.peer) ? "patch port" : "missing");
    if (!hosts || !host) return null;
    return count > 1 ? chip(counted(count, "host"), `such as ${host.ip ?? host.mac}`) : chip(host.ip ?? "host", host.mac);
  }
}
