// What a model opens on: outputs and a span of time that show its epidemic, found by trial runs.

import { total } from "../parts/numbers.js";
import { post } from "./api.js";
import { asking } from "./asking.js";
import { modelFields, quantities, soundModel } from "./model.js";
import { mapped } from "./plain.js";
import { work } from "./state.js";

const STEPS = 200;
const TRIALS = 8;
const LONGEST = 120_000;
const MOST_WAVES = 6;
const MOST_LINES = 8;
/** A curve has settled once it stays within this share of its range. */
const SETTLED = 0.02;

const INFECTED = /^[EI](?![a-z]{2})|infect|expos|sympt/i;
const NOT_INFECTED = /cumul|total|^un|non|susc|recov/i;

const range = (curve) => Math.max(...curve) - Math.min(...curve);

/** Where a curve tops a wave: it rose to there, and then falls, by a twentieth of its range. */
function waves(curve) {
  const tops = [];
  const least = range(curve) / 20;
  let [low, top] = [curve[0], -1];
  curve.forEach((level, at) => {
    if (top < 0) low = Math.min(low, level);
    if (top < 0 ? level > low + least : level > curve[top]) top = at;
    if (top < 0 || level >= curve[top] - least) return;
    tops.push(top);
    [low, top] = [level, -1];
  });
  return tops;
}

/** A model that does not say who is infected shows it by its names, or by what rises and falls. */
function infectedOf(model, curves) {
  if (model.infected.length) return model.infected;
  const names = Object.keys(curves).filter((name) => range(curves[name]) > 0);
  const says = (name, words) => words.test(name) || words.test(quantities(model)[name].meaning);
  const named = names.filter((name) => says(name, INFECTED) && !says(name, NOT_INFECTED));
  const waving = names.filter((name) => waves(curves[name]).length);
  return [named, waving, names, Object.keys(curves)].find((found) => found.length);
}

/** The share of the run in which a curve makes nine tenths of its moves. Ripples may follow. */
function mostlyOver(curve) {
  let sum = 0;
  const moved = curve.map((level, at) => (sum += Math.abs(level - (curve[at - 1] ?? level))));
  return moved.findIndex((own) => own >= 0.9 * sum) / STEPS;
}

/** The share of this run that would show the curve best. Above 1, it is not over. */
function betterShare(curve) {
  const tops = waves(curve);
  if (tops.length > MOST_WAVES) return tops[MOST_WAVES - 1] / STEPS;
  const moving = (level) => Math.abs(level - curve.at(-1)) > SETTLED * range(curve);
  const settled = (curve.findLastIndex(moving) + 1) / STEPS;
  if (!settled || (settled > 0.75 && tops.length > 2)) return 1;
  return settled > 0.75 ? 3 : Math.min(1.35 * settled, 2 * mostlyOver(curve));
}

function roundUp(number) {
  const unit = 10 ** Math.floor(Math.log10(number));
  const factor = [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10].find((each) => each * unit >= number);
  return Number(((factor ?? 10) * unit).toPrecision(2));
}

/** All compartments if they are few, and the others do not flatten the infected. */
function outputsOf(curves, infected) {
  const top = (names) => Math.max(...names.map((name) => Math.max(...curves[name])));
  const names = Object.keys(curves);
  const moves = Math.max(...infected.map((name) => range(curves[name])));
  if (names.length <= MOST_LINES && moves > top(names) / 10) return names;
  const largest = infected.toSorted((one, other) => top([other]) - top([one]));
  return infected.filter((name) => largest.indexOf(name) < MOST_LINES);
}

async function survey(fields, options) {
  const model = /** @type {Model} */ (soundModel.value);
  const outputs = Object.keys(model.compartments);
  let [until, longest] = [model.period ? 4 * model.period : 150, LONGEST];
  let found = { until, outputs: outputs.slice(0, MOST_LINES), infected: model.infected };
  for (let trial = 0; trial < TRIALS; trial++) {
    // By the chart's route, so on the worker that will draw it.
    const times = Array.from({ length: STEPS + 1 }, (_, at) => (until * at) / STEPS);
    const run = await post("peaks", { ...fields, outputs, times }, options);
    if (!run.ok) {
      longest = until /= 4;
      continue;
    }
    const curves = mapped(run.outputs, (curve) => curve.map(total));
    const infected = infectedOf(model, curves);
    const share = betterShare(
      times.map((_, at) => total(infected.map((name) => curves[name][at]))),
    );
    const next = Math.min(until * share, longest);
    found = { until: Math.min(until, next), outputs: outputsOf(curves, infected), infected };
    if (next <= until && share > 0.3) break;
    // Once a run has been too long, a longer one would only lead back to it.
    if (next < until) longest = until / 2;
    until = next;
  }
  return { ...found, until: roundUp(found.until) };
}

/** It goes by the file's values, so that the axes stand still while a slider moves. */
export const opening = asking(
  survey,
  () => {
    const { until, outputs } = work.value.chart ?? {};
    return soundModel.value && !(until && outputs) ? modelFields.value : null;
  },
  { views: ["explore", "compare", "analyse"] },
);
