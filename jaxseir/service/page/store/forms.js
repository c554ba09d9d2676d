// A form is its job's own fields, so any job fills one, and a result is current if the two agree.

import { rounded } from "../parts/numbers.js";
import { showing } from "./exploring.js";
import { emptied, filled } from "./files.js";
import { described, drawnFields, modelFields, newCases, present } from "./model.js";
import { scalars, transmission, valuedFields } from "./model.js";
import { at, changed, given, kept, mapped, omit, pick, some } from "./plain.js";
import { put, uploads, view, work } from "./state.js";

const USUAL_SPREAD = 10;

const until = () => showing.value?.until;
const every = (_, form) => {
  const span = form.until ?? until();
  return span >= 60 && span <= 1000 ? 1 : span > 0 ? rounded(span / 200) : undefined;
};
const level = (model) => showing.value?.y ?? model.infected.at(-1);
const parameter = (model, form) => form.parameter ?? transmission(model);

/**
 * What each task's form holds until the user says otherwise.
 * @type {Record<string, Record<string, (model: Model, form: Fields) => any>>}
 */
const SUGGESTED = {
  compare: {
    scenarios(model) {
      const change = {
        name: transmission(model),
        factor: 0.5,
        at: rounded((until() ?? 100) / 10, 1),
      };
      return { intervention: { changes: [change] } };
    },
    outputs: (model) => [level(model)],
    measures: (model, form) =>
      (form.outputs ?? [level(model)]).flatMap((name) =>
        name === "Rt"
          ? []
          : [`peak(${name})`, `${at(model.flows, name) ? "total" : "final"}(${name})`],
      ),
    until,
    every,
    n: () => 1024,
  },
  bifurcation: {
    parameter,
    span(model, form) {
      const { value, bounds } = at(present.value.all, parameter(model, form)) ?? {};
      const most = typeof bounds?.[1] === "number" ? bounds[1] : Infinity;
      const ends = [value / 50, Math.min(2 * value, most)].map((end) => rounded(end, 2));
      return value > 0 ? ends : [0, 1];
    },
  },
  sensitivity: {
    measures: (model) => [...(model.infected.length ? ["R0"] : []), `peak(${level(model)})`],
    until,
    every,
  },
  sobol: { measures: (model) => [`peak(${level(model)})`], until, every },
  fit: {
    estimate(model) {
      const seed = model.infected.filter((name) => scalars(model.compartments).includes(name));
      return [transmission(model), ...seed.slice(-1), "reporting"].filter(Boolean);
    },
    horizon: () => 28,
  },
  track: {
    horizon: () => 28,
    each_columns: (model, form) =>
      form.each_table && model.parameters.N ? { N: "population" } : null,
  },
};

export const TASK_VIEWS = {
  compare: "compare",
  bifurcation: "analyse",
  sensitivity: "analyse",
  sobol: "analyse",
  fit: "fit",
  track: "track",
};

export function turnTo(task) {
  if (TASK_VIEWS[task] === "analyse") put(["analysis"], task);
  view.value = TASK_VIEWS[task];
}

const WITH_DATA = ["fit", "track"];
const WITH_DRAWS = ["compare", "sobol"];

/** @returns {Fields} */
export function formOf(task) {
  const [model, own] = [described.value.answer, at(work.value, "forms", task) ?? {}];
  return given({ ...(model && mapped(SUGGESTED[task], (make) => make(model, own))), ...own });
}

/** @param {Key[]} path */
export function edit(task, path, value) {
  const [field, ...rest] = path;
  const whole = changed(at(formOf(task), field), rest, value);
  put(["forms", task, field], whole ?? (field in SUGGESTED[task] ? null : undefined));
}

/** What a control needs to show and change one entry of a form. */
export const entry = (task, ...path) => ({
  value: at(formOf(task), ...path),
  onValue: (value) => edit(task, path, value),
});

export const observed = (series) =>
  series.observe ?? (described.value.answer && newCases(described.value.answer));

/** Why the data of a form cannot be sent, if they cannot. */
export function lackOf(task) {
  const { series = [] } = formOf(task);
  if (!WITH_DATA.includes(task)) return "";
  const absent = series.find(({ file, values }) => !values && !at(uploads.value, file ?? ""));
  if (absent?.file) return `Add the data file ${absent.file}.`;
  if (absent || !series.length) return "Add a data file first.";
  const names = series.map(observed);
  return new Set(names).size < names.length ? "Two series observe the same output." : "";
}

/** Draws need something to vary. */
export function spreadsOf(task) {
  const [model, form] = [described.value.answer, formOf(task)];
  if (some(work.value.vary) || !model || form.grid || form.table || form.fit)
    return work.value.vary;
  const names = task === "sobol" ? scalars(model.parameters).slice(0, 12) : [transmission(model)];
  return Object.fromEntries(names.map((name) => [name, USUAL_SPREAD]));
}

/** The job that a form describes, or null while that is still being worked out. */
export function jobOf(task) {
  const { series = [], each_table: table, aside: _, ...form } = formOf(task);
  if (form.times) Object.assign(form, { until: undefined, every: undefined });
  if (WITH_DATA.includes(task)) {
    const data = series.map((each) => [observed(each), filled(omit(each, "observe"))]);
    const sources = { data: Object.fromEntries(data), each_table: table && filled(table) };
    return given({ task, ...modelFields.value, ...sources, ...form });
  }
  const unset = at(work.value, "forms", task, "until") === undefined;
  if ("until" in SUGGESTED[task] && unset && !showing.value?.settled) return null;
  const shared = WITH_DRAWS.includes(task) ? drawnFields(spreadsOf(task)) : valuedFields.value;
  return shared && given({ task, ...shared, ...form });
}

const DISTRIBUTION = /^\s*(log_?)?(uniform|normal|gamma|beta|triangular|pert)\s*\(/i;

/** A job as a form would give it: with no nulls, and with distributions under `vary`. */
export function usual(job) {
  const tidy = kept(omit(job, "format"), (_, value) => value != null);
  const drawn = kept(
    job.values,
    (_, value) => WITH_DRAWS.includes(job.task) && DISTRIBUTION.test(value),
  );
  const values = some(omit(job.values, ...Object.keys(drawn)));
  return given({ ...tidy, values, vary: some({ ...job.vary, ...drawn }) });
}

/**
 * The work that a job describes. Its data files join the uploads.
 * @returns {Omit<Work, "id">}
 */
export function workFrom(described, name) {
  const { task, model, files, infected, data, each_table: table, ...job } = usual(described);
  const shared = WITH_DATA.includes(task) ? {} : pick(job, "values", "vary");
  const series = Object.entries(data ?? {}).map(([observe, source]) => ({
    observe,
    ...emptied(source, `${name}, ${observe}`),
  }));
  const form = {
    ...mapped(SUGGESTED[task], () => null),
    ...omit(job, ...Object.keys(shared)),
    ...given({ series: some(series), each_table: table && emptied(table, name) }),
  };
  return { name, model, ...given({ files, infected }), ...shared, forms: { [task]: form } };
}
