// A form's data: files, the options that they are read with, and what came of them.

import { batch, html, useId } from "../vendor/libraries.js";
import { giveBack, upload } from "../store/files.js";
import { edit, entry, formOf, observed } from "../store/forms.js";
import { described } from "../store/model.js";
import { at, pick } from "../store/plain.js";
import { readers } from "../store/reading.js";
import { notify, uploads } from "../store/state.js";
import { Chart, GREY, timeName } from "./chart.js";
import { AS, Button, Field, FilePicker, Fold } from "./controls.js";
import { format, total } from "./numbers.js";
import { Card, Dimmed, Failure, Lines, Waiting } from "./readouts.js";

const AUTOMATIC = [undefined, "Automatic"];
const among = (...choices) => ({ choices: [AUTOMATIC, ...choices] });
const USUAL = {
  value: { label: "Values" },
  time: { label: "Times" },
  kind: {
    label: "The values are",
    ...among(
      ["incidence", "Counts per period"],
      ["cumulative", "Cumulative counts"],
      ["level", "A level"],
    ),
  },
  where: { label: "Only rows with", placeholder: "column = value", as: AS.labels },
  since: { label: "From", placeholder: "the first row" },
  until: { label: "Until", placeholder: "the last row" },
};
const RARE = {
  combine: { label: "Rows of one date", ...among("sum", "mean", "last") },
  count_rows: { label: "Each row is one case", ...among([true, "Yes"], [false, "No"]) },
  groups: { label: "Column of groups" },
  date_order: { label: "Order of dates", ...among("dmy", "mdy", "ymd") },
  weeks: { label: "Weeks", ...among(["iso", "ISO"], ["mmwr", "MMWR"]) },
  dated_by: { label: "A date is its period's", ...among("start", "end") },
  absent: { label: "Absent rows are", ...among("missing", "zero") },
  missing: { label: "Marks of a missing value", placeholder: "such as -999", as: AS.list },
  decimal: { label: "Decimal mark", ...among([".", "Point"], [",", "Comma"]) },
  period: { label: "A row's period", placeholder: "the usual spacing" },
  sheet: { label: "Sheet", placeholder: "Automatic" },
  separator: { label: "Separator", placeholder: "Automatic", as: AS.text },
  encoding: { label: "Encoding", placeholder: "Automatic", as: AS.text },
};
const OPTIONS = { ...USUAL, ...RARE };
const MENTION = /(\w+) \(--[\w-]+\)/g;

/** Messages name an option as Python and the command line do, and here it has a label. */
export const reworded = (message) =>
  message.replace(MENTION, (whole, name) =>
    at(OPTIONS, name) ? `“${OPTIONS[name].label}”` : whole,
  );

/** A file's headings, from whichever answer has them. */
function columnsOf({ answer, error }) {
  return error?.choices?.columns?.length ? error.choices.columns : (answer?.reading?.columns ?? []);
}

function Options({ task, place, table }) {
  const { answer, error, stale } = readers[task].read.value;
  const [columns, doubt, offers] = [columnsOf({ answer, error }), error?.choices ?? {}, useId()];
  const field = ([name, about]) => {
    const guess = !stale && at(answer, "reading", name)?.join?.(" + ");
    const own = entry(task, "series", place, name);
    const first =
      guess && !own.value
        ? [undefined, `Automatic: ${guess}`]
        : name === "groups"
          ? [undefined, "None"]
          : AUTOMATIC;
    const more = ["value", "time", "groups"].includes(name) ? { choices: [first, ...columns] } : {};
    const doubted = doubt.option === name && {
      "aria-invalid": true,
      list: about.choices || more.choices ? undefined : offers,
    };
    return html`<${Field} key=${name} ...${about} ...${more} ...${doubted} ...${own} />`;
  };
  return html`<div class="fields">${Object.entries(table).map(field)}</div>
    <datalist id=${offers}>${doubt.candidates?.map((text) => html`<option value=${text} />`)}</datalist>`;
}

export async function takeData(task, file) {
  const place = readers[task].place.value;
  try {
    const key = await upload(file);
    const [series = [], old] = [formOf(task).series, at(formOf(task), "series", place)];
    // The same file again keeps its options. Another's columns would not be these.
    const own = old?.file === key ? old : { ...pick(old, "observe"), file: key };
    batch(() => {
      edit(task, ["series"], series.toSpliced(place, 1, own));
      if (old?.file && old.file !== key && series.length === 1) edit(task, ["by"], undefined);
    });
  } catch (error) {
    notify(error.message);
  }
}

