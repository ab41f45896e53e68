// Draws the topology's wires, once the browser has placed the nodes.

import { patch, svg } from "../lib/dom.js";

/** @typedef {{left: number, right: number, top: number, bottom: number, x: number, y: number}} Box */

/** How far from a bridge's left edge its wires run down, where the nodes are listed below it. */
const TRUNK = 14;

/** @param {HTMLElement} map */
export function drawWires(map) {
  const origin = map.querySelector(".wires").getBoundingClientRect();
  /** @returns {Box} */
  const box = (element) => {
    const it = element.getBoundingClientRect();
    const [left, top] = [it.left - origin.left, it.top - origin.top];
    return { left, top, right: left + it.width, bottom: top + it.height, x: left + it.width / 2, y: top + it.height / 2 };
  };
  const nodes = [...map.querySelectorAll("[data-wire]")];
  const patches = new Map(nodes.filter((it) => it.dataset.peer).map((it) => [it.dataset.port, it]));
  const wires = nodes.flatMap((node) => {
    const [own, bridge] = [box(node), box(node.closest(".row").querySelector(".bridge"))];
    const peer = patches.get(node.dataset.peer);
    if (!node.dataset.peer || isListed(map)) return [wire(node, branch(bridge, own))];
    const stub = own.y < bridge.y ? vertical(own, bridge) : vertical(bridge, own);
    const isUpperEnd = peer && own.y < box(peer).y;
    return [wire(node, stub), isUpperEnd && wire(node, link(own, box(peer), areAdjacent(node, peer)))];
  });
  patch(map.querySelector(".wires"), wires);
}

/** In a narrow window the style sheet lists a bridge's nodes below it. */
function isListed(map) {
  return getComputedStyle(map.querySelector(".row")).display !== "grid";
}

function areAdjacent(upper, lower) {
  return upper.closest(".row").nextElementSibling === lower.closest(".row");
}

/** Each tenfold of packets makes it a little thicker. */
function wire({ dataset }, d) {
  const width = 1.25 + 0.55 * Math.log10(1 + Number(dataset.load ?? 0));
  return svg("path", { class: dataset.wire, d, "stroke-width": width.toFixed(1) });
}

/** @param {Box} bridge @param {Box} node */
function branch(bridge, node) {
  const curve = (from, to) => `M${from} ${bridge.y}C${(from + to) / 2} ${bridge.y} ${(from + to) / 2} ${node.y} ${to} ${node.y}`;
  if (node.right < bridge.left) return curve(bridge.left, node.right);
  if (node.left > bridge.right) return curve(bridge.right, node.left);
  const x = bridge.left + TRUNK;
  return `M${x} ${bridge.bottom}V${node.y - 8}Q${x} ${node.y} ${x + 8} ${node.y}H${node.left}`;
}

/** @param {Box} upper @param {Box} lower */
function vertical(upper, lower) {
  const middle = (upper.bottom + lower.top) / 2;
  return `M${upper.x} ${upper.bottom}C${upper.x} ${middle} ${lower.x} ${middle} ${lower.x} ${lower.top}`;
}

/** A patch link. One that skips a row goes round that row's bridge. */
function link(upper, lower, isDirect) {
  if (isDirect) return vertical(upper, lower);
  const x = Math.max(upper.right, lower.right) + 90;
  return `M${upper.right} ${upper.y}C${x} ${upper.y} ${x} ${lower.y} ${lower.right} ${lower.y}`;
}
