// The Fit view's data: a file, the options that it is read with, and what came of them.

import { besideField, latest, post } from "./api.js";
import { $, el, fillList, fillSelect } from "./dom.js";
import { format, total } from "./numbers.js";

const AUTOMATIC = ["", "Automatic"];
// The options of reading, each with the choices to offer or an example to show.
const USUAL = {
  value: { label: "Values", choices: [AUTOMATIC] },
  time: { label: "Times", choices: [AUTOMATIC] },
  kind: {
    label: "The values are",
    choices: [AUTOMATIC, ["incidence", "Counts per period"], ["cumulative", "Cumulative counts"], ["level", "A level"]],
  },
  where: { label: "Only rows with", example: "column=value" },
  since: { label: "From", example: "the first row" },
  until: { label: "Until", example: "the last row" },
};
const RARE = {
  combine: { label: "Rows of one date", choices: [AUTOMATIC, "sum", "mean", "last"] },
  count_rows: { label: "Each row is one case", choices: [AUTOMATIC, ["true", "Yes"], ["false", "No"]] },
  date_order: { label: "Order of dates", choices: [AUTOMATIC, "dmy", "mdy", "ymd"] },
  weeks: { label: "Weeks", choices: [AUTOMATIC, ["iso", "ISO"], ["mmwr", "MMWR"]] },
  dated_by: { label: "A date is its period's", choices: [AUTOMATIC, "start", "end"] },
  absent: { label: "Absent rows are", choices: [AUTOMATIC, "missing", "zero"] },
  decimal: { label: "Decimal mark", choices: [AUTOMATIC, [".", "Point"], [",", "Comma"]] },
  period: { label: "A row's period", example: "the usual spacing" },
  sheet: { label: "Sheet", choices: [AUTOMATIC] },
  encoding: { label: "Encoding", example: "Automatic" },
};
const OPTIONS = { ...USUAL, ...RARE };
const NUMERIC = ["since", "until", "period"];
const MENTION = /(\w+) \(--[\w-]+\)/g;

const controls = {};
let file = null;

/** Messages name an option as Python and the command line do, and here it has a label. */
export const reworded = (message) =>
  message.replace(MENTION, (whole, name) => (name in OPTIONS ? `“${OPTIONS[name].label}”` : whole));

function where(text) {
  const pairs = text.split(";").filter((part) => part.trim()).map((part) => part.split(/=(.*)/s, 2));
  if (pairs.some((pair) => pair.length < 2)) throw new Error("Choose rows as column=value, with ; between several.");
  return Object.fromEntries(pairs.map((pair) => pair.map((word) => word.trim())));
}

/** The data as a job gives them. */
export function dataSource() {
  if (!file) throw new Error("Add a data file first.");
  const read = (name, text) => {
    if (name === "where") return where(text);
    if (name === "count_rows") return text === "true";
    return NUMERIC.includes(name) && Number.isFinite(Number(text)) ? Number(text) : text;
  };
  const given = Object.values(controls).map(({ name, value }) => [name, value]).filter(([, text]) => text.trim());
  return { ...file, ...Object.fromEntries(given.map(([name, text]) => [name, read(name, text)])) };
}

function buildOptions(onchange) {
  const field = ([name, { label, choices, example }]) => {
    const control = choices ? fillSelect(el("select"), choices) : el("input", { placeholder: example });
    controls[name] = Object.assign(control, { name, onchange });
    return el("label", { className: "field" }, label, control);
  };
  $("usual-options").replaceChildren(...Object.entries(USUAL).map(field));
  $("rare-options").replaceChildren(...Object.entries(RARE).map(field));
  $("selections").replaceChildren();
  controls.where.setAttribute("list", "selections");
}

function offerColumns(columns, reading) {
  for (const name of ["value", "time"]) {
    const guess = !controls[name].value && reading?.[name].join(" + ");
    fillSelect(controls[name], [guess ? ["", `Automatic: ${guess}`] : AUTOMATIC, ...columns]);
  }
}

/** Point to the option that would settle an error, and offer what it could be. */
function showDoubt(message, { option, candidates = [], columns = [] } = {}) {
  $("data-error").textContent = reworded(message);
  $("more-options").open ||= [...message.matchAll(MENTION)].some(([, name]) => name in RARE);
  for (const control of Object.values(controls)) control.ariaInvalid = control.name === option;
  if (columns.length) offerColumns(columns);
  if (option === "where") $("selections").replaceChildren(...candidates.map((each) => new Option(each)));
  if (option === "sheet") fillSelect(controls.sheet, [AUTOMATIC, ...candidates]);
}

function summary(counts) {
  const known = counts.values.map(total).filter(Number.isFinite);
  const largest = known.reduce((most, value) => Math.max(most, value), -Infinity);
  const sum = [null, "incidence"].includes(counts.kind) ? `, and the sum is ${format(total(known))}` : "";
  return `${format(known.length)} rows with a value, from ${counts.times[0]} to ${counts.times.at(-1)}. ` +
    `The largest is ${format(largest)}${sum}.`;
}

async function encoded(given) {
  const bytes = new Uint8Array(await given.arrayBuffer());
  let text = "";
  for (let at = 0; at < bytes.length; at += 8192) text += String.fromCharCode(...bytes.subarray(at, at + 8192));
  return btoa(text);
}

/** `onRead` gets the counts, or null if they could not be read. Gives the function that takes a file. */
export function startUpload(onRead) {
  const read = latest(async () => {
    $("data-summary").textContent = "Reading…";
    let [counts, problem] = [null, null];
    try {
      counts = await post("data", { data: dataSource() });
      offerColumns(counts.reading?.columns ?? [], counts.reading);
    } catch (error) {
      problem = error;
    }
    showDoubt(problem?.field?.startsWith("data") ? besideField(problem) : problem?.message ?? "", problem?.choices);
    const notes = counts?.notes ?? [];
    // A note that names an option asks for a decision.
    const doubts = [...notes.filter((note) => note.match(MENTION)), ...(counts?.warnings ?? [])];
    $("data-summary").textContent = counts ? summary(counts) : "The file has not been read.";
    fillList($("data-warnings"), doubts.map(reworded));
    fillList($("data-notes"), notes.filter((note) => !doubts.includes(note)));
    $("reading").hidden = false;
    onRead(counts);
  });

  async function take(given) {
    if (!given) return;
    $("file-name").textContent = given.name;
    file = { name: given.name, base64: await encoded(given) };
    buildOptions(read);
    read();
  }

  $("data-file").onchange = ({ target }) => take(target.files[0]);
  $("fit").ondragover = (event) => {
    event.preventDefault();
    $("drop").classList.add("over");
  };
  $("fit").ondragleave = () => $("drop").classList.remove("over");
  $("fit").ondrop = (event) => {
    event.preventDefault();
    $("drop").classList.remove("over");
    take(event.dataTransfer.files[0]);
  };
  return take;
}
