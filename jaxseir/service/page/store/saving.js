// The store is kept in the browser. Each model and file is saved apart, so tabs can share it.

import { createStore, effect, entries, promisifyRequest } from "../vendor/libraries.js";
import { at, kept } from "./plain.js";
import { builtIn, jobDraft, notify, uploads, workId, works } from "./state.js";

// A later form of what is saved gets a store of its own, and reads this one.
const shelf = createStore("jaxseir-1", "kept");
const TABLES = { work: works, upload: uploads };
const SINGLES = { workId, jobDraft };

function cannotSave() {
  notify("This browser will not keep your work. Download what you need before you leave.");
}

/** Committed at once, or a reload straight after would abort it. */
function save(key, value) {
  shelf("readwrite", (store) => {
    if (value === undefined) store.delete(key);
    else store.put(value, key);
    store.transaction.commit();
    return promisifyRequest(store.transaction);
  }).catch(cannotSave);
}

function load(saved) {
  for (const [kind, table] of Object.entries(TABLES)) {
    const own = saved.filter(([key]) => key[0] === kind);
    table.value = Object.fromEntries(own.map(([key, value]) => [key[1], value]));
  }
  for (const [name, single] of Object.entries(SINGLES)) {
    single.value = saved.find(([key]) => key === name)?.[1] ?? single.value;
  }
  if (!at(works.value, workId.value) && !builtIn(workId.value)) workId.value = "seir-intervention";
}

function saveChanges(kind, table) {
  let before = table.peek();
  effect(() => {
    const now = table.value;
    for (const key of Object.keys({ ...before, ...now })) {
      const value = at(now, key);
      if (value === at(before, key)) continue;
      save([kind, key], value);
    }
    before = now;
  });
}

/** Load what was saved, and from then on save each change as it is made. */
export async function startSaving() {
  try {
    load(await entries(shelf));
  } catch {
    return cannotSave();
  }
  for (const [kind, table] of Object.entries(TABLES)) saveChanges(kind, table);
  for (const [name, single] of Object.entries(SINGLES)) {
    effect(() => save(name, single.value));
  }
  const used = Object.values(works.value)
    .flatMap(({ forms = {} }) => Object.values(forms))
    .flatMap((form) => [...(form.series ?? []), form.each_table])
    .map((source) => source?.file);
  uploads.value = kept(uploads.value, (key) => used.includes(key));
}
