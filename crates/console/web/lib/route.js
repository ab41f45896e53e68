// The address's fragment names the view and holds its settings, as in #/rules?bridge=br0. So every
// state of the page has a link, and the browser's Back works.

/** @typedef {Record<string, string | undefined>} Params */

/** Empty values are left out. @param {object} params @returns {string} */
export function queryString(params) {
  const given = Object.entries(params).filter(([, value]) => (value ?? "") !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

/** @param {string} view @param {object} params @returns {string} */
export function href(view, params = {}) {
  return `#/${view}${queryString(params)}`;
}

/** @returns {{view: string, params: Params}} */
export function currentRoute() {
  const [, view = "overview", query] = location.hash.match(/^#\/(\w+)\??(.*)$/) ?? [];
  return { view, params: Object.fromEntries(new URLSearchParams(query)) };
}

/** @param {string} view @param {object} params @param {{replace?: boolean}} options */
export function go(view, params, { replace = false } = {}) {
  if (replace) location.replace(href(view, params));
  else location.assign(href(view, params));
}
