// Outputs over time as curves: by group or summed, by date, and flows as new cases.

import { at } from "../store/plain.js";
import { dated, format, total } from "./numbers.js";

export const timeline = (times, origin) =>
  origin ? times.map((time) => dated(origin, time)) : times;

export function perName(per, origin) {
  if (per === 1) return origin ? "per day" : "per unit of time";
  return `per ${format(per)} ${origin ? "days" : "units of time"}`;
}

/** A flow gives the amount since the time before. Here it is the amount in `per` of time. */
export function asRate(curve, times, per) {
  return curve.map((amount, row) => {
    const step = times[row] - times[row - 1];
    return Math.abs(step - per) < 1e-9 * per ? amount : (amount * per) / step;
  });
}

/** A state has an entry for each stage of a compartment: E, E.2 and so on. */
export const compartmentOf = (stage) => stage.replace(/\.\d+$/, "");

/** The sum of some compartments in a state, over their stages and groups. */
export const levelOf = (state, names) =>
  total(
    Object.keys(state)
      .filter((stage) => names.includes(compartmentOf(stage)))
      .map((stage) => state[stage]),
  );

const depthOf = (value) => (Array.isArray(value) ? 1 + depthOf(value[0]) : 0);

/** The sum over all axes but one, where that one is at `place`. */
const along = (value, depth, place) =>
  depth ? total(value.map((part) => along(part, depth - 1, place))) : total(value[place]);

/** An output's [label, curve] for each group of the axis `by`, or its sum if it lacks that axis. */
export function curvesOf(run, name, by) {
  const [rows, names] = [run.outputs[name], Object.keys(run.groups)];
  const axes = at(run.axes, name) ?? (depthOf(rows[0]) === names.length ? names : []);
  const depth = axes.indexOf(by);
  if (depth < 0) return [["", rows.map(total)]];
  return run.groups[by].map((label, place) => [label, rows.map((row) => along(row, depth, place))]);
}

/** An ensemble's curve at each level, summed over groups, with a flow as a rate. */
export const quantilesOf = (study, name, per) => (level) => {
  const all = at(study.quantiles, `sum(${name})`) ?? at(study.quantiles, name);
  const curve = all?.[study.levels.indexOf(level)];
  if (!curve || Array.isArray(curve[0])) return undefined;
  return study.flows.includes(name) ? asRate(curve, study.times, per) : curve;
};
