// The Fit view's results: the data, then the fit and its forecast over them.

import { band, colour, draw, line, points } from "./charts.js";
import { $, fillFigures, fillList, table } from "./dom.js";
import { downloadButtons } from "./jobs.js";
import { format, total } from "./numbers.js";
import { reworded } from "./upload.js";

const DOTS = { color: "#6b7a89", size: 5.5 };
const BANDS = [[0.025, 0.975], [0.25, 0.75]];

const axisOf = (times) => (typeof times[0] === "string" ? "date" : "time");

export function showCounts(counts) {
  $("fit-title").textContent = "Data";
  $("fit-result").hidden = true;
  $("fit-figures").replaceChildren();
  if (!counts) return Plotly.purge($("fit-chart"));
  const name = counts.kind === "cumulative" ? `new ${counts.name}` : counts.name;
  const dots = points(counts.times, counts.per_period.map(total), name, DOTS);
  return draw($("fit-chart"), [dots], { x: axisOf(counts.times), y: name });
}

function fitTraces({ times, observed, expected, error }) {
  // On a log scale, so that the band stays above zero.
  const edge = (sign) => expected.map((mean, at) => (mean > 0 ? mean * Math.exp((sign * 1.96 * error[at]) / mean) : mean));
  const group = { legendgroup: "fit" };
  return [
    ...(Array.isArray(expected[0]) ? [] : [band(times, edge(-1), edge(1), colour(0), group)]),
    points(times, observed.map(total), "data", DOTS),
    line(times, expected.map(total), "fit, with 95% band", colour(0), group),
  ];
}

function forecastTraces({ levels, series }, name) {
  const { times, quantiles } = series[name];
  const at = (level) => quantiles[levels.indexOf(level)].map(total);
  const group = { legendgroup: "forecast" };
  return [
    ...BANDS.map(([low, high]) => band(times, at(low), at(high), colour(2), group)),
    line(times, at(0.5), "forecast, with 50% and 95% bands", colour(2), group),
  ];
}

export function showFit(job, { result: fit, warnings }) {
  const [[name, series]] = Object.entries(fit.series);
  const { forecast } = fit.extras;
  const level = `${format(100 * fit.level)}%`;
  $("fit-title").textContent = `Fit of ${fit.name}`;
  fillFigures($("fit-figures"), [
    ["R₀", format(fit.r0), fit.r0_interval && `${level}: ${fit.r0_interval.map((end) => format(end, 3)).join(" to ")}`],
    ["Log-likelihood", format(fit.log_likelihood, 6), fit.converged ? "converged" : "not converged"],
    ["AIC", format(fit.aic, 5), `${format(fit.degrees)} values estimated`],
  ]);
  const rows = fit.table.map((row) =>
    [row.name, format(row.estimate), `${format(row.low, 3)} to ${format(row.high, 3)}`, row.remark]);
  $("estimates").replaceChildren(table(["Name", "Estimate", `${level} interval`, ""], rows));
  fillList($("fit-warnings"), [...fit.warnings, ...warnings].map(reworded));
  fillList($("data-notes"), fit.notes.map(reworded));
  fillList($("data-warnings"));
  $("fit-downloads").replaceChildren(...downloadButtons(job, $("fit-error")));
  $("fit-result").hidden = false;
  const traces = [...fitTraces(series), ...(forecast ? forecastTraces(forecast, name) : [])];
  draw($("fit-chart"), traces, { x: axisOf(series.times), y: name });
}
