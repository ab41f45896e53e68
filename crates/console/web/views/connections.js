// The tracked connections, each of which can be followed.

import { attempt } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { duration } from "../lib/format.js";
import { PAGE, action, empty, failure, input, pager, settingsForm, table } from "../lib/widgets.js";
import { tabs } from "./tables.js";

const PROTOCOLS = { 1: "icmp", 6: "tcp", 17: "udp", 58: "icmp", 132: "sctp" };

export const period = 2000;

export function load({ address, port, zone, offset }) {
  return attempt("connections", { address: address?.trim(), port, zone, offset, limit: PAGE });
}

export function draw(page, params) {
  const number = { type: "number", min: 0, max: 65535, size: "short" };
  const isFiltered = params.address || params.port || params.zone;
  return [
    tabs("connections", params),
    h("section", { class: "card list" },
      settingsForm("connections", { bridge: params.bridge },
        input("Address", "address", params.address, { placeholder: "at either end" }),
        input("Port", "port", params.port, number),
        input("Zone", "zone", params.zone, number),
        h("button", {}, "Filter")),
      page.error ? failure(page.error) : page.total > 0 ? list(page.connections)
        : empty(isFiltered ? "No connection matches." : "No connection is tracked. A rule's `ct(commit)` adds them."),
      pager("connections", params, page.total ?? 0, "connection")),
  ];
}

function list(connections) {
  return table(connections, [
    ["Protocol", (it) => PROTOCOLS[it.protocol] ?? it.protocol],
    ["From", (it) => translated(ends(it.original)[0], ends(it.reply)[1]), "code"],
    ["To", (it) => translated(ends(it.original)[1], ends(it.reply)[0]), "code"],
    ["State", (it) => it.state?.toLowerCase()],
    ["Zone", (it) => it.zone, "number"],
    ["Mark", (it) => it.mark || "", "number"],
    ["Expires in", (it) => duration(it.timeout), "number"],
    ["", followLink, "number"],
  ]);
}

/** @returns {[string, string]} */
function ends({ source, destination, ports }) {
  const withPort = (address, port) => (address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`);
  return ports ? [withPort(source, ports[0]), withPort(destination, ports[1])] : [source, destination];
}

function translated(before, after) {
  return [before, before !== after && h("div", { class: "muted" }, `NAT to ${after}`)];
}

/** A trace translates addresses as for a connection's first packet, so that is the one to follow. */
function followLink({ protocol, original: { source, destination, ports } }) {
  const params = { from: source, to: destination, protocol: PROTOCOLS[protocol], sport: ports?.[0], dport: ports?.[1] };
  return params.protocol && action("Follow", "follow", params);
}
