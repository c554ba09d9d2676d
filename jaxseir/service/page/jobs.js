// The Jobs view: progress, cancelling and downloads.

import { download, get, latest, post, remove } from "./api.js";
import { $, badge, el, reporting } from "./dom.js";

const FORMATS = { json: "JSON", csv: "CSV", parquet: "Parquet" };
const rows = new Map();

export function downloadButtons(job, errorPlace) {
  return Object.entries(FORMATS).map(([format, label]) => {
    const onclick = () => reporting(errorPlace, () => download(job, format));
    return el("button", { type: "button", className: "quiet", ariaLabel: `Download ${label}`, onclick }, label);
  });
}

function cells(job) {
  const error = el("p", { className: "error", role: "alert" }, job.error);
  const end = async () => {
    if (job.status === "done" && !confirm("Delete this job and its result?")) return;
    await reporting(error, () => remove(`jobs/${job.id}`));
    refresh();
  };
  const seconds = job.started && job.finished && (new Date(job.finished) - new Date(job.started)) / 1000;
  const when = `${new Date(job.created).toLocaleString()} · ${job.id.slice(0, 8)}`;
  return [
    el("div", {}, el("strong", {}, job.task), ` ${job.model}`, el("p", { className: "hint" }, when)),
    badge(job.status),
    job.finished
      ? el("span", { className: "hint" }, seconds ? `${seconds.toFixed(1)} s` : " ")
      : el("progress", { ariaLabel: "Progress" }),
    el("div", { className: "buttons" }, ...(job.status === "done" ? downloadButtons(job, error) : []),
      el("button", { className: "quiet", onclick: end }, job.finished ? "Delete" : "Cancel")),
    error,
  ];
}

/** A row is rebuilt only when its status changes, so that it keeps the keyboard's focus. */
function update(job) {
  if (!rows.has(job.id)) rows.set(job.id, el("li", { tabIndex: -1 }));
  const row = rows.get(job.id);
  if (row.dataset.status !== job.status) {
    if (row.contains(document.activeElement)) row.focus();
    row.replaceChildren(...cells(job));
    row.dataset.status = job.status;
  }
  if (!job.finished && (job.progress || job.status === "queued")) row.querySelector("progress").value = job.progress;
  return row;
}

const refresh = latest(() =>
  reporting($("jobs-error"), async () => {
    const jobs = await get("jobs");
    for (const [id, row] of rows) {
      if (jobs.some((job) => job.id === id)) continue;
      row.remove();
      rows.delete(id);
    }
    jobs.map(update).forEach((row, at) => {
      if (!row.isConnected) $("job-list").insertBefore(row, $("job-list").children[at]);
    });
    $("no-jobs").hidden = jobs.length > 0;
  }));

export function startJobs() {
  $("send-job").onclick = () => reporting($("job-error"), () => post("jobs", $("job-text").value)).then(refresh);
  setInterval(() => $("jobs").hidden || document.hidden || refresh(), 700);
  return refresh;
}
