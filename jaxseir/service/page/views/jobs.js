// The Jobs view: every job on the server, to follow, cancel, open and download.

import { html, useEffect, useRef, useState } from "../vendor/libraries.js";
import { Button, Fold } from "../parts/controls.js";
import { Editor } from "../parts/editor.js";
import { Badge, Card, Failure, Lines, Waiting } from "../parts/readouts.js";
import { Reproduce } from "../parts/reproduce.js";
import { Downloads, Progress, Summary, useExport } from "../parts/running.js";
import { post } from "../store/api.js";
import { cancel, followed, listing, openJob, refreshList, remove } from "../store/jobs.js";
import { at } from "../store/plain.js";
import { jobDraft, openedJob } from "../store/state.js";

const EXAMPLE = `{
  "task": "ensemble",
  "model": "seir",
  "values": {"beta": "uniform(0.2, 0.5)"},
  "n": 1000000,
  "until": 364, "every": 7
}`;

/** @param {{state: JobState, lost: boolean}} properties */
function Row({ state, lost }) {
  const { id, task, model, about, status, error, created, started, finished } = state;
  const seconds = started && finished && (Date.parse(finished) - Date.parse(started)) / 1000;
  const erase = () => confirm("Delete this job, and any result that it has?") && remove(id);
  // One button does both, so that it keeps the keyboard's focus. Deleting always asks first.
  return html`<li>
    <div>
      <strong>${task}</strong> ${model}
      <p>${about}</p>
      <p class="hint">${new Date(created).toLocaleString()} · ${id.slice(0, 8)}</p>
    </div>
    <${Badge} word=${status} />
    ${finished || lost ? html`<span class="hint">${seconds ? `${seconds.toFixed(1)} s` : " "}</span>` : html`<${Progress} state=${state} />`}
    <div class="buttons">
      <span>${status === "done" && html`<${Downloads} state=${state} />`}</span>
      <${Button} onPress=${() => openJob(id)}>Open<//>
      <${Button} onPress=${finished ? erase : () => cancel(id)}>${finished ? "Delete" : "Cancel"}<//>
    </div>
    <${Failure} error=${error ? { message: error } : undefined} />
  </li>`;
}

/** Not every result has a plot, so its absence is no error. */
function Plot({ id }) {
  const { blob, error } = useExport(id, "png");
  const [address, setAddress] = useState("");
  useEffect(() => {
    const own = blob ? URL.createObjectURL(blob) : "";
    setAddress(own);
    return () => URL.revokeObjectURL(own);
  }, [blob]);
  if (error) return html`<p class="hint">There is no plot: ${error.message}</p>`;
  return address
    ? html`<img class="plot" alt="The result's plot" src=${address} />`
    : html`<${Waiting}>Drawing…<//>`;
}

/** A task that has no view of its own is shown as the package prints and plots it. */
function Opened({ id }) {
  /** @type {Followed} */
  const { state, job, record, error } = at(followed.value, id) ?? {};
  const aside = html`${record && html`<${Downloads} state=${state} />`}<${Button} onPress=${() => (openedJob.value = "")}>Close<//>`;
  useEffect(() => scrollTo(0, 0), [id]);
  return html`<${Card} title=${state ? `${state.task} of ${state.model || "data"}` : "Job"} id="result" aside=${aside}>
      <p class="hint">${state?.about}</p>
      <${Failure} error=${error ?? (state?.error ? { message: state.error } : undefined)} />
      ${state && !record && !error && (state.finished ? html`<${Badge} word=${state.status} />` : html`<${Progress} state=${state} />`)}
      ${record && html`<${Lines} lines=${record.warnings} /><${Summary} id=${id} /><${Plot} id=${id} />`}
    <//>
    <${Reproduce} jobs=${[job]} />`;
}

function Send() {
  const [error, setError] = useState(undefined);
  const sending = useRef(false);
  const text = jobDraft.value ?? EXAMPLE;
  async function send() {
    if (sending.current) return;
    sending.current = true;
    setError(
      await post("jobs", text).then(
        () => undefined,
        (refusal) => refusal,
      ),
    );
    await refreshList();
    sending.current = false;
  }
  return html`<${Fold} class="card" title="Send a job as JSON" open=${jobDraft.value !== undefined}>
    <${Editor} label="Job" text=${text} onText=${(next) => (jobDraft.value = next)} />
    <${Failure} error=${error} />
    <div class="actions"><${Button} kind="primary" onPress=${send}>Send<//></div>
  <//>`;
}

export function Jobs() {
  const { jobs, error } = listing.value;
  return html`${openedJob.value && html`<${Opened} id=${openedJob.value} />`}
    <${Send} />
    <${Card} title="Jobs on this server">
      <${Failure} error=${error} />
      ${jobs?.length === 0 && html`<p class="hint">There are none yet.</p>`}
      <ul class="job-list ${error ? "stale" : ""}">${jobs?.map((state) => html`<${Row} key=${state.id} state=${state} lost=${Boolean(error)} />`)}</ul>
    <//>`;
}
