// The Track view: filter many places' data, forecast them, score a backtest, and make a submission.

import { html, useState } from "../vendor/libraries.js";
import { AS, Button, Check, Field, FilePicker, Fold, Select } from "../parts/controls.js";
import { DataCard, DataReading } from "../parts/data.js";
import { ObservedCharts } from "../parts/forecasts.js";
import { ModelCard } from "../parts/model.js";
import { format, interval, percent, total } from "../parts/numbers.js";
import { Card, Figures, Lines, Table } from "../parts/readouts.js";
import { JobForm, JobResult, downloadResult } from "../parts/running.js";
import { Tracked } from "../parts/unknowns.js";
import { upload } from "../store/files.js";
import { edit, entry, formOf } from "../store/forms.js";
import { described } from "../store/model.js";
import { at, unique } from "../store/plain.js";
import { notify, select } from "../store/state.js";
import { LIKELIHOODS } from "./fit.js";

const TASK = "track";
const FIELDS = {
  horizon: { label: "Forecast horizon" },
  backtest: { label: "Origins to backtest", placeholder: "none" },
  target: { label: "Hub's target", placeholder: "Automatic", as: AS.text },
  reference_date: { label: "Reference date", placeholder: "the next row" },
  exclude: { label: "Places to leave out", placeholder: "such as US", as: AS.list },
  likelihood: { label: "Likelihood", choices: LIKELIHOODS },
};
const SHOWN = [
  "series",
  "by",
  "values",
  "priors",
  "drift",
  "each_table",
  "each_columns",
  "samples",
  ...Object.keys(FIELDS),
];

function Form() {
  const [{ each_table: table }, { answer: model }] = [formOf(TASK), described.value];
  const take = ([file]) =>
    upload(file).then(
      (key) => edit(TASK, ["each_table"], { file: key }),
      (error) => notify(error.message),
    );
  const suggest = (name) => html`<${Button} onPress=${() => select(name)}>${name}<//>`;
  const bare = model && !model.drift && !formOf(TASK).drift;
  return html`<${JobForm} task=${TASK} title="Track and forecast" action="Track" shown=${SHOWN}>
    ${bare && html`<p class="warning">Nothing in this model drifts. Tick a rate and give priors below, or begin from ${suggest("influenza")} or ${suggest("covid")}.</p>`}
    <div class="row">
      <${FilePicker} label="Table of places" onFiles=${take}>${table ? `Places: ${table.file ?? "the job's table"}` : "Add a table of each place's population…"}<//>
      ${table && html`<${Button} aria-label="Remove the table of places" onPress=${() => edit(TASK, ["each_table"], undefined)}>×<//>`}
    </div>
    <div class="fields">
      ${(table || formOf(TASK).each_columns) && html`<${Field} wide label="Values from its columns" as=${AS.labels} placeholder="N = population" ...${entry(TASK, "each_columns")} />`}
      ${Object.entries(FIELDS).map(([name, about]) => html`<${Field} ...${about} ...${entry(TASK, name)} />`)}
    </div>
    <${Check} label="Add sample trajectories to the submission" ...${entry(TASK, "samples")} />
    <${Fold} title="Values, priors and drift" open=${Boolean(formOf(TASK).values ?? formOf(TASK).priors ?? formOf(TASK).drift)}><${Tracked} /><//>
  <//>`;
}

/** As the package scores: the ratio is over the forecasts that the baseline made too. */
function scores({ wis, baseline_wis: theirs, within_50: half, within_95: most }, rows) {
  const sum = (column, own = rows) => total(own.map((row) => Number(column[row])));
  const both = rows.filter((row) => Number.isFinite(theirs[row]));
  const [mean, ...shares] = [wis, half, most].map((column) => sum(column) / rows.length);
  return [
    format(rows.length),
    format(mean),
    format(sum(wis, both) / sum(theirs, both), 3),
    ...shares.map(percent),
  ];
}

function Backtest({ backtest: { rows, locations, baseline, origins, notes } }) {
  const all = [...rows.wis.keys()];
  const [, score, relative, half, most] = scores(rows, all);
  const by = (
    name,
    labels,
  ) => html`<${Table} label="Scores by ${name}" head=${[name, "Forecasts", "Interval score", "Relative", "In 50%", "In 95%"]}
    rows=${unique(labels).map((label) => [
      String(label),
      ...scores(
        rows,
        all.filter((row) => labels[row] === label),
      ),
    ])} />`;
  return html`<${Figures} figures=${[
    ["Relative score", relative, `below 1 beats the ${baseline}`],
    ["Interval score", score, `from ${origins.length} origins`],
    ["In the 50% band", half, "of what came"],
    ["In the 95% band", most, "of what came"],
  ]} />
    <${Card} title="Backtest">
      ${by("Horizon", rows.horizon)}
      ${unique(locations).length > 1 && html`<${Fold} title="By place">${by("Place", locations)}<//>`}
      <${Lines} kind="notes" lines=${notes} />
    <//>`;
}

/** Of the first series: its last count, and the last row's median and 95% band. */
function outline({ levels, series, history }) {
  const [[name, { quantiles }]] = Object.entries(series);
  const last = (level) => quantiles[levels.indexOf(level)]?.at(-1);
  const seen = at(history, name)?.observed.map(total).findLast(Number.isFinite);
  return [
    format(seen),
    ...(Array.isArray(quantiles[0][0])
      ? ["by group", ""]
      : [format(last(0.5)), interval([last(0.025), last(0.975)])]),
  ];
}

function Submission({ result: { forecasts, failed, backtest }, state }) {
  const places = Object.keys(forecasts).sort();
  const [[place, choose], [log, setLog]] = [useState(places[0]), useState(false)];
  const forecast = forecasts[place];
  const aside = html`${places.length > 1 && html`<${Select} aria-label="Place" choices=${places} value=${place} onValue=${choose} />`}
    <${Check} label="Log scale" value=${log} onValue=${setLog} />
    <${Button} kind="" onPress=${() => downloadResult(state, "csv", "submission")}>Download the submission<//>`;
  return html`<${Card} title="Forecast${place && ` for ${place}`}" aside=${aside}>
      <${ObservedCharts} history=${forecast.history} forecast=${forecast} fitName="track" log=${log} />
      <${Lines} lines=${forecast.warnings} />
    <//>
    ${backtest && html`<${Backtest} backtest=${backtest} />`}
    <${Card} title="Places">
      <${Table} label="Forecasts by place" head=${["Place", "Last count", "Median at the horizon", "95% band"]}
        rows=${places.map((label) => [html`<${Button} onPress=${() => choose(label)}>${label || "the data"}<//>`, ...outline(forecasts[label])])} />
      <${Lines} lines=${Object.entries(failed).map(([label, why]) => `${label} is left out: ${why}`)} />
    <//>`;
}

export function Track() {
  return html`<aside><${ModelCard} /><${DataCard} task=${TASK} /><${Form} /></aside>
    <div class="results">
      <${JobResult} task=${TASK} Show=${Submission} hint="Add a file of counts, choose its column of places, and press Track.">
        <${DataReading} task=${TASK} />
      <//>
    </div>`;
}
