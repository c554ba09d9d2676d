// The Fit view: data, what to estimate, and the fit with its forecast.

import { html, useState } from "../vendor/libraries.js";
import { Chart, timeName } from "../parts/chart.js";
import { AS, Button, Check, Field, Fold, Select } from "../parts/controls.js";
import { DataCard, DataReading, reworded } from "../parts/data.js";
import { ForecastDownload, ObservedCharts } from "../parts/forecasts.js";
import { ModelCard } from "../parts/model.js";
import { format, interval, percent } from "../parts/numbers.js";
import { Card, Figures, Lines, Table } from "../parts/readouts.js";
import { JobForm, JobResult } from "../parts/running.js";
import { Unknowns } from "../parts/unknowns.js";
import { tryExample } from "../store/example.js";
import { entry, formOf } from "../store/forms.js";
import { kept, mapped, pick, some } from "../store/plain.js";

const TASK = "fit";
export const LIKELIHOODS = [
  [undefined, "Negative binomial"],
  ["poisson", "Poisson"],
  ["normal", "Normal"],
  ["lognormal", "Log-normal"],
];
const MORE = {
  starts: { label: "Starts of the search", placeholder: 16 },
  start: { label: "The run starts at", placeholder: "a row before the first" },
  delay: { label: "Delay of reports", placeholder: "gamma(mean=5, sd=2)" },
  smoothness: { label: "Sd between pieces", placeholder: 0.3 },
  curves: { label: "Outputs to follow", placeholder: "such as Rt", as: AS.list },
  derived: { label: "Derived values", placeholder: "such as 1 / gamma", as: AS.list },
  what_if: { label: "In the forecast", placeholder: "beta = 0.7 * beta", as: AS.values },
  level: { label: "Level of intervals", placeholder: 0.95 },
};
const IN_TABLE = [
  "estimate",
  "values",
  "priors",
  "bounds",
  "guess",
  "pieces",
  "profile",
  "shared",
  "pooled",
  "aside",
];
const SHOWN = ["series", "by", "likelihood", "horizon", ...IN_TABLE, ...Object.keys(MORE)];

function Form() {
  return html`<${JobForm} task=${TASK} title="What to estimate" action="Fit" shown=${SHOWN}>
    <p class="hint">What you neither estimate nor fix keeps the default shown. Fix the population, and the rates that you know, per day if the data have dates. 1/4.1 is a number too.</p>
    <${Unknowns} />
    <div class="fields">
      <${Field} label="Likelihood" choices=${LIKELIHOODS} ...${entry(TASK, "likelihood")} />
      <${Field} label="Forecast horizon" placeholder="no forecast" ...${entry(TASK, "horizon")} />
    </div>
    <${Fold} title="More options of the fit" open=${Boolean(some(pick(formOf(TASK), ...Object.keys(MORE))))}>
      <div class="fields">${Object.entries(MORE).map(([name, about]) => html`<${Field} ...${about} ...${entry(TASK, name)} />`)}</div>
    <//>
  <//>`;
}

function Curve({ name, curve: { time: x, estimate, low, high }, level }) {
  const series = [
    { kind: "band", name: `${name}, ${level} band`, x, low, high },
    { kind: "line", name, x, y: estimate },
  ];
  return html`<${Card} title=${name}><${Chart} title=${name} series=${series} x=${timeName(x)} y=${name} height=${240}>With its ${level} band.<//><//>`;
}

