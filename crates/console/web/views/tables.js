// What the views of rules, groups, meters and connections share: the choice of a bridge, and their tabs.

import { attempt, get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { href } from "../lib/route.js";
import { PAGE, noBridge, select, settingsForm } from "../lib/widgets.js";

const TABS = { rules: "Rules", groups: "Groups", meters: "Meters", connections: "Connections" };

/** Without a choice, the bridge is the one that has most rules. @param {{bridge?: string}} params */
export async function loadBridges(params) {
  const bridges = (await get("bridges")).filter((it) => !it.error);
  return { bridges, bridge: params.bridge ?? bridges.toSorted((a, b) => b.rules - a.rules)[0]?.name };
}

/** One page of a bridge's groups or meters. @param {string} path @param {object} params */
export async function loadPage(path, params) {
  const { bridges, bridge } = await loadBridges(params);
  return { bridges, bridge, page: bridge && await attempt(path, { bridge, offset: params.offset, limit: PAGE }) };
}

/** @param {string} view @param {{bridges?: object[], bridge?: string}} choice */
export function tabs(view, { bridges = [], bridge }) {
  const tab = ([name, label]) => h("a", { href: href(name, { bridge }), "aria-current": name === view && "page" }, label);
  const choices = bridges.map((it) => [it.name, it.name]);
  return h("div", { class: "toolbar" },
    h("nav", { class: "tabs", "aria-label": "Tables" }, Object.entries(TABS).map(tab)),
    bridges.length > 0 && settingsForm(view, {}, select("Bridge", "bridge", bridge, choices, { submits: true })));
}

/** The tabs, and below them what `content` gives if there is a bridge. */
export function withBridge(view, choice, content) {
  return [tabs(view, choice), choice.bridge ? content() : noBridge()];
}
