// Explore's two charts: the curves with their bands, and the phase portrait.

import { band, colour, draw, line, points } from "./charts.js";
import { $ } from "./dom.js";
import { total } from "./numbers.js";
import { scenario } from "./scenario.js";

const BANDS = [[0.05, 0.95], [0.25, 0.75]];

export function drawCurves({ run, bands }) {
  const traces = Object.entries(run.outputs).flatMap(([name, curve], at) => {
    const group = { legendgroup: String(at) };
    const quantiles = bands && (bands.quantiles[`sum(${name})`] ?? bands.quantiles[name]);
    const shades = (quantiles ? BANDS : []).map((levels) =>
      band(bands.times, ...levels.map((level) => quantiles[bands.levels.indexOf(level)]), colour(at), group));
    return [...shades, line(run.times, curve.map(total), name, colour(at), group)];
  });
  $("bands-note").textContent = !bands ? "" :
    `Bands hold 50% and 90% of ${bands.n} runs${bands.failed ? `, less ${bands.failed} that failed` : ""}.`;
  const revision = [Object.keys(run.outputs), run.times.at(-1), scenario.log].join();
  draw($("curves"), traces, { x: "time", y: "level", log: Boolean(scenario.log), uirevision: revision });
}

export function drawPhase({ run, report }) {
  const [x, y] = [$("phase-x").value, $("phase-y").value];
  const [xs, ys] = [x, y].map((name) => run.outputs[name].map(total));
  const marks = (stable, name, symbol) => {
    const states = (report?.equilibria ?? []).filter((each) => Boolean(each.stable) === stable).map((each) => each.state);
    const marker = { symbol, size: 10, color: colour(2), line: { width: 1.5, color: colour(2) } };
    return points(states.map((s) => total(s[x])), states.map((s) => total(s[y])), name, marker, { cliponaxis: false });
  };
  const traces = [
    // Unseen markers keep the axes a little clear of the line.
    line(xs, ys, "trajectory", colour(0), { showlegend: false, mode: "lines+markers", marker: { opacity: 0 } }),
    points([xs[0]], [ys[0]], "start", { symbol: "diamond", size: 9, color: colour(0) }),
    marks(true, "stable", "circle"),
    marks(false, "not stable", "circle-open"),
  ];
  draw($("phase"), traces, { x, y, hovermode: "closest" });
}
