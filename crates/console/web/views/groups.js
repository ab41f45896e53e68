// A bridge's groups.

import { h } from "../lib/dom.js";
import { counted, grouped } from "../lib/format.js";
import { href } from "../lib/route.js";
import { empty, failure, pager, table } from "../lib/widgets.js";
import { loadPage, withBridge } from "./tables.js";

export function load(params) {
  return loadPage("groups", params);
}

export function draw(data, params) {
  const { bridge, page } = data;
  return withBridge("groups", data, () => (page.error ? failure(page.error) : h("section", { class: "card list" },
    page.total === 0 ? empty("This bridge has no groups.") : table(page.groups, [
      ["Group", (it) => it.id],
      ["Type", (it) => it.type],
      ["Buckets", buckets, "wide"],
      ["Packets", (it) => grouped(it.packets), "number"],
      ["", (it) => h("a", { href: href("rules", { bridge, filter: `out_group=${it.id}` }) }, "Its rules"), "number"],
    ]),
    pager("groups", params, page.total, "group"))));
}

function buckets({ type, buckets, bucket_count }) {
  const bucket = ({ actions, weight, packets }) => h("div", {}, h("code", {}, actions), " ",
    h("span", { class: "muted" }, type === "select" && `weight ${weight}, `, counted(packets, "packet")));
  return [buckets.map(bucket), bucket_count > buckets.length && `and ${grouped(bucket_count - buckets.length)} more`];
}
