// Opening files: a model with the tables that it names, or a job with its data.

import { batch, parseToml } from "../vendor/libraries.js";
import { attachment, modelText, upload } from "./files.js";
import { turnTo, workFrom } from "./forms.js";
import { hasForm } from "./jobs.js";
import { mapped } from "./plain.js";
import { addWork, builtIn, editModel, editing, jobDraft, notify, put } from "./state.js";
import { select, view, work, works } from "./state.js";

const MODEL_OR_JOB = /\.(toml|xml|sbml|json)$/i;

const baseName = (path) => String(path).split(/[/\\]/).at(-1);

/** The job in a job file or a saved result, or null. */
function jobIn(text) {
  try {
    const found = text.trimStart().startsWith("{") ? JSON.parse(text) : parseToml(text);
    const job = found.result && found.job ? found.job : found;
    return job.task ? JSON.parse(JSON.stringify(job)) : null;
  } catch {
    return null;
  }
}

async function attach(files) {
  const contents = await Promise.all(files.map(attachment));
  batch(() => files.forEach(({ name }, at) => put(["files", name], contents[at])));
}

/** The same file again takes its own place, unless that would lose edits that were made here. */
function openModel(name, text) {
  const same = Object.values(works.value).find((each) => each.asOpened === name);
  if (!same) return addWork({ name, model: text, asOpened: name });
  select(same.id);
  put(["model"], text);
}

async function openJobFile(name, job, others) {
  if (!hasForm(job))
    return void ([jobDraft.value, view.value] = [JSON.stringify(job, null, 2), "jobs"]);
  const named = (source) => (source?.file ? { ...source, file: baseName(source.file) } : source);
  const data = job.data && mapped(job.data, named);
  const table = named(
    typeof job.each_table === "string" ? { file: job.each_table } : job.each_table,
  );
  const dataFiles = [...Object.values(data ?? {}), table].map((source) => source?.file);
  const modelFile = others.find((file) => file.name === baseName(job.model));
  const model = modelFile ? await modelText(modelFile) : job.model;
  await Promise.all(others.filter((file) => dataFiles.includes(file.name)).map(upload));
  addWork(workFrom({ ...job, model, data, each_table: table }, name));
  await attach(others.filter((file) => file !== modelFile && !dataFiles.includes(file.name)));
  turnTo(job.task);
}

/** Files that are chosen together belong together. Tables alone go to the model in hand. */
export async function openFiles(files) {
  try {
    const mains = files.filter(({ name }) => MODEL_OR_JOB.test(name));
    const texts = await Promise.all(
      mains.map((file) => (/\.json$/i.test(file.name) ? file.text() : modelText(file))),
    );
    const jobs = texts.map(jobIn);
    // Of several models, the one to open is that which no other extends.
    const isBase = ({ name }, own) => texts.some((text, at) => at !== own && text.includes(name));
    const main =
      mains.find((_, at) => jobs[at]) ?? mains.find((file, at) => !isBase(file, at)) ?? mains[0];
    const [job, text] = [jobs[mains.indexOf(main)], texts[mains.indexOf(main)]];
    const others = files.filter((file) => file !== main);
    if (job) return await openJobFile(main.name, job, others);
    const contents = await Promise.all(others.map(attachment));
    batch(() => {
      if (main) openModel(main.name, text);
      else if (builtIn(work.value.id)) editModel(builtIn(work.value.id)?.text);
      others.forEach(({ name }, at) => put(["files", name], contents[at]));
      if (!main) editing.value = true;
    });
  } catch (error) {
    notify(error.message);
  }
}
