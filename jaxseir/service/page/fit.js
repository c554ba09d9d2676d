// The Fit view's form: what to estimate, and seeing the job through.

import { finished, get, post, remove } from "./api.js";
import { $, el, fillSelect, reporting } from "./dom.js";
import { modelChoices } from "./editor.js";
import { showCounts, showFit } from "./estimates.js";
import { rounded, typed } from "./numbers.js";
import { save, scenario } from "./scenario.js";
import { dataSource, startUpload } from "./upload.js";

const REPORTING = { value: 1, default: 1, meaning: "the share of the observed output that is reported" };

let source = null;
let unknowns = [];

function unknown(name, about, ticked) {
  const shown = Array.isArray(about.value) ? "by group" : typeof about.default === "string" ? about.default : rounded(about.value);
  const box = el("input", { className: "number", placeholder: shown, disabled: ticked, ariaLabel: `Fix ${name} at` });
  const onchange = () => (box.disabled = tick.checked);
  const tick = el("input", { type: "checkbox", checked: ticked, onchange, ariaLabel: `Estimate ${name}` });
  const row = el("tr", {}, el("th", { scope: "row", title: about.meaning }, name), el("td", {}, tick), el("td", {}, box));
  return { name, tick, box, row };
}

async function chooseModel(models) {
  const wanted = $("fit-model").value || scenario.text;
  if (wanted === source) return;
  const model = models.find(({ name }) => name === wanted) ?? (await post("describe", { model: wanted }));
  const named = Object.entries({ ...model.parameters, ...model.compartments });
  if (!named.some(([name]) => name === "reporting")) named.push(["reporting", REPORTING]);
  const likely = ["beta", "β", model.infected.at(-1), "reporting"];
  [source, unknowns] = [wanted, named.map(([name, about]) => unknown(name, about, likely.includes(name)))];
  $("unknowns").replaceChildren(...unknowns.map(({ row }) => row));
  fillSelect($("observe"), model.outputs, ["onset", "infection"].find((name) => model.outputs.includes(name)));
}

function describeJob() {
  const estimate = unknowns.filter(({ tick }) => tick.checked).map(({ name }) => name);
  const fixed = unknowns.filter(({ tick, box }) => !tick.checked && box.value.trim());
  if (!estimate.length) throw new Error("Tick at least one value to estimate.");
  return {
    task: "fit",
    model: source,
    data: { [$("observe").value]: dataSource() },
    estimate,
    values: Object.fromEntries(fixed.map(({ name, box }) => [name, typed(box.value)])),
    likelihood: $("likelihood").value,
    horizon: $("horizon").valueAsNumber,
  };
}

function setBusy(busy) {
  $("run-fit").disabled = busy;
  $("cancel-fit").hidden = $("fit-progress").hidden = !busy;
  $("fit-progress").removeAttribute("value");
}

/** The job's id goes in the URL, so that a reload or a link comes back to its result. */
async function follow(start) {
  $("fit-error").textContent = "";
  setBusy(true);
  await reporting($("fit-error"), async () => {
    const job = await start();
    scenario.job = job.id;
    save();
    $("cancel-fit").onclick = () => reporting($("fit-error"), () => remove(`jobs/${job.id}`));
    showFit(job, await finished(job, ({ progress }) => progress && ($("fit-progress").value = progress)));
  });
  setBusy(false);
}

export function startFit(models) {
  const choose = () => reporting($("fit-error"), () => chooseModel(models));
  let explored = null;
  startUpload(showCounts);
  $("fit-model").onchange = choose;
  $("fit-form").onsubmit = (event) => {
    event.preventDefault();
    follow(() => post("jobs", describeJob()));
  };
  return async () => {
    const [first, current] = [explored === null, scenario.text ? "" : scenario.model];
    fillSelect($("fit-model"), modelChoices(models), current === explored ? undefined : current);
    explored = current;
    await choose();
    if (first && scenario.job) follow(() => get(`jobs/${encodeURIComponent(scenario.job)}`));
  };
}
