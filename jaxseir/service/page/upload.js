// The Fit view's data: a file, the options that it is read with, and what came of them.

import { latest, post } from "./api.js";
import { $, el, fillList, fillSelect } from "./dom.js";
import { format, total } from "./numbers.js";

const AUTOMATIC = ["", "Automatic"];
const KINDS = [AUTOMATIC, ["incidence", "Counts per period"], ["cumulative", "Cumulative counts"], ["level", "A level"]];
const LABELS = { value: "Values", time: "Times", kind: "The values are", since: "From", until: "Until", where: "Only rows with" };
const EXAMPLES = { since: "the first row", until: "the last row", where: "state=Virginia" };

let file = null;
let options = {};
let choices = {};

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
    return ["since", "until"].includes(name) && Number.isFinite(Number(text)) ? Number(text) : text;
  };
  const given = Object.entries(options).filter(([, text]) => text.trim());
  return { ...file, ...Object.fromEntries(given.map(([name, text]) => [name, read(name, text)])) };
}

function showOptions(read, doubted) {
  const focused = document.activeElement?.name;
  const fields = Object.keys({ ...LABELS, ...choices }).map((name) => {
    const control = choices[name]
      ? fillSelect(el("select"), choices[name], options[name] ?? "")
      : el("input", { value: options[name] ?? "", placeholder: EXAMPLES[name] ?? "" });
    const onchange = () => {
      options[name] = control.value;
      read();
    };
    Object.assign(control, { name, onchange, ariaInvalid: name === doubted });
    return el("label", { className: "field" }, LABELS[name] ?? name.replace("_", " "), control);
  });
  $("reading").replaceChildren(...fields);
  $("reading").hidden = false;
  fields.find((field) => field.control.name === focused)?.control.focus();
}

function offerColumns(columns, reading) {
  for (const name of ["value", "time"]) {
    const guess = !options[name] && reading?.[name].join(" + ");
    choices[name] = [guess ? ["", `Automatic: ${guess}`] : AUTOMATIC, ...columns];
  }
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
      const { option, candidates, columns } = error.choices ?? {};
      if (columns?.length) offerColumns(columns);
      if (candidates?.length && !(option in LABELS)) choices[option] = [AUTOMATIC, ...candidates.map(String)];
    }
    $("data-error").textContent = problem?.message.replace(/^data[\w.]*: /, "") ?? "";
    $("data-summary").textContent = counts ? summary(counts) : "The file has not been read.";
    fillList($("data-notes"), counts?.notes);
    showOptions(read, problem?.choices?.option);
    onRead(counts);
  });

  async function take(given) {
    if (!given) return;
    $("file-name").textContent = given.name;
    file = { name: given.name, base64: await encoded(given) };
    [options, choices] = [{}, { kind: KINDS }];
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
