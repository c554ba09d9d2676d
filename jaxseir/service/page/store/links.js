// The address holds the view, the model and what Explore has set, so that a link brings them back.

import { typed } from "../parts/numbers.js";
import { batch, computed, effect } from "../vendor/libraries.js";
import { TASK_VIEWS } from "./forms.js";
import { openJob } from "./jobs.js";
import { at, equal, given, kept, mapped, pick, some } from "./plain.js";
import { VIEWS, addWork, builtIn, editing, notify, openedJob, put, select } from "./state.js";
import { view, work, workOf, works } from "./state.js";

const MOST_TEXT = 4000;
// Browsers limit how often the address may change, and a slider moves faster than that.
const PAUSE = 300;
const PREFIXES = { values: "set.", vary: "vary." };
const list = (text) => text.split(",").filter(Boolean);
const CHART = {
  until: typed,
  every: typed,
  origin: String,
  by: String,
  x: String,
  y: String,
  log: Boolean,
  outputs: list,
};
const KEYS = ["view", "model", "text", "own", "infected", "job", ...Object.keys(CHART)];

/** @param {Work} work */
const textFits = ({ model, files }) =>
  typeof model === "string" &&
  !files &&
  new URLSearchParams({ model }).toString().length <= MOST_TEXT;

/** Whether a link can carry the model itself, and not just its place in this browser. */
export const shareable = computed(() => textFits(work.value));

const address = computed(() => {
  const { id, model, infected, chart, jobs, analysis = "bifurcation" } = work.value;
  const task = view.value === "analyse" ? analysis : view.value;
  const fields = {
    view: view.value,
    ...(builtIn(model) ? { model } : shareable.value && { text: model }),
    own: builtIn(id) ? undefined : id,
    infected,
    ...chart,
    log: chart?.log ? 1 : undefined,
    job: view.value === "jobs" ? openedJob.value || undefined : at(jobs, task),
  };
  const pairs = Object.entries(given(fields));
  for (const [key, prefix] of Object.entries(PREFIXES)) {
    for (const [name, value] of Object.entries(work.value[key] ?? {})) {
      pairs.push([prefix + name, value instanceof Object ? JSON.stringify(value) : value]);
    }
  }
  return `#${new URLSearchParams(pairs)}`;
});

/** What a link sets, as the fields of a work. */
function settingsOf(link) {
  const under = (prefix) => {
    const own = Object.entries(link).filter(([key]) => key.startsWith(prefix));
    return some(
      Object.fromEntries(own.map(([key, text]) => [key.slice(prefix.length), typed(text)])),
    );
  };
  const chart = some(mapped(pick(link, ...Object.keys(CHART)), (text, key) => CHART[key](text)));
  return given({
    ...mapped(PREFIXES, under),
    chart,
    infected: link.infected && list(link.infected),
  });
}

/** A link never overwrites what was typed here. If the two differ, it becomes a work of its own. */
function adopt(link) {
  const settings = settingsOf(link);
  const settled = (each) => pick(each, "values", "vary", "chart", "infected");
  const own = at(works.value, link.own ?? "");
  const model = link.text ?? (builtIn(link.model) ? link.model : own?.model);
  if (!model && link.own) {
    return notify(
      "The model of this link is kept in another browser. Ask its author for the file.",
    );
  }
  if (!model && link.model) return notify(`The link names an unknown model, “${link.model}”.`);
  if (!model && !some(settings)) return;
  const source = model ?? "seir-intervention";
  const alike = [own, ...Object.values(works.value), builtIn(source) && workOf(source)];
  const fits = (each) => equal(each?.model, source) && equal(settled(each), settings);
  const same = builtIn(source) && !some(settings) && !own ? workOf(source) : alike.find(fits);
  if (same) return select(same.id);
  if (builtIn(source) && !some(settled(workOf(source)))) {
    select(source);
    return Object.entries(settings).forEach(([key, value]) => put([key], value));
  }
  const name = `${builtIn(source) ? source : (own?.name ?? "model")} from a link`;
  addWork({ name, model: source, ...given({ files: own?.files }), ...settings });
  editing.value ||= Boolean(link.text);
}

async function followLink() {
  const link = kept(
    Object.fromEntries(new URLSearchParams(location.hash.slice(1))),
    (_, text) => text,
  );
  const known = (key) =>
    KEYS.includes(key) || Object.values(PREFIXES).some((p) => key.startsWith(p));
  const strange = Object.keys(link).filter((key) => !known(key));
  if (link.view && !VIEWS.includes(link.view)) strange.push(`view=${link.view}`);
  if (strange.length) notify(`The link has parts that are not known: ${strange.join(", ")}.`);
  const wanted = VIEWS.includes(link.view) ? link.view : "explore";
  // After a reload, the saved store is the later of the two.
  const ours = history.state?.workId;
  if (ours && (builtIn(ours) || at(works.value, ours))) {
    if (wanted === "jobs") openedJob.value = link.job ?? "";
    select(ours);
  } else if (link.job && ["jobs", ...Object.values(TASK_VIEWS)].includes(wanted)) {
    if (!link.own && some(settingsOf(link))) batch(() => adopt(link));
    if (await openJob(link.job)) return;
  } else {
    batch(() => adopt(link));
    if (link.job) put(["jobs", "fit"], link.job);
  }
  view.value = wanted;
}

export async function startLinks() {
  await followLink();
  let [timer, written] = [0, location.hash];
  const write = () => {
    timer = 0;
    if (location.hash !== written) return; // Another link has come, and is about to be followed.
    history.replaceState({ workId: work.value.id }, "", address.value);
    written = location.hash;
  };
  addEventListener("hashchange", async () => {
    const followed = location.hash;
    await followLink();
    written = followed;
    write();
  });
  let place = "";
  effect(() => {
    const [now, _] = [`${view.value} ${work.value.id}`, address.value];
    if (now !== place) write();
    else timer ||= setTimeout(write, PAUSE);
    place = now;
  });
}
