// The one store: all that the user has chosen, typed or opened. Views are drawn from it.

import { batch, computed, signal } from "../vendor/libraries.js";
import { at, changed, randomId, unique } from "./plain.js";

export const VIEWS = ["explore", "equations", "compare", "analyse", "fit", "track", "jobs"];

/** Empty until the saved work and the link have been read, so nothing is asked before. */
export const view = signal("");
export const workId = signal("seir-intervention");
export const works = signal(/** @type {Record<string, Work>} */ ({}));
/** Data files, by the key that forms name them with. */
export const uploads = signal(/** @type {Record<string, Upload>} */ ({}));
/** What the Jobs view has open, and the job typed into it. */
export const openedJob = signal("");
export const jobDraft = signal(/** @type {string | undefined} */ (undefined));
export const editing = signal(false);
export const notices = signal(/** @type {string[]} */ ([]));

export const builtIns = signal(/** @type {Model[]} */ ([]));
export const limits = signal(/** @type {Fields} */ ({}));

export const builtIn = (name) => builtIns.value.find((model) => model.name === name);

/** @returns {Work} */
export const workOf = (id) => at(works.value, id) ?? { id, name: id, model: id };

export const work = computed(() => workOf(workId.value));

/** @param {Key[]} path */
export function put(path, value, id = workId.value) {
  works.value = { ...works.value, [id]: changed(workOf(id), path, value) };
}

/** What a control needs to show and change one entry of the work. */
export const bound = (...path) => ({
  value: at(work.value, ...path),
  onValue: (value) => put(path, value),
});

export function notify(message) {
  notices.value = unique([...notices.value, message]);
}

/** Turn to another model. If it has no data yet, it takes those of the one that is left. */
export function select(id) {
  const left = work.value;
  batch(() => {
    workId.value = id;
    for (const task of ["fit", "track"]) {
      const series = at(left, "forms", task, "series");
      if (!series || at(work.value, "forms", task, "series")) continue;
      const unobserved = series.map((each) => ({ ...each, observe: undefined }));
      put(["forms", task, "series"], unobserved);
      for (const field of ["by", "each_table"]) {
        put(["forms", task, field], at(left, "forms", task, field));
      }
    }
  });
}

/** @param {Omit<Work, "id">} fields */
export function addWork(fields) {
  const taken = Object.values(works.value).map(({ name }) => name);
  let name = fields.name;
  for (let count = 2; taken.includes(name); count++) name = `${fields.name} (${count})`;
  const id = `own-${randomId()}`;
  batch(() => {
    works.value = { ...works.value, [id]: { ...fields, id, name } };
    select(id);
  });
}

export function removeWork() {
  batch(() => {
    works.value = changed(works.value, [workId.value], undefined) ?? {};
    workId.value = builtIns.value[0].name;
  });
}

/** A built-in is never changed: the first edit makes a copy, with all that was set up. */
export function editModel(text) {
  const { id, name } = work.value;
  if (builtIn(id)) return addWork({ ...work.value, name: `my-${name}`, model: text, lineage: id });
  batch(() => {
    put(["model"], text);
    put(["asOpened"], undefined);
  });
}
