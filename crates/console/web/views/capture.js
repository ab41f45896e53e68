// A live capture, which can be saved as pcapng.

import { get, stream } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { clock, counted, grouped } from "../lib/format.js";
import { redraw } from "../lib/screen.js";
import { badge, empty, failure, form, input, select, suggestions } from "../lib/widgets.js";
import { bytesOf, drawPacket, summary } from "./packet.js";

/** A capture ends after this many packets, each cut to this many bytes. The list shows a few at a time. */
const [MAX_PACKETS, SNAPLEN, MAX_LISTED] = [5000, 2048, 200];
const DRAW_PAUSE = 200;
const KINDS = [["", "All"], ["true", "Only dropped"]];

export const period = 10_000;

/**
 * @typedef {object} Session
 * @property {object[]} packets
 * @property {Uint8Array[]} file The parts of the pcapng file.
 * @property {number} lost
 * @property {number} skipped How many of the latest packets the list leaves out.
 * @property {AbortController | null} running
 * @property {string} [error]
 * @property {object} [chosen]
 */

/** @type {Session | null} */
let session = null;

export function leave() {
  session?.running?.abort();
}

export async function load() {
  const ports = await get("ports");
  return { targets: ["any", ...ports.filter((it) => it.number !== null && !it.peer).map((it) => it.name)] };
}

async function start(settings) {
  const own = { packets: [], file: [], lost: 0, skipped: 0, running: new AbortController() };
  const timer = setInterval(redraw, DRAW_PAUSE);
  session = own;
  try {
    for await (const part of await stream("capture", { ...settings, count: MAX_PACKETS, snaplen: SNAPLEN }, own.running.signal)) {
      part.packets.forEach((packet) => own.packets.push({ ...packet, number: own.packets.length + 1 }));
      own.file.push(bytesOf(part.pcapng));
      own.lost = part.lost;
    }
    if (own.packets.length < MAX_PACKETS) own.error = "The daemon has ended the capture.";
  } catch (error) {
    if (!own.running.signal.aborted) own.error = error.message;
  }
  own.running = null;
  clearInterval(timer);
  redraw();
}

function save() {
  const url = URL.createObjectURL(new Blob(session.file, { type: "application/x-pcapng" }));
  h("a", { href: url, download: "turnout.pcapng" }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

export function draw({ targets }, params) {
  const submit = (settings) => {
    if (session?.running) leave();
    else start({ ...settings, port: settings.target === params.target ? params.port : null });
  };
  return [
    h("div", { class: "toolbar" }, h("h1", {}, "Capture"), h("p", { class: "muted", role: "status" }, progress())),
    h("section", { class: "card" },
      form(submit,
        input("Port or bridge", "target", params.target ?? "any", { list: "targets", required: true, size: "half" }),
        input("Filter", "filter", params.filter, { placeholder: "host 10.0.0.1 and port 53  or  tcp,tp_dst=22", size: "long" }),
        select("Packets", "drops", params.drops ?? "", KINDS),
        h("button", { class: "primary" }, session?.running ? "Stop" : "Start"),
        h("button", { type: "button", onclick: save, disabled: !session?.packets.length }, "Save pcapng"),
        suggestions("targets", targets.map((name) => [name]))),
      session?.error && failure(session.error)),
    session?.packets.length
      ? h("div", { class: "capture" }, h("div", {}, list(), pages()), drawPacket(chosen()))
      : empty(session?.running ? "No packet has come yet." : `Start a capture to see packets as they pass. It ends after ${grouped(MAX_PACKETS)}.`),
  ];
}

function progress() {
  if (!session) return "";
  const lost = session.lost > 0 ? `, and ${grouped(session.lost)} missed: a filter would help` : "";
  return `${session.running ? "Capturing" : "Stopped"}: ${counted(session.packets.length, "packet")}${lost}.`;
}

function chosen() {
  return session.chosen ?? session.packets.at(-1);
}

function pages() {
  const { packets, skipped } = session;
  const turn = (label, to) => h("button", {
    disabled: to < 0 || to >= packets.length, onclick: () => { session.skipped = to; redraw(); },
  }, label);
  return packets.length > MAX_LISTED &&
    h("p", { class: "pager" }, turn("Later", skipped - MAX_LISTED), turn("Earlier", skipped + MAX_LISTED));
}

/** The latest first. */
function list() {
  const item = (packet) => {
    const onclick = () => { session.chosen = packet; redraw(); };
    return h("li", {}, h("button", { onclick, "aria-current": packet === chosen() && "true" },
      h("span", { class: "muted" }, clock(packet.time, 3)),
      h("span", {}, h("b", {}, packet.port), packet.outbound ? " out" : " in"),
      h("code", {}, packet.comment && [badge("dropped", "failure"), " "], summary(packet))));
  };
  const listed = session.packets.toReversed().slice(session.skipped, session.skipped + MAX_LISTED);
  return h("ol", { class: "card packets", "aria-label": "Packets" }, listed.map(item));
}
