// The topology's panel, for a port, a bond, a bridge or a crowd of ports.

import { attempt } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { grouped, scaled } from "../lib/format.js";
import { href } from "../lib/route.js";
import { PAGE, action, badge, empty, facts, pager, portLink, table } from "../lib/widgets.js";
import { rate, stateOf } from "./arrangement.js";
import { MAX_HOSTS, portDetails, stateBadge } from "./port.js";
import { problemList } from "./problems.js";

/** Only a port's panel needs more than the map has. */
export async function loadDetails(network, params) {
  const port = network.ports.get(params.port);
  if (!port?.statistics) return { drops: [], queues: [], hosts: { total: 0, hosts: [] } };
  const [drops, queues, hosts] = await Promise.all([
    // A patch port's packets count against the port that they came in on.
    port.peer ? [] : attempt("drops", { name: port.name }),
    attempt("queues", { port: port.name }),
    attempt("hosts", { port: port.name, limit: MAX_HOSTS }),
  ]);
  // A bridge's name stands for all its ports, and a tunnel's also for the port that tunnels share.
  const isOwn = (it) => it.port === port.name || (port.remote && !network.ports.has(it.port));
  return { drops: drops.error ? [] : drops.filter(isOwn), queues: queues.error ? [] : queues, hosts };
}

export function drawDetails(network, details, rows, params) {
  const title = params.port ?? params.bond ?? params.crowd ?? params.bridge;
  if (title === undefined) return null;
  const { offset, ...thing } = params;
  return h("aside", { class: "card details", tabindex: -1, "aria-label": title, "data-key": href("topology", thing) },
    h("div", { class: "title" },
      h("h2", {}, title),
      h("a", { class: "button close", href: href("topology", { only: params.only }), "aria-label": "Close" }, "×")),
    content(network, details, rows, params) ?? empty("It does not exist, or has gone."));
}

function content(network, details, rows, params) {
  const problems = (isOwn) => problemList(network.problems.filter(isOwn), { links: false });
  if (params.port !== undefined) {
    const port = network.ports.get(params.port);
    return port && portDetails(port, details, problems((it) => it.port === port.name && it.severity !== "note"));
  }
  if (params.bond !== undefined) {
    const bond = network.bridges.flatMap((it) => it.bonds).find((it) => it.name === params.bond);
    return bond && [problems((it) => it.id === `bond ${bond.name}`), bondDetails(bond, network)];
  }
  const row = rows.find((it) => it.bridge.name === params.bridge);
  if (params.crowd === undefined) {
    return row && [problems((it) => it.bridge === params.bridge && !it.port), bridgeDetails(row.bridge, network)];
  }
  const crowd = row?.[params.side]?.crowds?.find((it) => it.label === params.crowd);
  return crowd && crowdDetails(crowd, params);
}

function bridgeDetails(bridge, network) {
  const { name } = bridge;
  const count = (number, view) => h("a", { href: href(view, { bridge: name }) }, grouped(number));
  return [
    facts([
      ["Datapath ID", bridge.datapath_id],
      ["Ports", grouped([...network.ports.values()].filter((it) => it.bridge === name).length)],
      ["Own port", portLink(name)],
      ["Rules", count(bridge.rules, "rules")],
      ["Groups", count(bridge.groups, "groups")],
      ["Meters", count(bridge.meters, "meters")],
      ["MAC table", `${grouped(bridge.macs)} of ${grouped(bridge.mac_limit)}`],
    ]),
    h("p", { class: "actions" }, action("Rules", "rules", { bridge: name }), action("Capture", "capture", { target: name })),
    bridge.controllers.length > 0 && [h("h3", {}, "Controllers"), table(bridge.controllers, [
      ["Target", (it) => it.target, "code"],
      ["Role", (it) => it.role],
      ["State", (it) => (it.connected ? badge("connected", "good") : badge(it.error ?? "not connected"))],
    ])],
  ];
}

function bondDetails({ mode, lacp, members }, network) {
  const use = (it) => (it.enabled ? badge(it.active ? "active" : "enabled", "good") : badge("disabled", "failure"));
  return [
    facts([["Mode", mode], ["LACP", lacp === "configured" ? "no partner" : lacp]]),
    h("h3", {}, "Members"),
    table(members, [
      ["Port", (it) => portLink(it.name)],
      ["Use", use],
      lacp !== "off" && ["Partner", (it) => (it.lacp_current ? "heard" : "silent")],
      ["Pkt/s", (it) => scaled(rate(network.ports.get(it.name) ?? {})), "number"],
    ]),
  ];
}

/** What needs attention comes first. */
function crowdDetails({ ports }, params) {
  const urgency = (port) => ["failure", "warning", "down", "busy", "idle"].indexOf(stateOf(port));
  const offset = Number(params.offset ?? 0);
  return [
    table(ports.toSorted((a, b) => urgency(a) - urgency(b)).slice(offset, offset + PAGE), [
      ["Port", (it) => portLink(it.name)],
      ["State", stateBadge],
      ["Pkt/s", (it) => scaled(rate(it)), "number"],
    ]),
    pager("topology", params, ports.length, "port"),
  ];
}
