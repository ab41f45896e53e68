// Follows the stream of events, and knows whether the console and the daemon can be reached.

import { get, stream } from "./api.js";
import { sentence } from "./format.js";

const MAX_SAMPLES = 600;
const MAX_CHANGES = 200;
const RETRY = 1000;

export const live = {
  /** The answer of /api/status. */
  status: null,
  /** The oldest first. */
  samples: [],
  changes: [],
  /** @type {string | null} Why what the page shows is out of date. */
  trouble: null,
  /** @type {string | null} What is known of a restart that has happened while the page was open. */
  restart: null,
  needsToken: false,
};

/** @type {AbortController | null} */
let following = null;

/**
 * Starts anew, or stops if the page is hidden.
 * @param {() => void} onNews Called when anything but the samples and changes is different.
 */
export async function follow(onNews) {
  following?.abort();
  following = new AbortController();
  const { signal } = following;
  while (!signal.aborted && !document.hidden) {
    try {
      await listen(signal, onNews);
    } catch (error) {
      if (signal.aborted) return;
      live.needsToken = error.status === 401;
      const why = error.status ? sentence(error.message) : "The console does not answer. Is appctl web still running?";
      live.trouble = live.needsToken ? null : why;
      onNews();
      if (live.needsToken) return;
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY));
  }
}

/** @param {AbortSignal} signal @param {() => void} onNews */
async function listen(signal, onNews) {
  // The stream is opened first, so that nothing falls between it and the history.
  const events = await stream("events", {}, signal);
  Object.assign(live, await get("history"), { needsToken: false });
  await readStatus();
  onNews();
  for await (const { sample, change } of events) {
    if (sample) live.samples = appended(live.samples, sample, MAX_SAMPLES);
    if (change) live.changes = appended(live.changes, change, MAX_CHANGES);
    if (change?.kind.startsWith("daemon_")) {
      await readStatus();
      onNews();
    }
  }
}

/** @template {{time: number}} T @param {T[]} list @param {T} item @param {number} most @returns {T[]} */
function appended(list, item, most) {
  return item.time <= list.at(-1)?.time ? list : [...list.slice(1 - most), item];
}

async function readStatus() {
  const status = await get("status");
  const { started, last_run } = status.daemon;
  if (live.status && live.status.daemon.started !== started) {
    live.restart = `The daemon has restarted.${last_run ? ` The last run ${last_run.text}.` : ""}`;
  }
  live.status = status;
  live.trouble = status.outage &&
    `The daemon does not answer: ${status.outage}. This page will carry on when it is back.`;
}
