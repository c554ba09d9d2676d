// The questions that the Explore view asks of the model as it stands.

import { computed } from "../vendor/libraries.js";
import { asking } from "./asking.js";
import { described, drawnFields, soundModel, valuedFields } from "./model.js";
import { opening } from "./opening.js";
import { unique } from "./plain.js";
import { work } from "./state.js";

const EXPLORE = { views: ["explore"] };
const MEMBERS = 256;
const MEMBERS_OF_LARGE = 64;
const FEW_STATES = 200;
// Well within the default limit quick_numbers.
const MOST_NUMBERS = 1e6;

export const origin = computed(
  () => described.value.answer?.start_date ?? work.value.chart?.origin,
);

/** @param {Model} model */
export const outputsOf = (model) =>
  unique([...model.outputs, ...(model.infected.length ? ["Rt"] : [])]);

/** Whole days where that gives a smooth curve, so that a flow's rows are daily counts. */
function usualStep(until, states) {
  const least = until / Math.min(1000, MOST_NUMBERS / (2 * states));
  if (until >= 60 && least <= 1) return 1;
  const rough = Math.max(least, until / 500);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const factor = [1, 2, 5, 10].find((each) => each * unit >= rough) ?? 10;
  return Number((factor * unit).toPrecision(1));
}

const days = (time) =>
  typeof time === "string" ? (Date.parse(time) - Date.parse(origin.value ?? "")) / 864e5 : time;

/** What the chart shows: the user's choices, and for the rest the opening's. */
export const showing = computed(() => {
  const [model, chart] = [described.value.answer, work.value.chart ?? {}];
  if (!model) return null;
  const { answer, error, stale } = opening.value;
  const compartments = Object.keys(model.compartments);
  const usual = answer ?? (error && { until: 150, outputs: compartments });
  if (!usual && !(chart.until && chart.outputs)) return null;
  const known = (name) => outputsOf(model).includes(name);
  const outputs = (chart.outputs ?? usual.outputs).filter(known);
  const until = days(chart.until ?? usual.until);
  const infected = (model.infected.length ? model.infected : (usual?.infected ?? [])).filter(known);
  const among = (name) => compartments.find((other) => other === name);
  const most = infected.find((name) => /^I/i.test(name));
  return {
    outputs,
    until,
    every: chart.every ?? (until > 0 ? usualStep(until, model.states) : 1),
    x: among(chart.x) ?? compartments[0],
    y: among(chart.y) ?? most ?? infected.at(-1) ?? compartments.at(-1),
    settled: Boolean(chart.until && chart.outputs) || !stale || Boolean(error),
  };
});

/** The run as a `simulate` job. */
export const runJob = computed(() => {
  const [model, shown] = [soundModel.value, showing.value];
  if (!model || !shown?.settled || !(shown.until > 0)) return null;
  // With all compartments at hand, ticking one needs no new run.
  const levels = model.states <= FEW_STATES ? Object.keys(model.compartments) : [shown.x, shown.y];
  const outputs = unique([...levels, ...shown.outputs]);
  return {
    task: "simulate",
    ...valuedFields.value,
    outputs,
    until: shown.until,
    every: shown.every,
  };
});

export const run = asking("peaks", () => runJob.value, EXPLORE);

export const bandsJob = computed(() => {
  const [model, shown, drawn] = [soundModel.value, showing.value, drawnFields()];
  if (!runJob.value || !model || !shown?.outputs.length || !drawn?.vary) return null;
  const { outputs, until, every } = shown;
  const room = Math.floor(MOST_NUMBERS / ((until / every + 2) * model.states));
  const n = Math.max(Math.min(room >= MEMBERS ? MEMBERS : MEMBERS_OF_LARGE, room), 8);
  return { task: "ensemble", ...drawn, outputs, until, every, n };
});

// The slower questions wait for the hand to rest, and so leave the workers to the run.
export const bands = asking("ensemble", () => bandsJob.value, { ...EXPLORE, pause: 150 });

export const reportJob = computed(() =>
  soundModel.value?.infected.length ? { task: "analyze", ...valuedFields.value, starts: 0 } : null,
);

// The chart comes first, since an analysis may take long to compile.
const charted = computed(() => Boolean(run.value.answer ?? run.value.error));

export const report = asking("analyze", () => (charted.value ? reportJob.value : null), {
  ...EXPLORE,
  pause: 150,
});
