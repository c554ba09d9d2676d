// The Explore view: a model and its values in, and the server's answers out as they come.

import { besideField, latest, post } from "./api.js";
import { $, fillList, fillSelect, reporting } from "./dom.js";
import { startEditor } from "./editor.js";
import { showFindings } from "./findings.js";
import { typed } from "./numbers.js";
import { drawCurves, drawPhase } from "./portraits.js";
import { modelSource, save, scenario } from "./scenario.js";
import { slider } from "./sliders.js";

// Every run has as many times, so a new length needs no new program.
const STEPS = 400;
const MEMBERS = 256;
const MEMBERS_WITH_GROUPS = 64;
const SHOWN = ["figures", "curves", "phase", "equilibria"];

let model = null;
let sliders = new Map();
let seen = {};

const until = () => Number(scenario.until || 150);
const values = () => Object.fromEntries([...scenario.values].map(([name, text]) => [name, typed(text)]));
const times = () => Array.from({ length: STEPS + 1 }, (_, at) => (until() * at) / STEPS);

/** What no longer answers to the controls is dimmed. */
function dim(stale) {
  for (const id of SHOWN) $(id).classList.toggle("stale", stale);
}

function show() {
  $("solving").hidden = "run" in seen || Boolean(seen.refused);
  dim(!seen.run || Boolean(seen.refused));
  if (!seen.run || seen.refused) return;
  drawCurves(seen);
  drawPhase(seen);
  showFindings(seen);
}

/** Asks again whenever called, one request at a time, and drops an answer about an earlier model. */
function follower(name, errorPlace, ask) {
  return latest(async () => {
    const into = seen;
    into[name] = await reporting($(errorPlace), ask);
    if (into === seen) show();
  });
}

const followRun = follower("run", "curves-error", async () => {
  const run = await post("simulate", { model: modelSource(), values: values(), times: times() });
  fillList($("curves-warnings"), run.warnings);
  return run;
});

const followReport = follower("report", "analysis-error", () =>
  post("analyze", { model: modelSource(), values: values(), starts: 0 }));

const followBands = follower("bands", "bands-error", async () => {
  const [given, vary] = [values(), {}];
  for (const [name, percent] of scenario.spreads) {
    const { value, bounds } = { ...model.parameters, ...model.compartments }[name];
    const reach = (Math.abs(value) * percent) / 100;
    const [low, high] = bounds.map((bound) => (typeof bound === "number" ? bound : NaN));
    if (!reach) continue;
    vary[name] = `uniform(${value - reach < low ? low : value - reach}, ${value + reach > high ? high : value + reach})`;
    delete given[name];
  }
  if (!Object.keys(vary).length) return null;
  const n = Object.keys(model.groups).length ? MEMBERS_WITH_GROUPS : MEMBERS;
  return post("ensemble", { model: modelSource(), values: given, vary, n, times: times() });
});

const describe = (values) => post("describe", { model: modelSource(), values }).catch((error) => error);

/** The name of the first value that is refused by itself, and its refusal. */
async function faultAmong(given) {
  for (const [name, value] of Object.entries(given)) {
    const answer = await describe({ [name]: value });
    if (answer instanceof Error) return [name, answer];
  }
}

/** The server checks the values, and works out those that follow from others. */
const update = latest(async () => {
  if (!model) return;
  const into = seen;
  const given = values();
  const answer = await describe(given);
  const [culprit, refusal] = (answer.field === "values" && (await faultAmong(given))) || [null, answer];
  if (into !== seen) return;
  const problem = refusal.field === "values" ? besideField(refusal) : refusal.message ?? "";
  for (const [name, each] of sliders) each.complain(name === culprit ? problem : "");
  $("values-error").textContent = sliders.has(culprit) ? "" : problem;
  seen.refused = problem;
  if (problem) return show();
  model = answer;
  for (const [name, each] of sliders) each.follow({ ...model.parameters, ...model.compartments }[name].value);
  if (!scenario.spreads.size) seen.bands = null;
  for (const follow of [followRun, followReport, followBands]) follow();
});

function changed() {
  save();
  update();
}

function adopt(described) {
  [model, sliders, seen] = [described, new Map(), {}];
  for (const kind of ["parameters", "compartments"]) {
    const rows = Object.entries(model[kind]).map(([name, about]) => {
      sliders.set(name, slider(name, about, sliders.size, changed));
      return sliders.get(name).node;
    });
    $(kind).replaceChildren(...rows);
  }
  for (const map of [scenario.values, scenario.spreads]) {
    for (const name of map.keys()) if (!sliders.has(name)) map.delete(name);
  }
  const names = Object.keys(model.compartments);
  fillSelect($("phase-x"), names, scenario.x);
  fillSelect($("phase-y"), names, names.includes(scenario.y) ? scenario.y : model.infected.at(-1) ?? names.at(-1));
  for (const id of ["curves-error", "analysis-error", "bands-error", "bands-note"]) $(id).textContent = "";
  show();
  changed();
}

export function startExplore(models) {
  $("until").value = until();
  $("until").onchange = ({ target }) => {
    const sound = Number(target.value) > 0 && Number.isFinite(Number(target.value));
    $("until-error").textContent = sound ? "" : "Give a number above 0.";
    if (sound) scenario.until = target.value;
    changed();
  };
  $("log").checked = Boolean(scenario.log);
  for (const id of ["log", "phase-x", "phase-y"]) {
    $(id).onchange = () => {
      Object.assign(scenario, { log: $("log").checked ? "1" : "", x: $("phase-x").value, y: $("phase-y").value });
      save();
      show();
    };
  }
  const load = startEditor(models, adopt);
  $("reset").onclick = () => {
    scenario.values.clear();
    scenario.spreads.clear();
    load();
  };
  return () => model || load();
}