/** `children` offer data to try. */
export function DataCard({ task, children }) {
  const {
    chosen,
    place: { value: place },
    read,
  } = readers[task];
  const [{ series = [] }, { error }] = [formOf(task), read.value];
  const source = series[place];
  const file = at(uploads.value, source?.file ?? "");
  const rare = [...(error?.message.matchAll(MENTION) ?? [])].some(([, name]) => at(RARE, name));
  const add = () =>
    batch(() => {
      edit(task, ["series"], [...series, pick(source, "file", "time", "where", "since", "until")]);
      chosen.value = series.length;
    });
  return html`<${Card} title="Data">
    ${
      series.length > 1 &&
      html`<${Field} label="Series" value=${place} onValue=${(next) => (chosen.value = next)}
      choices=${series.map((each, index) => [index, `${index + 1}: ${observed(each)}`])} />`
    }
    <${FilePicker} kind="drop" label="Data file" onFiles=${([given]) => takeData(task, given)}>
      <strong>${file?.name ?? source?.file ?? (source?.values ? "The job's own numbers" : "Drop a file here, or choose one")}</strong>
      <span class="hint">${source?.file && !file ? "Choose this file" : "CSV, TSV, Excel or Parquet, as it was downloaded"}</span>
    <//>
    ${!source && children}
    ${
      source &&
      html`<div key=${place}>
      <div class="fields">
        <${Field} label="The data observe" choices=${described.value.answer?.outputs ?? []}
          ...${entry(task, "series", place, "observe")} value=${observed(source)} />
        <${Field} label="Column of places" ...${entry(task, "by")}
          choices=${[[undefined, "None: one place"], ...columnsOf(read.value)]} />
      </div>
      <${Options} task=${task} place=${place} table=${USUAL} />
      <${Fold} title="More options of reading" open=${rare || Object.keys(pick(source, ...Object.keys(RARE))).length > 0}>
        <${Options} task=${task} place=${place} table=${RARE} />
      <//>
      <${Failure} error=${error && { ...error, message: reworded(error.message) }} beside=${[error?.field]} />
      <div class="row">
        ${file && html`<${Button} onPress=${() => giveBack(file.name ?? "data", file)}>Download the file<//>`}
        <${Button} onPress=${add}>Add a series<//>
        <${Button} onPress=${() => edit(task, ["series", place], undefined)}>Remove this series<//>
      </div>
    </div>`
    }
  <//>`;
}

function summary({ values, times, kind, groups, per_period: counts }, apart) {
  const known = (apart ? counts.flat() : counts.map(total)).filter(Number.isFinite);
  const largest = known.reduce((most, value) => Math.max(most, value), -Infinity);
  const sum = kind === "level" || apart ? "" : `, and the sum is ${format(total(known))}`;
  const rows = (apart ? values.flat() : values.map(total)).filter(Number.isFinite).length;
  const places = apart ? ` in ${groups.length} places` : "";
  return `${format(rows)} rows with a value${places}, from ${times[0]} to ${times.at(-1)}. The largest is ${format(largest)}${sum}.`;
}

function Counts({ counts, source }) {
  const { times: x, groups, per_period: rows, notes, warnings } = counts;
  const name = counts.kind === "cumulative" ? `new ${counts.name}` : counts.name;
  const series = groups.length
    ? groups.map((label, colour) => ({
        kind: "line",
        name: label,
        x,
        y: rows.map((row) => row[colour]),
        colour,
      }))
    : [{ kind: "points", name, x, y: rows, colour: GREY, unlisted: true }];
  // A note that names an option asks for a decision.
  const doubts = [...notes.filter((note) => note.match(MENTION)), ...warnings];
  const rowsOf = source.where ? ` (${AS.labels.show(source.where)})` : "";
  return html`<p class="hint" role="status">${source.name ?? name}${rowsOf}: ${summary(counts, groups.length > 0)}</p>
    <${Chart} title="The data" series=${series} x=${timeName(x)} y=${name} height=${240} />
    <${Lines} lines=${doubts.map(reworded)} />
    <${Lines} kind="notes" lines=${notes.filter((note) => !doubts.includes(note))} />`;
}

export function DataReading({ task }) {
  const { answer, asked, stale, busy } = readers[task].read.value;
  if (!formOf(task).series?.length || !(answer || busy)) return null;
  return html`<${Card} title="The data, as read" aside=${busy && html`<${Waiting}>Reading…<//>`}>
    ${answer && html`<${Dimmed} stale=${stale}><${Counts} counts=${answer} source=${asked?.data} /><//>`}
  <//>`;
}
