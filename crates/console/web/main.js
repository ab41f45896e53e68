// Starts the page, and ties the header to the views.

import { setToken } from "./lib/api.js";
import { h, patch } from "./lib/dom.js";
import { follow, live } from "./lib/live.js";
import { currentRoute, go, href } from "./lib/route.js";
import { refresh, show } from "./lib/screen.js";
import * as capture from "./views/capture.js";
import * as connections from "./views/connections.js";
import * as followView from "./views/follow.js";
import * as groups from "./views/groups.js";
import * as meters from "./views/meters.js";
import * as overview from "./views/overview.js";
import * as rules from "./views/rules.js";
import * as search from "./views/search.js";
import * as token from "./views/token.js";
import * as topology from "./views/topology.js";

/** @type {Map<string, import("./lib/screen.js").View>} */
const VIEWS = new Map(Object.entries({
  overview, topology, rules, groups, meters, connections, follow: followView, capture, search,
}));
/** Each has its label, and the views that are under it. */
const TABS = [
  ["Overview", "overview"],
  ["Topology", "topology"],
  ["Rules", "rules", "groups", "meters", "connections"],
  ["Follow", "follow"],
  ["Capture", "capture"],
];
/** The milliseconds after the last key at which a search starts. */
const TYPING_PAUSE = 250;

const searchBox = document.querySelector("#search input");

function navigate() {
  const offered = location.hash.match(/^#token=([\w-]+)$/);
  if (offered) {
    // The token leaves the address bar, so that a link to a view can be passed on.
    setToken(offered[1]);
    history.replaceState(null, "", href("overview"));
    follow(onNews);
  }
  const { view, params } = currentRoute();
  const tabs = TABS.map(([label, ...views]) =>
    h("a", { href: href(views[0]), "aria-current": views.includes(view) && "page" }, label));
  patch(document.querySelector("#views"), tabs);
  if (document.activeElement !== searchBox) searchBox.value = view === "search" ? params.q ?? "" : "";
  show(live.needsToken ? token : VIEWS.get(view) ?? overview, params);
}

let neededToken = false;

/** The daemon, or the way to it, has changed its state. */
function onNews() {
  const { status, trouble, restart } = live;
  const dismiss = () => { live.restart = null; onNews(); };
  const notice = restart && h("p", { class: "notice" }, restart, " ", h("button", { onclick: dismiss }, "Dismiss"));
  patch(document.querySelector("#banner"), trouble ? h("p", { class: "trouble" }, trouble) : notice);
  document.body.classList.toggle("stale", Boolean(trouble));
  if (status) {
    document.title = `${status.host} – Turnout`;
    const mode = status.allows_changes ? "rules may be changed" : "read-only";
    patch(document.querySelector("#mode"), `${status.host} · Turnout ${status.daemon.version} · ${mode}`);
  }
  if (neededToken === live.needsToken) return refresh();
  neededToken = live.needsToken;
  navigate();
}

function bindSearch() {
  let timer;
  const start = () => go("search", { q: searchBox.value }, { replace: currentRoute().view === "search" });
  searchBox.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(start, TYPING_PAUSE);
  });
  searchBox.form.addEventListener("submit", (event) => {
    event.preventDefault();
    clearTimeout(timer);
    const first = document.querySelector(".hits a");
    if (first && currentRoute().params.q === searchBox.value) first.click();
    else start();
  });
}

function bindKeys() {
  document.addEventListener("keydown", (event) => {
    const isTyping = event.target.matches("input, textarea, select");
    if (event.key === "/" && !isTyping && !event.ctrlKey && !event.metaKey) {
      event.preventDefault();
      searchBox.select();
      searchBox.focus();
    } else if (event.key === "ArrowDown" && event.target === searchBox) {
      event.preventDefault();
      document.querySelector(".hits a")?.focus();
    } else if (event.key === "Escape") {
      document.querySelector(".close")?.click();
    }
  });
}

/** Without a choice, the theme is the system's. */
function bindTheme() {
  const root = document.documentElement;
  root.dataset.theme = localStorage.getItem("theme") ?? "";
  document.querySelector("#theme").addEventListener("click", () => {
    const isDark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
    root.dataset.theme = isDark ? "light" : "dark";
    localStorage.setItem("theme", root.dataset.theme);
  });
}

bindSearch();
bindKeys();
bindTheme();
addEventListener("hashchange", navigate);
// A browser opens only six connections to one server, so a hidden tab gives its stream up.
document.addEventListener("visibilitychange", () => follow(onNews));
navigate();
follow(onNews);
