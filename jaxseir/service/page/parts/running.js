// A job's form, its progress and its result, as every view with a job has them.

import { html, useEffect, useRef, useState } from "../vendor/libraries.js";
import { download, jobRoute, request } from "../store/api.js";
import { formOf, jobOf, lackOf } from "../store/forms.js";
import { cancel, shownJob, submit } from "../store/jobs.js";
import { described, soundModel } from "../store/model.js";
import { omit, some } from "../store/plain.js";
import { notify, put, work } from "../store/state.js";
import { AS, Button, Field, Fold, takeTyped } from "./controls.js";
import { reworded } from "./data.js";
import { Card, Dimmed, Failure, Guarded, Lines, Waiting } from "./readouts.js";
import { Reproduce } from "./reproduce.js";

const FORMATS = { csv: "CSV", parquet: "Parquet", json: "JSON" };

export async function downloadResult({ id, task }, format, name = `${task}-${id.slice(0, 8)}`) {
  try {
    download(`${name}.${format}`, await request(jobRoute(id, `/result?format=${format}`)));
  } catch (error) {
    notify(`Not downloaded. ${error.message}`);
  }
}

export const Downloads = ({ state }) =>
  Object.entries(FORMATS).map(
    ([format, label]) => html`<${Button} aria-label="Download ${label}"
    onPress=${() => downloadResult(state, format)}>${label}<//>`,
  );

export function Progress({ state }) {
  const words = state.status === "queued" ? "Queued" : `${Math.floor(100 * state.progress)}%`;
  return html`<span class="progress"><progress aria-label="Progress" value=${state.progress}></progress>${words}</span>`;
}

/** A result in another format, which the server makes from it. */
export function useExport(id, format) {
  const [got, setGot] = useState(/** @type {Fields} */ ({}));
  useEffect(() => {
    let wanted = true;
    request(jobRoute(id, `/result?format=${format}`))
      .then(async (blob) => ({ id, blob, text: format === "txt" ? await blob.text() : "" }))
      .catch((error) => ({ id, error }))
      .then((found) => wanted && setGot(found));
    return () => void (wanted = false);
  }, [id, format]);
  return got.id === id ? got : {};
}

export function Summary({ id }) {
  const { text, error } = useExport(id, "txt");
  if (error) return html`<${Failure} error=${error} />`;
  return text ? html`<pre tabindex="0">${text}</pre>` : html`<${Waiting}>Asking the server…<//>`;
}

/** Whatever a job holds beyond the `shown` fields, so that none acts unseen. */
function OtherFields({ task, shown }) {
  const others = omit(formOf(task), ...shown);
  const onValue = (table) => {
    const own = omit(work.value.forms?.[task], ...Object.keys(others));
    put(["forms", task], some({ ...own, ...table }));
  };
  const read = (text) => {
    const table = JSON.parse(text);
    if (table?.constructor !== Object) throw new Error('Write an object, such as {"seed": 1}.');
    return table;
  };
  return html`<${Fold} title="Other fields of the job" open=${Boolean(some(others))}>
    <${Field} label="As JSON" tag="textarea" rows="4" placeholder='{"seed": 1}' as=${{ ...AS.json, read }}
      value=${some(others)} onValue=${onValue} />
  <//>`;
}

/** `shown` are the fields that the children give controls for. */
export function JobForm({ task, title, action, shown, children }) {
  const { state, error, sending, running, stale, refusal } = shownJob(task);
  const [pressed, press] = useState(false);
  const waiting = !soundModel.value || !jobOf(task);
  const idle = !waiting && !sending && !(running && !stale);
  const lack = lackOf(task);
  function onSubmit(event) {
    event.preventDefault();
    press(true);
    takeTyped();
    // A box may just have changed the form, so ask the store and not this drawing of it.
    const now = shownJob(task);
    if (soundModel.value && !lackOf(task) && !(now.running && !now.stale)) submit(task);
  }
  const once = (event) => event.detail > 1 && event.preventDefault();
  return html`<form class="card" aria-label=${title} onSubmit=${onSubmit} key=${work.value.id}>
    <h2>${title}</h2>
    ${children}
    <${OtherFields} task=${task} shown=${shown} />
    <${Failure} error=${refusal ? { ...refusal, message: reworded(refusal.message) } : pressed && lack ? { message: lack } : undefined} />
    <div class="actions">
      <button class="primary" aria-disabled=${!idle} onClick=${once}>${action}</button>
      ${running && !error && html`<${Button} kind="" onPress=${() => cancel(state?.id)}>Cancel<//><${Progress} state=${state} />`}
      ${sending && html`<${Waiting}>Sending…<//>`}
      ${waiting && !described.value.error && html`<${Waiting}>Waiting for the model…<//>`}
      ${error?.passing && html`<span class="error" role="alert">${error.message} Trying again…</span>`}
    </div>
  </form>`;
}

/**
 * `Show` draws the result. It is told nothing of the form, which may have moved on. The children
 * show the present inputs, and come first once the result is stale.
 */
export function JobResult({ task, Show, hint, children }) {
  const { state, job, record, error, stale, running } = shownJob(task);
  const wasRunning = useRef(false);
  useEffect(() => {
    if (wasRunning.current && !running)
      document.getElementById("result")?.scrollIntoView({ block: "nearest" });
    wasRunning.current = running;
  }, [running]);
  const lost =
    error &&
    !error.passing &&
    html`<div class="wide"><${Failure} error=${error} beside=${["id"]} /></div>`;
  if (!state || !job) {
    return html`${lost || (hint && html`<p class="card wide hint">${hint}</p>`)}
      ${children}
      <${Reproduce} jobs=${[soundModel.value && !lackOf(task) && jobOf(task)]} />`;
  }
  const failure = state.status === "cancelled" ? "The job was cancelled." : state.error;
  return html`<${Card} title="${record ? "Result" : "Job"}: ${state.task} of ${state.model}" id="result"
      aside=${record && html`<${Downloads} state=${state} />`}>
      <p class="hint">${state.about}</p>
      ${stale && html`<p class="warning" role="status">The inputs have changed since this job was sent.</p>`}
      ${running && !error && html`<${Progress} state=${state} />`}
      ${lost}
      <${Failure} error=${failure ? { message: reworded(failure) } : undefined} />
      <${Lines} lines=${record?.warnings.map(reworded)} />
    <//>
    ${
      record &&
      html`<${Dimmed} stale=${stale}>
      <${Guarded} key=${state.id}>
        <${Show} result=${record.result} state=${state} said=${record.warnings} />
      <//>
      <${Fold} class="card wide" title="Full report"><${Summary} id=${state.id} /><//>
    <//>`
    }
    ${children && html`<div class="inputs ${stale ? "first" : ""}">${children}</div>`}
    <${Reproduce} jobs=${[job]} />`;
}
