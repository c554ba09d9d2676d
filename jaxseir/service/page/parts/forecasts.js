// Data, fits and forecasts as a chart's series.

import { html } from "../vendor/libraries.js";
import { download } from "../store/api.js";
import { at } from "../store/plain.js";
import { Chart, GREY, fan, timeName } from "./chart.js";
import { Button } from "./controls.js";
import { total } from "./numbers.js";
import { csv } from "./tables.js";

/** Quantiles do not add up, so groups are drawn one by one. `part` takes one's from a row. */
function Observed({ title, name, fitted, forecast, part, fitName, log }) {
  const [x, expected] = [fitted.times, fitted.expected.map(part)];
  // On a log scale, so that the band stays above zero.
  const edge = (sign) =>
    expected.map((mean, row) =>
      mean > 0 ? mean * Math.exp((sign * 1.96 * part(fitted.error[row])) / mean) : mean,
    );
  const ahead = at(forecast?.series, name);
  const quantile = (level) => ahead.quantiles[forecast.levels.indexOf(level)]?.map(part);
  const series = [
    { kind: "band", name: `${fitName}, 95% band`, x, low: edge(-1), high: edge(1), colour: 0 },
    { kind: "points", name: "data", x, y: fitted.observed.map(part), colour: GREY },
    { kind: "line", name: fitName, x, y: expected, colour: 0 },
    ...(ahead ? fan("forecast", ahead.times, quantile, [95, 50], 2) : []),
  ];
  return html`<${Chart} title=${title} series=${series} x=${timeName(x)} y=${title} log=${log}>
    The band round the ${fitName} is of its expected value, at 95%.
    ${ahead && " The forecast's bands hold 50% and 95% of the counts to come."}
  <//>`;
}

export function ObservedCharts({ history, forecast, fitName = "fit", log = false }) {
  return Object.entries(history).flatMap(([name, fitted]) => {
    const shared = { name, fitted, forecast, fitName, log };
    if (!Array.isArray(fitted.expected[0]))
      return html`<${Observed} title=${name} part=${total} ...${shared} />`;
    return fitted.expected[0].map(
      (_, group) => html`<${Observed} ...${shared}
      title="${name}, ${fitted.groups[group] ?? group}" part=${(row) => total(row?.[group])} />`,
    );
  });
}

/** `forecasts` are by place. */
export function ForecastDownload({ forecasts }) {
  const rowsOf = (place, { levels, series }) =>
    Object.entries(series).flatMap(([name, { times, quantiles, groups }]) =>
      times.flatMap((time, row) =>
        levels.flatMap((level, index) =>
          [quantiles[index][row]]
            .flat()
            .map((value, group) => [place, name, groups[group], time, level, value]),
        ),
      ),
    );
  function save() {
    const rows = Object.entries(forecasts).flatMap(([place, forecast]) => rowsOf(place, forecast));
    const head = ["location", "series", "group", "time", "quantile", "value"];
    const used = head.map((_, column) => rows.some((row) => (row[column] ?? "") !== ""));
    download(
      "forecast.csv",
      csv([head, ...rows].map((row) => row.filter((_, column) => used[column]))),
    );
  }
  return html`<${Button} onPress=${save}>Download the forecast<//>`;
}
