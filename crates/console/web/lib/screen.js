// Shows one view at a time, and keeps it fresh.

import { patch } from "./dom.js";
import { failure } from "./widgets.js";

/**
 * @typedef {import("./route.js").Params} Params
 * @typedef {object} View
 * @property {(params: Params) => Promise<any>} load Asks the API for what the view shows.
 * @property {(data: any, params: Params) => import("./dom.js").Child} draw
 * @property {(root: HTMLElement) => void} [decorate] Draws what depends on where the elements are.
 * @property {() => void} [leave] Called when another view takes its place.
 * @property {number} [period] The milliseconds between loads, if not 1,000.
 */

/** The pause after a load is at least this many times as long as that took, which spares a large switch. */
export const REST = 10;
const MAX_PAUSE = 60_000;

const root = document.querySelector("main");
/** @type {{view: View, params: Params, data?: any} | null} */
let shown = null;
let timer;
/** Counts the loads, so that one which has been overtaken can tell. */
let loads = 0;

/** @param {View} view @param {Params} params */
export function show(view, params) {
  if (shown?.view !== view) {
    shown?.view.leave?.();
    root.replaceChildren();
    scrollTo(0, 0);
  }
  shown = { view, params };
  root.setAttribute("aria-busy", "true");
  refresh();
}

/** Loads the view's data now, and again after a pause. */
export async function refresh() {
  clearTimeout(timer);
  const [own, began, { view, params }] = [++loads, performance.now(), shown];
  const [outcome] = await Promise.allSettled([view.load(params)]);
  if (own !== loads) return;
  root.removeAttribute("aria-busy");
  if (outcome.status === "fulfilled") {
    shown.data = outcome.value;
    redraw();
  } else if (outcome.reason.status === 400) {
    patch(root, failure(outcome.reason.message));
  } else if (!outcome.reason.status) {
    console.warn(outcome.reason);
  }
  // For other failures there is the banner, and the last picture stays.
  const pause = Math.max(view.period ?? 1000, Math.min(REST * (performance.now() - began), MAX_PAUSE));
  if (pause < Infinity && !document.hidden) timer = setTimeout(refresh, pause);
}

/** Draws the view again from the data that it has. */
export function redraw() {
  if (!shown?.data) return;
  patch(root, shown.view.draw(shown.data, shown.params));
  shown.view.decorate?.(root);
}

addEventListener("resize", redraw);
