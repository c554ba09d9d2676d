// Jobs on the server: sending, following, cancelling and opening them.

import { batch, effect, signal, untracked } from "../vendor/libraries.js";
import { get, jobRoute, post, request } from "./api.js";
import { TASK_VIEWS, jobOf, turnTo, usual, workFrom } from "./forms.js";
import { described, resolved } from "./model.js";
import { opening } from "./opening.js";
import { at, changed, equal, sleep } from "./plain.js";
import { addWork, notify, openedJob, put, select, view, work, works } from "./state.js";

const POLL = 400;
const LIST_POLL = 1000;

export const followed = signal(/** @type {Record<string, Followed>} */ ({}));
/** By work and task: whether a job is on its way, or why it was refused. */
const sending = signal(/** @type {Fields} */ ({}));
export const listing = signal(/** @type {{jobs?: JobState[], error?: Problem}} */ ({}));

/** @param {Followed} news */
function note(id, news) {
  const known = at(followed.value, id);
  // A slow answer from before a job's end must not undo that end.
  const state = known?.state?.finished ? known.state : (news.state ?? known?.state);
  followed.value = { ...followed.value, [id]: { ...known, ...news, state } };
}

/** See a job to its end, through a restart of the server too. */
async function follow(id, known = {}) {
  if (at(followed.value, id)) return;
  note(id, known);
  for (;;) {
    try {
      const state = await get(jobRoute(id));
      const job = followed.value[id].job ?? (await get(jobRoute(id, "/description")));
      const record = state.status === "done" ? await get(jobRoute(id, "/result")) : undefined;
      note(id, { state, job, record, error: undefined });
      if (state.finished) return;
    } catch (error) {
      note(id, { error });
      if (!error.passing) return;
    }
    await sleep(POLL);
  }
}

effect(() => {
  const ids = [...Object.values(work.value.jobs ?? {}), openedJob.value].filter(Boolean);
  untracked(() => ids.forEach((id) => follow(id)));
});

function describes(job) {
  const now = jobOf(job.task);
  return now !== null && equal(usual(job), usual(now));
}

/** The job that a task's view shows, and whether the form still describes it. */
export function shownJob(task) {
  const id = at(work.value, "jobs", task);
  /** @type {Followed} */
  const known = at(followed.value, id ?? "") ?? {};
  const { busy = false, refusal, job } = at(sending.value, work.value.id, task) ?? {};
  const gone = Boolean(known.error && !known.error.passing);
  return {
    ...known,
    sending: busy,
    refusal: equal(job, jobOf(task)) ? refusal : undefined,
    running: Boolean(known.state && !known.state.finished) && !gone,
    stale: Boolean(known.job) && !describes(known.job),
  };
}

export async function submit(task) {
  const [{ id: owner }, job] = [work.value, jobOf(task)];
  const mark = (how) => (sending.value = changed(sending.value, [owner, task], how) ?? {});
  if (!job || at(sending.value, owner, task, "busy")) return;
  mark({ busy: true });
  try {
    const state = await post("jobs", job);
    batch(() => {
      follow(state.id, { state, job });
      put(["jobs", task], state.id, owner);
      mark(undefined);
    });
  } catch (refusal) {
    mark({ refusal, job });
  }
}

export async function refreshList() {
  try {
    listing.value = { jobs: await get("jobs") };
  } catch (error) {
    listing.value = { ...listing.value, error };
  }
}

effect(() => {
  if (view.value !== "jobs") return;
  let shown = true;
  (async () => {
    for (await sleep(0); ; await sleep(LIST_POLL)) {
      if (!shown) return;
      if (!document.hidden) await refreshList();
    }
  })();
  return () => (shown = false);
});

/** A job that has just ended keeps its result. */
export async function cancel(id) {
  await post(jobRoute(id, "/cancel")).catch((error) => notify(`Not cancelled. ${error.message}`));
  await refreshList();
}

export async function remove(id) {
  try {
    await request(jobRoute(id), { method: "DELETE" });
  } catch (error) {
    return notify(`Not deleted. ${error.message}`);
  }
  batch(() => {
    if (openedJob.value === id) openedJob.value = "";
    for (const { id: owner, jobs = {} } of Object.values(works.value)) {
      for (const task in jobs) if (jobs[task] === id) put(["jobs", task], undefined, owner);
    }
  });
  await refreshList();
}

/** Whether a view has a form for this job. One from a saved fit or track has no model for it. */
export const hasForm = (job) => Boolean(at(TASK_VIEWS, job.task) && job.model);

/** Turn to the work that sent a job. Gives whether its form still describes that job. */
async function returnTo(id, job) {
  const own = Object.values(works.value).findLast(({ jobs }) => jobs?.[job.task] === id);
  if (!own) return false;
  batch(() => {
    select(own.id);
    turnTo(job.task);
  });
  // What a form suggests depends on these answers.
  while ([described, resolved, opening].some(({ value }) => value.busy)) await sleep(50);
  return work.value.id !== own.id || describes(job);
}

/** Show a job's inputs and its result, as a work of its own unless one has those very inputs. */
export async function openJob(id) {
  try {
    const [state, job] = await Promise.all([get(jobRoute(id)), get(jobRoute(id, "/description"))]);
    if (!hasForm(job)) {
      [openedJob.value, view.value] = [id, "jobs"];
    } else if (!(await returnTo(id, job))) {
      const name = `${state.model} of job ${id.slice(0, 8)}`;
      batch(() => {
        addWork({ ...workFrom(job, name), jobs: { [job.task]: id } });
        turnTo(job.task);
      });
    }
    return true;
  } catch (error) {
    notify(`The job could not be opened. ${error.message}`);
    return false;
  }
}
