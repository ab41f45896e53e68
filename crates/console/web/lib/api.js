// Asks the console's API, which /openapi.json describes.

import { queryString } from "./route.js";

/** An answer other than a success. */
export class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Storage belongs to one origin. A cookie would go to every port of this host. @param {string} token */
export function setToken(token) {
  localStorage.setItem("token", token);
}

/** @param {string} path @param {object} params @param {RequestInit} options @returns {Promise<Response>} */
async function send(path, params, options = {}) {
  const headers = { Authorization: `Bearer ${localStorage.getItem("token")}`, "Content-Type": "application/json" };
  const response = await fetch(`api/${path}${queryString(params)}`, { ...options, headers });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({ error: response.statusText }));
  throw new Refusal(response.status, body.error);
}

/** @param {string} path @param {object} params @returns {Promise<any>} */
export async function get(path, params = {}) {
  return (await send(path, params)).json();
}

/** As {@link get}, for a question that the user may have got wrong. That gives `{error}`. */
export async function attempt(path, params = {}) {
  try {
    return await get(path, params);
  } catch (error) {
    if (error.status === 400) return { error: error.message };
    throw error;
  }
}

/** @param {string} path @param {object} body */
export function post(path, body) {
  return send(path, {}, { method: "POST", body: JSON.stringify(body) });
}

/** @param {string} path @param {object} params */
export function remove(path, params) {
  return send(path, params, { method: "DELETE" });
}

/**
 * Opens a stream of server-sent events. EventSource will not do, since it cannot send the token.
 * @param {string} path @param {object} params @param {AbortSignal} signal
 * @returns {Promise<AsyncGenerator<any>>}
 */
export async function stream(path, params, signal) {
  const response = await send(path, params, { signal });
  return events(response.body.pipeThrough(new TextDecoderStream()).getReader());
}

/** @param {ReadableStreamDefaultReader<string>} reader */
async function* events(reader) {
  let rest = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    for (const line of lines) {
      if (line.startsWith("data:")) yield JSON.parse(line.slice("data:".length));
    }
  }
}
