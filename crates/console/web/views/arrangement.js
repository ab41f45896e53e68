// Decides where each thing goes in the topology. Each bridge has a row: its guests on the left, the
// ways out of the machine on the right, and its patch ports above and below.

import { byName } from "../lib/format.js";

/**
 * @typedef {object} Port An entry of /api/ports.
 * @typedef {{label: string, ports: Port[]}} Crowd Ports that share one box.
 * @typedef {{single: Port[], crowds: Crowd[]}} Side
 * @typedef {{bridge: object, above: Port[], below: Port[], left: Side, right: Side}} Row
 */

/** A side with more ports than this shows only the notable ones singly. */
const MAX_SINGLE = 12;
const [MAX_FAULTY, MAX_BUSY] = [4, 3];
/** If grouping by VLAN makes more crowds than this, they are grouped by type alone. */
const MAX_CROWDS = 6;
/** A bridge's further patch ports are drawn among its other ports. */
const MAX_PATCHES = 6;

/** In packets a second. @param {Port} port */
export function rate({ statistics }) {
  return statistics ? statistics.rx.packet_rate + statistics.tx.packet_rate : 0;
}

/** @param {Port} port @returns {"failure" | "down" | "warning" | "busy" | "idle"} */
export function stateOf(port) {
  if (port.error || port.bfd?.forwarding === false || port.cfm_faults?.length) return "failure";
  if (!port.up || port.blocked) return "down";
  if (port.statistics?.drop_rate > 0 || Object.keys(port.warnings).length) return "warning";
  return rate(port) > 0 ? "busy" : "idle";
}

/** @param {Port} port @returns {string} */
export function vlanLabel({ vlans }) {
  return vlans.tag === null ? "" : `VLAN ${vlans.tag}`;
}

/** @param {Port[]} ports @param {(port: Port) => string} label @returns {Crowd[]} */
function crowdsBy(ports, label) {
  const crowds = [...Map.groupBy(ports, label)].map(([label, ports]) => ({ label, ports }));
  return crowds.sort((a, b) => byName(a.label, b.label));
}

/** @param {Port[]} ports @returns {Side} */
function fold(ports) {
  if (ports.length <= MAX_SINGLE) return { single: ports, crowds: [] };
  // By totals and not by rates, so that the picture stays still.
  const total = ({ statistics }) => (statistics ? statistics.rx.packets + statistics.tx.packets : 0);
  const notable = new Set([
    ...ports.filter((port) => stateOf(port) === "failure").slice(0, MAX_FAULTY),
    ...ports.filter(total).sort((a, b) => total(b) - total(a)).slice(0, MAX_BUSY),
  ]);
  const rest = ports.filter((port) => !notable.has(port));
  const byVlan = crowdsBy(rest, (port) => [port.type, vlanLabel(port)].filter(Boolean).join(" · "));
  const crowds = byVlan.length <= MAX_CROWDS ? byVlan : crowdsBy(rest, (port) => port.type);
  crowds.filter((crowd) => crowd.ports.length === 1).forEach((crowd) => notable.add(crowd.ports[0]));
  return { single: ports.filter((port) => notable.has(port)), crowds: crowds.filter((it) => it.ports.length > 1) };
}

/** Walks the patch links from an end of each chain, so that patched bridges tend to be neighbours. */
function inOrder(bridges, peersOf) {
  const names = new Set();
  const visit = (name) => {
    if (names.has(name)) return;
    names.add(name);
    peersOf(name).forEach(visit);
  };
  const links = (bridge) => peersOf(bridge.name).size || Infinity;
  bridges.toSorted((a, b) => links(a) - links(b) || byName(a.name, b.name)).forEach((it) => visit(it.name));
  return [...names].map((name) => bridges.find((it) => it.name === name)).filter(Boolean);
}

/** @param {object[]} bridges @param {Port[]} ports @param {(port: Port) => boolean} isWanted @returns {Row[]} */
export function arrange(bridges, ports, isWanted) {
  const named = new Map(ports.map((port) => [port.name, port]));
  const byBridge = Map.groupBy(ports.toSorted((a, b) => byName(a.name, b.name)), (port) => port.bridge);
  const farBridge = (port) => (named.get(port.peer)?.peer === port.name ? named.get(port.peer).bridge : null);
  const patchesOf = (name) => (byBridge.get(name) ?? []).filter(farBridge).slice(0, MAX_PATCHES);
  const ordered = inOrder(bridges, (name) => new Set(patchesOf(name).map(farBridge)));
  return ordered.map((bridge, index) => {
    const patches = patchesOf(bridge.name);
    const leadsUp = (port) => ordered.findIndex((it) => it.name === farBridge(port)) < index;
    const members = new Set(bridge.bonds.flatMap((bond) => bond.members.map((it) => it.name)));
    // Most bridges' own ports are never brought up.
    const isUnused = (port) => port.name === bridge.name && !port.up && !port.error;
    const others = (byBridge.get(bridge.name) ?? [])
      .filter((port) => isWanted(port) && !patches.includes(port) && !members.has(port.name) && !isUnused(port));
    const leadsOut = (port) => port.remote || port.peer || port.neighbours.length > 0 || port.bfd;
    return {
      bridge,
      above: patches.filter(leadsUp),
      below: patches.filter((port) => !leadsUp(port)),
      left: fold(others.filter((port) => !leadsOut(port))),
      right: fold(others.filter(leadsOut)),
    };
  });
}
