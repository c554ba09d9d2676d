// The model in hand: what the server says of it, and its values as a job gives them.

import { batch, computed, effect, untracked } from "../vendor/libraries.js";
import { asking } from "./asking.js";
import { at, equal, given, kept, mapped, omit, some } from "./plain.js";
import { builtIn, builtIns, notify, put, work } from "./state.js";

/** The fields that every job on this model begins with. */
export const modelFields = computed(() => {
  const { model, files, infected } = work.value;
  // The server takes a lone word for a built-in's name, and this one is a file's text.
  const word = typeof model === "string" && !builtIn(model) && !/[\n=<]|\.\w+$/.test(model);
  return given({ model: word ? `${model}\n` : model, files, infected });
});

const listed = computed(() => (work.value.infected ? undefined : builtIn(work.value.model)));

// With `files`, even if empty, a file that is not attached is reported as that.
const checked = asking(
  "describe",
  () => (listed.value || !builtIns.value.length ? null : { files: {}, ...modelFields.value }),
  { pause: 400 },
);

/** After a mistake, this still has the last sound description, as stale. */
export const described = computed(
  /** @returns {Answered<Model>} */
  () => (listed.value ? { answer: listed.value, stale: false, busy: false } : checked.value),
);

/** The description, but only while it is that of the text in the editor. */
export const soundModel = computed(() =>
  described.value.stale ? undefined : described.value.answer,
);

/** @param {Model} model */
export const quantities = (model) => ({ ...model.parameters, ...model.compartments });

/** The names that are one number each. */
export const scalars = (table) =>
  Object.keys(table).filter((name) => !Array.isArray(table[name].value));

/** Values for names that the model has lost are kept, and shown as unused. */
const ofModel = (table) => {
  const model = described.value.answer;
  return kept(table, (name) => !model || at(quantities(model), name));
};

export const unusedNames = computed(() => {
  const set = { ...work.value.values, ...work.value.vary };
  return soundModel.value ? Object.keys(omit(set, ...Object.keys(ofModel(set)))) : [];
});

export const valuedFields = computed(() =>
  given({ ...modelFields.value, values: some(ofModel(work.value.values)) }),
);

/** The server checks the values, and works out those that follow from others. */
export const resolved = asking(
  "describe",
  () => (soundModel.value && valuedFields.value.values ? valuedFields.value : null),
  { views: ["explore", "equations", "compare", "analyse"], pause: 100 },
);

/** Each name with its present value, and whether that is still being worked out. */
export const present = computed(() => {
  const { answer, stale } = valuedFields.value.values ? resolved.value : described.value;
  const model = answer ?? described.value.answer;
  return { all: model ? quantities(model) : {}, stale };
});

function within(percent, { value, bounds }) {
  const reach = (Math.abs(value) * percent) / 100;
  const [low, high] = bounds.map((bound) => (typeof bound === "number" ? bound : NaN));
  const ends = [
    value - reach < low ? low : value - reach,
    value + reach > high ? high : value + reach,
  ];
  return reach ? `uniform(${ends.map((end) => Number(end.toPrecision(12))).join(", ")})` : null;
}

/** `values` and `vary` for a job with draws. Nothing, while a percentage waits for its value. */
export function drawnFields(spreads = work.value.vary) {
  const { all, stale } = present.value;
  const own = ofModel(spreads);
  if (stale && Object.values(own).some((spread) => typeof spread === "number")) return null;
  const vary = given(
    mapped(own, (spread, name) =>
      typeof spread === "number" ? within(spread, all[name]) : spread,
    ),
  );
  const values = omit(valuedFields.value.values, ...Object.keys(vary));
  return given({ ...modelFields.value, values: some(values), vary: some(vary) });
}

/** @param {Model} model */
export function transmission(model) {
  const names = scalars(model.parameters);
  const likely = (name) =>
    /^(beta|β)/i.test(name) || /transmi/i.test(model.parameters[name].meaning);
  return names.find((name) => name === "beta") ?? names.find(likely) ?? names[0];
}

/** @param {Model} model */
export function newCases(model) {
  const flows = Object.keys(model.flows);
  const usual = ["admission", "onset", "infection"].find((name) => flows.includes(name));
  const infects = (name) => model.infected.includes(model.flows[name].to ?? "");
  return usual ?? flows.find(infects) ?? flows[0] ?? Object.keys(model.compartments).at(-1);
}

/** The last sound description of each work. */
const seen = new Map();

/** Whether the file gives a name another value. A built-in's copy has numbers for its formulas. */
function differs(was, now, copied) {
  const key = copied ? "value" : "default";
  const near = Math.abs(was[key] - now[key]) <= 1e-10 * Math.abs(now[key]);
  return !near && !equal(was[key], now[key]);
}

// A value that is edited in the file is the later word, so a slider must not override it.
effect(() => {
  const model = soundModel.value;
  if (!model) return;
  untracked(() => {
    const { id, lineage, values = {} } = work.value;
    const copied = !seen.has(id);
    const earlier = quantities(seen.get(id) ?? seen.get(lineage) ?? model);
    const edited = Object.keys(values).filter((name) => {
      const [was, now] = [at(earlier, name), at(quantities(model), name)];
      return was && now && differs(was, now, copied);
    });
    seen.set(id, model);
    if (!edited.length) return;
    batch(() => edited.forEach((name) => put(["values", name], undefined)));
    notify(`The file now sets ${edited.join(", ")}, in place of what was typed or slid.`);
  });
});