/** `said` are the warnings that are already on show. */
function OneFit({ fit, place, said, choice = null }) {
  const { forecast, profiles, derived, curves } = fit.extras;
  const [level, [log, setLog]] = [percent(fit.level), useState(false)];
  const rows = [
    ...fit.table.map((row) => [
      row.name,
      format(row.estimate),
      interval([row.low, row.high]),
      row.remark,
    ]),
    ...profiles.map((own) => [own.name, format(own.estimate), interval(own.interval), "profile"]),
    ...derived.map((own) => [own.name, format(own.estimate), interval(own.interval), "derived"]),
  ];
  const aside = html`${choice}<${Check} label="Log scale" value=${log} onValue=${setLog} />
    ${forecast && html`<${ForecastDownload} forecasts=${{ [place]: forecast }} />`}`;
  return html`<${Figures} figures=${[
    ["R₀", format(fit.r0), fit.r0_interval && `${level}: ${interval(fit.r0_interval)}`],
    [
      "Log-likelihood",
      format(fit.log_likelihood, 6),
      fit.converged ? "converged" : "not converged",
    ],
    ["AIC", format(fit.aic, 5), `${format(fit.degrees)} values estimated`],
  ]} />
    <${Card} title="Fit of ${fit.name}${place && ` in ${place}`}" aside=${aside}>
      <${ObservedCharts} history=${fit.series} forecast=${forecast} log=${log} />
    <//>
    <${Card} title="Estimates">
      <${Table} label="Estimates" head=${["Name", "Estimate", `${level} interval`, ""]} rows=${rows} />
      <${Lines} lines=${fit.warnings.filter((text) => !said.includes(text)).map(reworded)} />
      <${Lines} kind="notes" lines=${fit.notes.map(reworded)} />
    <//>
    ${Object.entries(curves).map(([name, curve]) => html`<${Curve} name=${name} curve=${curve} level=${level} />`)}`;
}

function ManyFits({ result: { fits, failed, shared = {}, pooled = {} }, said }) {
  const places = Object.keys(fits);
  const [place, choose] = useState(places[0]);
  const names = fits[place].table.map(({ name }) => name).slice(0, 6);
  const estimate = (fit, name) => format(fit.table.find((row) => row.name === name)?.estimate);
  const common = [
    ...Object.entries(shared).map(([name, row]) => [
      `${name}, shared`,
      format(row.estimate),
      interval([row.low, row.high]),
    ]),
    ...Object.entries(pooled).flatMap(([name, own]) => [
      [`${name}, median`, format(own.median), interval(own.median_interval)],
      [`${name}, sd of its logarithm`, format(own.sd), interval(own.sd_interval)],
    ]),
  ];
  const forecasts = some(
    kept(
      mapped(fits, (fit) => fit.extras.forecast),
      (_, own) => own,
    ),
  );
  return html`<${Card} title="Places" aside=${forecasts && html`<${ForecastDownload} forecasts=${forecasts} />`}>
      ${common.length > 0 && html`<${Table} label="Values in common" head=${["", "Estimate", "Interval"]} rows=${common} />`}
      <${Table} label="Estimates by place" head=${["Place", ...names, "R₀"]} rows=${Object.entries(
        fits,
      ).map(([label, fit]) => [
        html`<${Button} onPress=${() => choose(label)}>${label}<//>`,
        ...names.map((name) => estimate(fit, name)),
        format(fit.r0),
      ])} />
      <${Lines} lines=${Object.entries(failed).map(([label, why]) => `${label} has no fit: ${why}`)} />
    <//>
    <${OneFit} fit=${fits[place]} place=${place} said=${said}
      choice=${html`<${Select} aria-label="Place" choices=${places} value=${place} onValue=${choose} />`} />`;
}

const Fitted = ({ result, said }) =>
  result.fits
    ? html`<${ManyFits} result=${result} said=${said} />`
    : html`<${OneFit} fit=${result} place="" said=${said} />`;

export function Fit() {
  return html`<aside>
      <${ModelCard} />
      <${DataCard} task=${TASK}>
        <p class="hint">No file at hand? <${Button} onPress=${tryExample}>Try a synthetic outbreak<//></p>
      <//>
      <${Form} />
    </aside>
    <div class="results">
      <${JobResult} task=${TASK} Show=${Fitted} hint="Add a data file, tick what to estimate, and press Fit.">
        <${DataReading} task=${TASK} />
      <//>
    </div>`;
}
