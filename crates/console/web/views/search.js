// What the header's search box has found.

import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { href } from "../lib/route.js";
import { badge, card, empty } from "../lib/widgets.js";

/** A search may read every rule, so it is not repeated. */
export const period = Infinity;

const HELP = "Type a part of a port's name or `iface-id`, a MAC or IP address, or a rule's cookie such as `0x2a`.";

export function load({ q = "" }) {
  return get("search", { q: q || " " });
}

export function draw(hits, { q = "" }) {
  const item = (hit) => h("li", {}, h("a", { href: target(hit) },
    badge(hit.kind), h("b", {}, hit.title), h("span", { class: "muted" }, hit.detail)));
  return h("div", { class: "column" }, card(q ? `Results for “${q}”` : "Search",
    hits.length ? h("ul", { class: "hits" }, hits.map(item)) : empty(q ? `Nothing was found. ${HELP}` : HELP)));
}

function target({ kind, bridge, port, filter }) {
  if (kind === "rules") return href("rules", { bridge, filter });
  if (kind === "connections") return href("connections", { address: filter });
  return href("topology", port ? { port } : { bridge });
}
