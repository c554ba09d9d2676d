// Answers that follow the store. Each is kept with its question, so it is known when it is stale.

import { computed, effect, signal, untracked } from "../vendor/libraries.js";
import { post } from "./api.js";
import { equal, sleep } from "./plain.js";
import { view, work } from "./state.js";

const RETRY = 2000;
// Giving up on a request may cost the server a worker, so a short one is waited for.
const PATIENCE = 8000;

const lineage = computed(() => work.value.lineage ?? work.value.id);

/**
 * Ask whenever `question()` changes, one request at a time.
 *
 * @param {string | ((body: Fields, options: RequestInit) => Promise<any>)} route
 * @param {() => Fields | null | undefined} question Gives nothing while it cannot be put.
 * @param {{views?: string[], pause?: number}} options The views that show the answer, and the
 *   milliseconds for which a question must stand before it replaces another.
 * @returns {{readonly value: Answered}}
 */
export function asking(route, question, { views, pause = 0 } = {}) {
  const ask = typeof route === "string" ? (body, options) => post(route, body, options) : route;
  const wanted = computed(question);
  const last = signal(/** @type {Fields} */ ({}));
  const failed = signal(/** @type {Fields} */ ({}));
  const answers = (kept) => Boolean(wanted.value) && equal(kept.asked, wanted.value);
  const due = computed(() => {
    const settled = answers(last.value) || (answers(failed.value) && !failed.value.error.passing);
    return wanted.value && !settled && (!views || views.includes(view.value)) ? wanted.value : null;
  });
  let running = false;

  async function askOnce(asked) {
    const [of, control] = [lineage.value, new AbortController()];
    const watch = setInterval(() => equal(asked, wanted.value) || control.abort(), PATIENCE);
    try {
      const answer = await ask(asked, { signal: control.signal });
      [last.value, failed.value] = [{ asked, answer, of }, {}];
    } catch (error) {
      if (!control.signal.aborted) failed.value = { asked, error };
      if (!control.signal.aborted && error.passing) await sleep(RETRY);
    } finally {
      clearInterval(watch);
    }
  }

  async function catchUp() {
    running = true;
    await Promise.resolve(); // Out of the effect that called, so that it does not follow what we read.
    for (let asked; (asked = due.value);) {
      if (pause && last.value.of === lineage.value) await sleep(pause);
      if (equal(asked, due.value)) await askOnce(asked);
    }
    running = false;
  }

  effect(() => void (due.value && !running && untracked(catchUp)));

  return computed(() => {
    const current = answers(last.value);
    const own = current || last.value.of === lineage.value;
    const error = !current && answers(failed.value) ? failed.value.error : undefined;
    const { answer, asked } = own ? last.value : /** @type {Fields} */ ({});
    return { answer, asked, error, stale: !current, busy: Boolean(due.value) && !error };
  });
}
