// The Fit view's form: what to estimate, and seeing the job through.

import { finished, get, post, remove } from "./api.js";
import { $, el, fillSelect, named, reporting } from "./dom.js";
import { modelChoices } from "./editor.js";
import { showCounts, showFit } from "./estimates.js";
import { rounded, typed } from "./numbers.js";
import { save, scenario } from "./scenario.js";
import { dataSource, startUpload } from "./upload.js";

const REPORTING = { value: 1, default: 1, meaning: "the share of the observed output that is reported" };

const EXAMPLE = {
  model: "seir",
  values: { beta: 0.45, gamma: 0.2, sigma: 0.25, S: 20000, E: 0, I: 20 },
  days: 60,
  dispersion: 30,
};

let source = null;
let unknowns = [];

function unknown(name, about, ticked) {
  const shown = Array.isArray(about.value) ? "by group" : typeof about.default === "string" ? about.default : rounded(about.value);
  const box = el("input", { className: "number", placeholder: shown, disabled: ticked, ariaLabel: `Fix ${name} at` });
  const onchange = () => (box.disabled = tick.checked);
  const tick = el("input", { type: "checkbox", checked: ticked, onchange, ariaLabel: `Estimate ${name}` });
  const row = el("tr", {}, named("th", name, about, { scope: "row" }), el("td", {}, tick), el("td", {}, box));
  return { name, tick, box, row };
}

async function chooseModel(models) {
  const wanted = $("fit-model").value || scenario.text;
  if (wanted === source) return;
  const model = models.find(({ name }) => name === wanted) ?? (await post("describe", { model: wanted }));
  const entries = Object.entries({ ...model.parameters, ...model.compartments });
  if (!entries.some(([name]) => name === "reporting")) entries.push(["reporting", REPORTING]);
  const likely = ["beta", "β", model.infected.at(-1), "reporting"];
  [source, unknowns] = [wanted, entries.map(([name, about]) => unknown(name, about, likely.includes(name)))];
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

/** Daily onsets with noise, as a file, with the form set to find its transmission rate. */
async function example(models) {
  const { model, values, days, dispersion } = EXAMPLE;
  const { outputs } = await post("simulate", { model, values, until: days, outputs: ["onset"] });
  $("fit-model").value = model;
  await chooseModel(models);
  $("observe").value = "onset";
  for (const { name, tick, box } of unknowns) {
    tick.checked = box.disabled = ["beta", "I"].includes(name);
    box.value = tick.checked ? "" : values[name] ?? "";
  }
  const normal = () => Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random());
  const noisy = (mean) => Math.max(0, Math.round(mean + normal() * Math.sqrt(mean + mean ** 2 / dispersion)));
  const rows = outputs.onset.map((mean, day) => `${day},${noisy(mean)}\n`).slice(1);
  return new File(["day,onsets\n", ...rows], `synthetic-beta-${values.beta}.csv`);
}

/** The keyboard's focus moves to whichever of the two buttons can be used. */
function setBusy(busy) {
  const focused = [$("run-fit"), $("cancel-fit")].includes(document.activeElement);
  $("run-fit").disabled = busy;
  $("cancel-fit").hidden = $("fit-progress").hidden = !busy;
  $("fit-progress").removeAttribute("value");
  if (focused) $(busy ? "cancel-fit" : "run-fit").focus({ preventScroll: true });
}

/** The job's id goes in the URL, so that a reload or a link comes back to its result. */
async function follow(start) {
  $("fit-error").textContent = "";
  $("cancel-fit").onclick = null;
  setBusy(true);
  await reporting($("fit-error"), async () => {
    const job = await start();
    scenario.job = job.id;
    save();
    $("cancel-fit").onclick = () => reporting($("fit-error"), () => remove(`jobs/${job.id}`));
    showFit(job, await finished(job, ({ progress }) => progress && ($("fit-progress").value = progress)));
    $("fit-figures").scrollIntoView({ block: "nearest" });
  });
  setBusy(false);
}

export function startFit(models) {
  const choose = () => reporting($("fit-error"), () => chooseModel(models));
  let explored = null;
  const take = startUpload((counts) => {
    scenario.job = "";
    save();
    showCounts(counts);
  });
  $("example").onclick = () => reporting($("data-error"), async () => take(await example(models)));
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
