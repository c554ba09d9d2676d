// Bifurcation diagrams: branches of equilibria and of cycles, as one parameter runs over a span.

import { batch, html, useState } from "../vendor/libraries.js";
import { Chart } from "../parts/chart.js";
import { Check, Field, Select } from "../parts/controls.js";
import { compartmentOf, levelOf } from "../parts/curves.js";
import { format } from "../parts/numbers.js";
import { Card, Lines, Table } from "../parts/readouts.js";
import { JobForm } from "../parts/running.js";
import { edit, entry } from "../store/forms.js";
import { scalars } from "../store/model.js";
import { at, mapped, unique } from "../store/plain.js";
import { put } from "../store/state.js";

const TASK = "bifurcation";
const COLOURS = { "disease-free": 3, endemic: 0, cycle: 1 };
const SYMBOLS = ["circle", "diamond", "square", "triangle-up", "star", "x", "cross"];

export function BifurcationForm({ model }) {
  // Another parameter has another scale, so its span is suggested anew.
  const choose = (name) =>
    batch(() => {
      edit(TASK, ["parameter"], name);
      put(["forms", TASK, "span"], undefined);
    });
  const end = (side) => ({
    ...entry(TASK, "span", side),
    onValue: (value = "") => edit(TASK, ["span", side], value),
  });
  return html`<${JobForm} task=${TASK} title="Bifurcation diagram" action="Draw" shown=${["parameter", "span", "cycles", "at"]}>
    <div class="fields">
      <${Field} label="Parameter" choices=${scalars(model.parameters)} ...${entry(TASK, "parameter")} onValue=${choose} />
      <${Field} label="Model at time" placeholder="if it varies" ...${entry(TASK, "at")} />
      <${Field} label="From" ...${end(0)} />
      <${Field} label="To" ...${end(1)} />
    </div>
    <${Check} label="Follow cycles too" ...${entry(TASK, "cycles")} />
  <//>`;
}

/** A curve's stable part and the rest. A point that borders on a part closes the gap to it. */
function byStability(kind, x, y, stable) {
  return [true, false].flatMap((wanted) => {
    const within = (row) => stable[row] === wanted || stable[row - 1] === wanted;
    const part = (values) => [...values.map((value, row) => (within(row) ? value : null)), null];
    const name = `${kind}, ${wanted ? "stable" : "not stable"}`;
    return stable.includes(wanted)
      ? [
          {
            kind: "line",
            name,
            x: part(x),
            y: part(y),
            dashed: !wanted,
            colour: COLOURS[kind] ?? 4,
          },
        ]
      : [];
  });
}

/** Branches of one name share a line, and so an entry in the legend. */
function joined(series) {
  return [...Map.groupBy(series, ({ name }) => name).values()].map((parts) => ({
    ...parts[0],
    x: parts.flatMap(({ x }) => x),
    y: parts.flatMap(({ y }) => y),
  }));
}

function detail(point) {
  const { direction, frequency, period, lyapunov_coefficient: first } = point;
  const critical =
    typeof first === "number" && first !== 0 && (first < 0 ? "supercritical" : "subcritical");
  const lasts = period ?? (frequency && (2 * Math.PI) / frequency);
  return [direction, critical, lasts && `period ${format(lasts)}`].filter(Boolean).join(", ");
}

export function Bifurcations({ result }) {
  const { parameter, infected, branches, points, notes } = result;
  const cycles = result.cycles ?? [];
  const names = unique(Object.keys(branches[0]?.states ?? cycles[0]?.low ?? {}).map(compartmentOf));
  const [name, choose] = useState(infected.join(" + ") || names[0]);
  const summed = names.includes(name) ? [name] : infected;
  const level = (state) => levelOf(state, summed);
  const lines = branches.flatMap(({ kind, values, states, stable }) =>
    byStability(
      kind,
      values,
      values.map((_, row) => level(mapped(states, (rows) => rows[row]))),
      stable,
    ),
  );
  const loops = cycles.flatMap(({ values, ranges, stable }) =>
    [0, 1].flatMap((side) =>
      at(ranges, name)
        ? byStability(
            "cycle",
            values,
            ranges[name].map((ends) => ends[side]),
            stable,
          )
        : [],
    ),
  );
  const kinds = unique(points.map(({ kind }) => kind));
  const marks = points.map(({ kind, value, state, ranges }) => {
    const y = at(ranges, name) ?? [level(state)];
    return {
      kind: "points",
      name: kind,
      x: y.map(() => value),
      y,
      colour: 2,
      symbol: SYMBOLS[kinds.indexOf(kind)],
    };
  });
  const aside = html`<${Select} aria-label="Vertical axis" choices=${unique([infected.join(" + "), ...names]).filter(Boolean)} value=${name} onValue=${choose} />`;
  return html`<${Card} title="Bifurcations of ${result.name} in ${parameter}" aside=${aside}>
    <${Chart} title="Bifurcation diagram" series=${joined([...lines, ...loops, ...marks])} x=${parameter} y=${name ?? ""} stacked height=${400}>
      ${loops.length > 0 && "A cycle is drawn as its lowest and highest level."}
    <//>
    ${
      points.length
        ? html`<${Table} label="Bifurcation points" head=${["Point", parameter, ""]} rows=${points.map((point) => [point.kind, format(point.value, 7), detail(point)])} />`
        : html`<p class="hint">There is no bifurcation in this span.</p>`
    }
    <${Lines} kind="notes" lines=${notes} />
  <//>`;
}
