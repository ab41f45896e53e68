// One captured packet: its layers, their fields, and its bytes.

import { h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { facts } from "../lib/widgets.js";

const ROW = 8;

/** @param {string} base64 @returns {Uint8Array} */
export function bytesOf(base64) {
  return Uint8Array.from(atob(base64), (char) => char.charCodeAt(0));
}

/** Ethernet is left out where there is more to say. @param {{layers: {summary: string}[]}} packet */
export function summary({ layers }) {
  return layers.slice(layers.length > 1 ? 1 : 0).map((layer) => layer.summary).join(" | ");
}

export function drawPacket({ number, length, comment, layers, frame }) {
  const layer = ({ title, fields }, index) =>
    h("details", { open: index > 0 && index < 3 }, h("summary", {}, title), facts(fields));
  return h("aside", { class: "card packet", "aria-label": "The chosen packet" },
    h("h2", {}, `Packet ${number}, ${counted(length, "byte")}`),
    h("div", {}, comment && h("p", { class: "error" }, comment)),
    h("div", {}, layers.map(layer)),
    h("details", {}, h("summary", {}, "Bytes"), h("div", { class: "dump" }, dump(bytesOf(frame)))));
}

/** @param {Uint8Array} bytes */
function dump(bytes) {
  const hex = (number, digits) => number.toString(16).padStart(digits, "0");
  return Array.from({ length: Math.ceil(bytes.length / ROW) }, (_, index) => {
    const row = [...bytes.subarray(ROW * index, ROW * (index + 1))];
    const text = row.map((byte) => (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : ".")).join("");
    return h("div", {}, `${hex(ROW * index, 4)}  ${row.map((byte) => hex(byte, 2)).join(" ").padEnd(3 * ROW)} ${text}`);
  });
}
