// Describes the packet that one host would send to another, in the words that a trace takes.

import { get } from "../lib/api.js";

const IP = /^\d+(\.\d+){3}$|^(?=.*::|(.*:){7})[\da-f:.]+$/i;
const MAC = /^[\da-f]{2}(:[\da-f]{2}){5}$/i;
/** Stands in for a destination that the switch has not seen. */
const UNKNOWN_MAC = "02:00:00:00:00:00";
const SOURCE_PORT = 49152;

/**
 * Completes what the user has said of a host: any of its IP address, its MAC address and its port.
 * @param {string} text @param {object[]} ports
 * @param {{bridge?: string, vlan?: number}} near Tenants may use the same address, so a host here is preferred.
 * @returns {Promise<{ip?: string, mac?: string, port?: string, bridge?: string, vlan?: number, remark?: string, error?: string}>}
 */
async function resolve(text, ports, near = {}) {
  const isPort = (name) => ports.some((it) => it.name === name);
  const words = isPort(text) ? [] : text.trim().split(/\s+/);
  const [ip, mac] = [IP, MAC].map((pattern) => words.find((word) => pattern.test(word))?.toLowerCase());
  const port = isPort(text) ? text : words.filter((word) => !IP.test(word) && !MAC.test(word)).join(" ") || undefined;
  if (port && !isPort(port)) return { error: `There is no port named ${port}.` };
  const { hosts } = await get("hosts", { port, address: mac ?? (port ? null : ip), limit: 5000 });
  const exact = hosts.filter((it) => it.ip === ip);
  const fitting = ip && exact.length > 0 ? exact : mac || port ? hosts : [];
  const nearby = fitting.filter((it) => it.bridge === near.bridge && it.vlan === near.vlan);
  const choices = nearby.length > 0 ? nearby : fitting;
  const [host] = choices;
  const remark = choices.some((it) => it.mac !== host.mac) &&
    `Several hosts fit “${text}”. This is ${host.mac} on ${host.port}; add a port or a MAC address to choose another.`;
  return { ...host, ip: ip ?? host?.ip, mac: mac ?? host?.mac, port: port ?? host?.port, remark };
}

/**
 * @param {{from: string, to: string, protocol?: string, sport?: string, dport?: string}} params
 * @param {object[]} ports The answer of /api/ports.
 * @returns {Promise<{port?: string, flow?: string, target?: object, remark?: string, error?: string}>}
 */
export async function compose({ from, to, protocol = "tcp", sport, dport }, ports) {
  const source = await resolve(from, ports);
  const destination = await resolve(to, ports, source);
  const error = source.error ?? destination.error;
  if (error) return { error };
  if (!source.port) {
    return { error: `The switch has not seen which port ${from} is behind. Add the port's name, as in “eth1 ${from}”.` };
  }
  const unknown = !source.ip ? from : !destination.ip ? to : null;
  if (unknown) return { error: `The IP address of ${unknown} is not known. Add it, as in “${unknown} 192.0.2.1”.` };

  const isV6 = source.ip.includes(":");
  const [version, address] = isV6 ? ["6", "ipv6"] : ["", "nw"];
  const { mode, tag } = ports.find((it) => it.name === source.port)?.vlans ?? {};
  const isTagged = source.vlan > 0 && (mode === "trunk" || source.vlan !== tag);
  const transport = protocol === "icmp"
    ? (isV6 ? "icmpv6_type=128" : "icmp_type=8")
    : `${protocol}_src=${sport || SOURCE_PORT},${protocol}_dst=${dport || 80}`;
  const fields = [
    protocol + version,
    isTagged && `dl_vlan=${source.vlan}`,
    `dl_src=${source.mac ?? "02:00:00:00:00:01"},dl_dst=${destination.mac ?? UNKNOWN_MAC}`,
    `${address}_src=${source.ip},${address}_dst=${destination.ip},nw_ttl=64`,
    transport,
    protocol === "tcp" && "tcp_flags=syn",
  ];
  const guess = !destination.mac &&
    `The switch has not seen the MAC address of ${to}, so the packet has a made-up one. If it goes through a router, add the router's MAC address to “To”.`;
  const remark = [source.remark, destination.remark, guess].filter(Boolean).join(" ");
  const target = ports.find((it) => it.name === destination.port);
  return { port: source.port, flow: fields.filter(Boolean).join(","), target, remark };
}
