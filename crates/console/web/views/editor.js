// Adds and deletes rules, if the console allows changes.

import { post, remove } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { refresh } from "../lib/screen.js";
import { failure, form, input } from "../lib/widgets.js";

/** @type {{error?: string, done?: string}} How the last change ended. */
let outcome = {};

export function forgetEdits() {
  outcome = {};
}

/** @param {Promise<unknown>} request @param {string} done @returns {Promise<boolean>} */
async function change(request, done) {
  outcome = await request.then(() => ({ done }), (error) => ({ error: error.message }));
  refresh();
  return !outcome.error;
}

/** @param {string} bridge */
export function editor(bridge) {
  const add = async ({ rule }, element) => {
    if (await change(post("flows", { bridge, rule }), `Added ${rule}`)) element.reset();
  };
  return [
    form(add,
      input("New rule", "rule", "", { required: true, placeholder: "table=0,priority=100,tcp,tp_dst=23,actions=drop" }),
      h("button", { class: "primary" }, "Add")),
    outcome.error ? failure(outcome.error) : h("p", { class: "done", role: "status" }, outcome.done),
  ];
}

/** @param {string} bridge @param {{selector: string, actions: string}} rule */
export function deleteButton(bridge, { selector, actions }) {
  if (!selector) return h("button", { disabled: true, title: "No text selects just this rule. Delete it by its cookie, with ofctl." }, "Delete");
  const onclick = () => {
    if (!confirm(`Delete this rule from ${bridge}?\n\n${selector} actions=${actions}`)) return;
    change(remove("flows", { bridge, selector }), `Deleted ${selector} actions=${actions}`);
  };
  return h("button", { class: "danger", onclick }, "Delete");
}
