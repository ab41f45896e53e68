// A bridge's meters.

import { h } from "../lib/dom.js";
import { grouped, scaled } from "../lib/format.js";
import { empty, failure, pager, table } from "../lib/widgets.js";
import { loadPage, withBridge } from "./tables.js";

export function load(params) {
  return loadPage("meters", params);
}

export function draw(data, params) {
  const { page } = data;
  return withBridge("meters", data, () => (page.error ? failure(page.error) : h("section", { class: "card list" },
    page.total === 0 ? empty("This bridge has no meters.") : table(page.meters, [
      ["Meter", (it) => it.id],
      ["Bands", (it) => it.bands.map((band) => h("div", {}, `${band.type} above ${limit(band.rate, it.unit)}`)), "wide"],
      ["Over the rate", (it) => it.bands.map((band) => h("div", {}, grouped(band.packets))), "number"],
      ["Packets", (it) => grouped(it.packets), "number"],
      ["Bytes", (it) => scaled(it.bytes), "number"],
    ]),
    pager("meters", params, page.total, "meter"))));
}

/** @param {number} rate @param {"kbps" | "pktps"} unit */
function limit(rate, unit) {
  return unit === "kbps" ? `${scaled(1000 * rate)} bit/s` : `${grouped(rate)} pkt/s`;
}
