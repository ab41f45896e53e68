// Asks for the token, when the address had none or the console has a new one.

import { setToken } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { card, form, input, prose } from "../lib/widgets.js";

export const period = Infinity;

export async function load() {
  return {};
}

export function draw() {
  const submit = ({ token }) => {
    setToken(token.trim().replace(/.*token=/, ""));
    location.reload();
  };
  return h("div", { class: "column" }, card("This console needs its token",
    h("p", {}, prose("Open the address that `appctl web` printed, or paste it here. Each run has a new token.")),
    form(submit,
      input("Token or address", "token", "", { type: "password", required: true, pattern: "[ -~]+" }),
      h("button", { class: "primary" }, "Open"))));
}
