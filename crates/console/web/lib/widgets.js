// The parts that several views are made of.

import { h } from "./dom.js";
import { counted, grouped } from "./format.js";
import { go, href } from "./route.js";

/** @typedef {import("./dom.js").Child} Child */

/** How many rows a long list shows at a time. */
export const PAGE = 50;

/** @param {string} title @param {...Child} children */
export function card(title, ...children) {
  return h("section", { class: "card" }, h("h2", {}, title), children);
}

/** @param {string} text @param {"" | "good" | "note" | "warning" | "failure"} tone */
export function badge(text, tone = "") {
  return h("span", { class: `badge ${tone}` }, text);
}

/** What is between backticks is a command. @param {string} text @returns {Child} */
export function prose(text) {
  return text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));
}

/** Stands in for a list that has nothing in it. @param {string} text */
export function empty(text) {
  return h("p", { class: "empty" }, prose(text));
}

export function noBridge() {
  return empty("There is no bridge yet. `vsctl add-br br0` makes one.");
}

/** A rule's text, which may be broken after any comma. @param {string} text */
export function breakable(text) {
  return text.split(/(?<=,)/).flatMap((part) => [part, h("wbr")]);
}

/** @param {string} message */
export function failure(message) {
  return h("div", { class: "error", role: "alert" }, message.split("\n").map((line) => h("div", {}, line)));
}

/** @param {string} name */
export function portLink(name) {
  return h("a", { href: href("topology", { port: name }) }, name);
}

/** A link that looks like a button. @param {string} label @param {string} view @param {object} params */
export function action(label, view, params) {
  return h("a", { class: "button", href: href(view, params) }, label);
}

/** Those without a value are left out. @param {[string, Child][]} pairs */
export function facts(pairs) {
  const known = pairs.filter(([, value]) => value || value === 0);
  return h("dl", { class: "facts" }, known.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));
}

/**
 * @template T
 * @param {T[]} rows
 * @param {([string, (row: T) => Child, string?] | false)[]} columns Each has a heading, its cell and a class.
 * @param {(row: T) => object} attributes Those of a row.
 */
export function table(rows, columns, attributes = () => ({})) {
  const used = columns.filter(Boolean);
  const heading = ([title, , kind]) => h("th", { class: kind, scope: "col" }, title);
  const cells = (row) => used.map(([title, cell, kind]) => h("td", { class: kind, "data-label": title }, cell(row)));
  return h("div", { class: "scroller" }, h("table", {},
    h("thead", {}, h("tr", {}, used.map(heading))),
    h("tbody", {}, rows.map((row) => h("tr", attributes(row), cells(row))))));
}

/** @param {string} view @param {object} params @param {number} total @param {string} noun */
export function pager(view, params, total, noun) {
  const offset = Number(params.offset ?? 0);
  if (offset === 0 && total <= PAGE) return total > 0 && h("p", { class: "pager" }, counted(total, noun));
  const step = (label, to, isPossible) => h("a", {
    class: "button", href: isPossible && href(view, { ...params, offset: Math.max(to, 0) }),
  }, label);
  const range = [offset + 1, offset + PAGE].map((it) => grouped(Math.min(it, total))).join("–");
  return h("p", { class: "pager" }, `${range} of ${counted(total, noun)}`,
    step("Previous", offset - PAGE, offset > 0), step("Next", offset + PAGE, offset + PAGE < total));
}

/** @param {(values: Record<string, string>, form: HTMLFormElement) => void} submit @param {...Child} children */
export function form(submit, ...children) {
  const onsubmit = (event) => {
    event.preventDefault();
    submit(Object.fromEntries(new FormData(event.target)), event.target);
  };
  return h("form", { class: "fields", onsubmit }, children);
}

/** A form whose fields become the view's settings, beside those that are `kept`. */
export function settingsForm(view, kept, ...children) {
  return form((values) => go(view, { ...kept, ...values }), children);
}

/** @param {string} label @param {string} name @param {string | undefined} value @param {object} attributes */
export function input(label, name, value, { size = "", ...attributes } = {}) {
  const box = h("input", { name, value: value ?? "", autocomplete: "off", spellcheck: "false", ...attributes });
  return h("label", { class: size }, h("span", {}, label), box);
}

/**
 * @param {string} label @param {string} name @param {string} value
 * @param {[string, string][]} choices Each has a value and a label.
 * @param {{submits?: boolean}} options
 */
export function select(label, name, value, choices, { submits = false } = {}) {
  const onchange = submits ? (event) => event.target.form.requestSubmit() : null;
  const options = choices.map(([value, text]) => h("option", { value }, text));
  return h("label", { class: "snug" }, h("span", {}, label), h("select", { name, value, onchange }, options));
}

/** Suggestions for the inputs whose `list` is `id`. @param {string} id @param {[string, string?][]} choices */
export function suggestions(id, choices) {
  return h("datalist", { id }, choices.map(([value, label]) => h("option", { value }, label)));
}
