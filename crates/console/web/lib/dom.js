// Builds elements, and brings the document up to date with them. A string always becomes a text node:
// nothing here, or anywhere in the page, parses markup.

/** @typedef {Node | string | number | null | undefined | false | Child[]} Child */

/** Characters that would hide, or reorder the text around them. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}]/gu;
const HANDLERS = ["onclick", "onsubmit", "onchange", "onpointermove", "onpointerleave"];

/** What each form control was last told to hold, whatever the user has made of it since. */
const boundValues = new WeakMap();

/** @param {Child} child @returns {Node[]} */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child === null || child === undefined || child === false || child === "") return [];
  if (child instanceof Node) return [child];
  return [new Text(String(child).replace(UNPRINTABLE, (it) => `\\u{${it.codePointAt(0).toString(16)}}`))];
}

/** @param {Element} element @param {object} attributes @param {Child[]} children */
function fill(element, { value, ...attributes }, children) {
  for (const [name, given] of Object.entries(attributes)) {
    if (HANDLERS.includes(name)) element[name] = given;
    else if (given !== false && given !== null && given !== undefined) {
      element.setAttribute(name, given === true ? "" : given);
    }
  }
  element.append(...nodes(children));
  if (value !== undefined) bind(element, value);
  return element;
}

function bind(element, value) {
  element.value = value;
  boundValues.set(element, value);
}

/**
 * An HTML element. An attribute that is false, null or undefined is left out.
 * @param {string} tag @param {object} attributes @param {...Child} children
 * @returns {HTMLElement}
 */
export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** As {@link h}, for SVG. @returns {SVGElement} */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Gives `parent` these children, changing only what differs. So focus, scrolling, a selection and
 * what is being typed all survive a refresh. Elements with different `data-key`s are never reused for
 * each other, and the children of one with `data-keep` are left alone.
 * @param {Element} parent @param {Child} children
 */
export function patch(parent, children) {
  const wanted = nodes(children);
  const present = [...parent.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, index) => {
    const old = present[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName || old.dataset?.key !== node.dataset?.key) old.replaceWith(node);
    else if (old instanceof Element) update(old, node);
    else if (old.data !== node.data) old.data = node.data;
  });
}

/** @param {Element} old @param {Element} model */
function update(old, model) {
  for (const name of old.getAttributeNames()) {
    // Whether a <details> is open is the user's choice.
    if (name !== "open" && !model.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (name !== "open" && old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of HANDLERS) old[name] = model[name];
  if (!old.hasAttribute("data-keep")) patch(old, [...model.childNodes]);
  if (boundValues.get(old) !== boundValues.get(model)) bind(old, boundValues.get(model) ?? "");
}
