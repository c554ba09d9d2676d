// Sensitivities: elasticities at the present values, and Sobol indices over their ranges.

import { html } from "../vendor/libraries.js";
import { Chart, timeName } from "../parts/chart.js";
import { AS, Field } from "../parts/controls.js";
import { timeline } from "../parts/curves.js";
import { format, interval, numeric, total } from "../parts/numbers.js";
import { Card, Lines, Table } from "../parts/readouts.js";
import { JobForm } from "../parts/running.js";
import { Spreads } from "../parts/values.js";
import { entry } from "../store/forms.js";
import { at, some } from "../store/plain.js";

const MOST_BARS = 20;

const Timing = ({ task, example }) => html`
  <${Field} wide label="Measures" as=${AS.list} ...${entry(task, "measures")} />
  <p class="hint wide">${example}</p>
  <${Field} label="Run until" ...${entry(task, "until")} />
  <${Field} label="A row every" ...${entry(task, "every")} />`;

export const SensitivityForm =
  () => html`<${JobForm} task="sensitivity" title="Local sensitivity" action="Differentiate"
    shown=${["measures", "until", "every", "by", "outputs"]}>
  <div class="fields">
    <${Timing} task="sensitivity" example="Such as R0, endemic(I), peak(I), peak_time(I), final(R) or total(onset)." />
    <${Field} label="Outputs over time" as=${AS.list} placeholder="none" ...${entry("sensitivity", "outputs")} />
    <${Field} label="By" as=${AS.list} placeholder="every value" ...${entry("sensitivity", "by")} />
  </div>
<//>`;

export const SobolForm =
  () => html`<${JobForm} task="sobol" title="Global sensitivity" action="Sample" shown=${["measures", "until", "every"]}>
  <div class="fields"><${Timing} task="sobol" example="Such as R0, peak(I), peak_time(I), final(R) or total(onset)." /></div>
  <${Spreads} task="sobol" />
<//>`;

/** Bars for the names with the largest numbers. `tables` are by series, then by name. */
function Bars({ title, y, tables, children }) {
  const first = Object.values(tables)[0];
  const size = (name) => Math.abs(total(first[name])) || 0;
  const x = Object.keys(first)
    .toSorted((one, other) => size(other) - size(one))
    .slice(0, MOST_BARS);
  const series = Object.entries(tables).map(([name, table], colour) => ({
    kind: "bars",
    name,
    x,
    y: x.map((own) => total(table[own])),
    colour,
  }));
  return html`<${Chart} title=${title} series=${series} x="name" y=${y} height=${90 + 26 * x.length}>
    ${children}${Object.keys(first).length > MOST_BARS && ` These are the largest ${MOST_BARS}.`}
  <//>`;
}

export function Sensitivities({ result }) {
  const { outputs, elasticities, derivatives, over_time: timed, times, status } = result;
  if (Array.isArray(status))
    return html`<p class="card wide hint">This job has a batch of values. Download its table.</p>`;
  const overTime = (name) => {
    if (Array.isArray(outputs[name][0]))
      return html`<p class="hint">It has groups. Download the job's table.</p>`;
    const x = timeline(times, result.start_date);
    const series = Object.entries(elasticities[name]).map(([by, rows], colour) => ({
      kind: "line",
      name: by,
      x,
      y: rows.map(total),
      colour,
    }));
    return html`<${Chart} title="Elasticities of ${name}" series=${series} x=${timeName(x)} y="elasticity" />`;
  };
  const measure = (
    name,
  ) => html`<${Bars} title="Elasticities of ${name}" y="elasticity" tables=${{ [name]: elasticities[name] }}>
      The change in ${name}, in percent, for each percent that a value rises.
    <//>
    <${Table} label="Sensitivity of ${name}" head=${["By", "Elasticity", "Derivative"]}
      rows=${Object.entries(derivatives[name]).map(([by, own]) => [by, format(total(elasticities[name][by])), Array.isArray(own) ? "by group" : format(own)])} />`;
  return html`<${Lines} lines=${status === "ok" ? [] : [status]} />
    ${Object.keys(outputs).map((name) =>
      timed.includes(name)
        ? html`<${Card} title="${name} over time">${overTime(name)}<//>`
        : html`<${Card} title="${name} = ${format(outputs[name])}" wide=${false}>${measure(name)}<//>`,
    )}`;
}

export function SobolIndices({ result: { measures, runs } }) {
  return Object.entries(measures).map(([name, own]) => {
    if (Array.isArray(own.mean) || !some(own.total))
      return html`<p class="card wide hint">${name}: see the full report.</p>`;
    const cells = (key, by) => [
      format(numeric(at(own, key, by)), 3),
      interval(at(own, `${key}_interval`, by), 3),
    ];
    return html`<${Card} title="${name}: mean ${format(own.mean)}, sd ${format(own.sd, 3)}">
      <${Bars} title="Sobol indices of ${name}" y="share of the variance" tables=${{ total: own.total, "first order": own.first }}>
        From ${format(runs)} runs. A total index counts a value's interactions with the others.
      <//>
      <${Table} label="Indices of ${name}" head=${["", "Total", "Interval", "First order", "Interval", "PRCC"]}
        rows=${Object.keys(own.total).map((by) => [by, ...cells("total", by), ...cells("first", by), cells("prcc", by)[0]])} />
    <//>`;
  });
}
