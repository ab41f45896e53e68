// Shows the answer of /api/trace: first where the packet ends, then each step on its way.

import { h } from "../lib/dom.js";
import { counted, grouped } from "../lib/format.js";
import { href } from "../lib/route.js";
import { badge, breakable } from "../lib/widgets.js";

const MAX_ENDINGS = 8;
/** What a trace says of every `ct`, which the heading of the next pass says better. */
const BOILERPLATE = /^(A clone of the packet is forked|Sets the packet to an untracked state|Resuming from table|thaw$)/;

/** @param {{passes: object[], endings: object[], offload: string | null}} trace */
export function drawTrace({ passes, endings, offload }, { port, flow, target, remark }) {
  const culprit = passes.flatMap((pass) => pass.steps).findLast((step) => step.drops);
  const outputs = endings.filter((it) => it.kind === "output").slice(0, MAX_ENDINGS);
  return [
    outcome(endings, culprit, target),
    remark && h("p", { class: "remark" }, remark),
    h("ol", { class: "way" },
      h("li", { class: "place" }, h("p", {}, "In on ", h("b", {}, port)), h("code", { class: "muted" }, breakable(flow))),
      passes.map((pass, index) => drawPass(pass, passes[index - 1]?.steps.at(-1)?.bridge, culprit)),
      outputs.map((it) => h("li", { class: "place" }, h("p", {}, `Out by ${it.name}`)))),
    h("details", {},
      h("summary", {}, "Datapath actions"),
      passes.map((pass) => h("p", {}, h("code", {}, pass.datapath_actions))),
      h("p", {}, offload)),
  ];
}

/** Whether the packet leaves the switch, but not by the port that its destination is behind. */
function misses(endings, target) {
  const mayArrive = ({ kind, name }) => kind === "unknown" ||
    (kind === "tunnel" ? Boolean(target.remote) : kind === "output" && [target.name, target.bond].includes(name));
  return Boolean(target) && endings.some((it) => ["output", "tunnel"].includes(it.kind)) && !endings.some(mayArrive);
}

function outcome(endings, culprit, target) {
  const has = (...kinds) => endings.some((it) => kinds.includes(it.kind));
  const isAstray = misses(endings, target);
  const tone = isAstray ? "failure" : has("output", "tunnel") ? "good" : has("drop") ? "failure" : "warning";
  const texts = [...new Set(endings.map((it) => it.text))];
  const more = texts.length > MAX_ENDINGS ? [`goes to ${counted(texts.length - MAX_ENDINGS, "more place")}`] : [];
  const told = new Intl.ListFormat("en").format([...texts.slice(0, MAX_ENDINGS), ...more]) || "goes nowhere";
  return h("div", { class: `outcome ${tone}`, role: "status" },
    h("h2", {}, isAstray ? `The packet does not reach ${target.name} directly.` : `The packet ${told}.`),
    isAstray && h("p", {}, `It ${told}. `, target.vlans.tag > 0 && `${target.name} is in VLAN ${target.vlans.tag}. `,
      "It can only arrive if a router there sends it back."),
    culprit && h("p", {}, "That is decided in ", tableLink(culprit, `table ${culprit.table} of ${culprit.bridge}`),
      blame(culprit.rule), "."));
}

function blame(rule) {
  if (!rule) return ", where no rule matches";
  return rule.match ? [", by ", h("code", {}, breakable(rule.match))] : ", where only the rule for any packet matches";
}

function tableLink({ bridge, table }, label) {
  return h("a", { href: href("rules", { bridge, table, sort: "table" }) }, label);
}

/** A bridge, a lookup or a heading starts an item, and the actions and remarks after it belong to that. */
function drawPass({ cause, steps, omitted }, lastBridge, culprit) {
  const items = [];
  for (const step of steps.filter((it) => !BOILERPLATE.test(it.text))) {
    const last = items.at(-1);
    if (!last || ["bridge", "lookup", "heading"].includes(step.kind)) items.push({ head: step, lines: [] });
    // An action that follows a resubmit or a patch port is the earlier rule's, and gets an item of its own.
    else if (step.kind === "action" && step.depth <= last.head.depth) items.push({ head: { ...step, kind: "return" }, lines: [step] });
    else last.lines.push(step);
  }
  if (cause && items[0]?.head.bridge === lastBridge && items[0].lines.length === 0) items.shift();
  return [
    cause && h("li", { class: "pass" }, h("p", {}, passTitle(cause))),
    items.map((item) => drawItem(item, item.head === culprit)),
    omitted > 0 && h("li", {}, h("p", { class: "muted" }, `${grouped(omitted)} more steps are not shown.`)),
  ];
}

function passTitle(cause) {
  const state = cause.match(/ct_state=(\S+)/)?.[1];
  return state ? ["Through the connection tracker, as ", h("code", {}, state)] : cause;
}

function drawItem({ head, lines }, isCulprit) {
  const body = lines.map((line) => h("div", { class: `line ${line.kind}` }, breakable(line.text)));
  if (head.kind === "bridge") return h("li", { class: "place" }, h("p", {}, `Bridge ${head.bridge}`), body);
  if (head.kind === "return") return h("li", {}, h("p", { class: "muted" }, `Back in an earlier rule of ${head.bridge}`), body);
  if (head.kind !== "lookup") return h("li", {}, h("p", {}, head.text), body);
  const { rule } = head;
  return h("li", { class: isCulprit && "culprit" },
    h("p", {}, tableLink(head, `Table ${head.table}`), " ",
      rule ? [
        h("code", {}, breakable(rule.match || "any packet")), " ",
        h("span", { class: "muted" }, `priority ${rule.priority}`, rule.cookie !== "0x0" && `, cookie ${rule.cookie}`),
      ] : badge("no rule matches", "warning")),
    body);
}
