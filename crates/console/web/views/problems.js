// A list of problems, each with its remedy.

import { h } from "../lib/dom.js";
import { grouped, sentence } from "../lib/format.js";
import { action, badge, prose } from "../lib/widgets.js";

/** So many are always in sight. The rest are folded away, and beyond the second number only counted. */
const [SHOWN, LISTED] = [6, 200];

/** @param {object[]} problems As /api/problems gives them. @param {{links?: boolean}} options */
export function problemList(problems, { links = true } = {}) {
  const list = (some) => h("ul", {}, some.map((problem) => item(problem, links)));
  return problems.length > 0 && h("div", { class: "card problems" },
    list(problems.slice(0, SHOWN)),
    problems.length > SHOWN && h("details", {},
      h("summary", {}, `${grouped(problems.length - SHOWN)} more`),
      list(problems.slice(SHOWN, LISTED)),
      problems.length > LISTED && h("p", { class: "empty" }, prose("`vswitchd doctor` lists them all."))));
}

function item({ severity, text, remedy, bridge, port }, links) {
  return h("li", {},
    badge(severity, severity),
    h("div", {}, h("p", { class: "what" }, text), h("p", { class: "muted" }, prose(sentence(remedy)))),
    links && bridge && action(`Open ${port ?? bridge}`, "topology", port ? { port } : { bridge }));
}
