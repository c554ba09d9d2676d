// The Explore view: a model and its values in, and the server's answers out as they come.

import { html } from "../vendor/libraries.js";
import { Chart, fan, timeName } from "../parts/chart.js";
import { AS, Check, Field, Fold, Select, Ticks } from "../parts/controls.js";
import { asRate, curvesOf, levelOf, perName, quantilesOf, timeline } from "../parts/curves.js";
import { ModelCard } from "../parts/model.js";
import { dated, format, numeric, total } from "../parts/numbers.js";
import { Badge, Card, Dimmed, Failure, Figures, Lines, Table, Waiting } from "../parts/readouts.js";
import { Reproduce } from "../parts/reproduce.js";
import { ValuesCard } from "../parts/values.js";
import { bands, bandsJob, origin, outputsOf, report, reportJob } from "../store/exploring.js";
import { run, runJob, showing } from "../store/exploring.js";
import { described } from "../store/model.js";
import { at, some } from "../store/plain.js";
import { bound, put, work } from "../store/state.js";

const NARROW = matchMedia("(max-width: 820px)");

const when = (time) =>
  origin.value && Number.isFinite(time)
    ? `on ${dated(origin.value, time)?.slice(0, 10)}`
    : `at time ${format(time)}`;

/** The chosen outputs that the run on show has. */
const drawn = (answer) => (showing.value?.outputs ?? []).filter((name) => at(answer.outputs, name));

function invasion(r0) {
  if (Number.isNaN(r0)) return "";
  return r0 > 1 ? "above 1: it can invade" : "at most 1: it cannot invade";
}

function Headline() {
  const [{ answer, stale }, { answer: found, stale: old }, name] = [
    run.value,
    report.value,
    showing.value?.y ?? "",
  ];
  const unticked = !described.value.answer?.infected.length;
  const analysis = unticked ? undefined : found;
  const curve = at(answer, "outputs", name);
  return html`<${Figures} figures=${[
    [
      analysis?.cycle ? "Periodic R₀" : "R₀",
      format(analysis?.r0),
      unticked ? "tick the infected compartments" : invasion(numeric(analysis?.r0)),
      old && !unticked,
    ],
    ["Doubling time", format(analysis?.doubling_time), "of a new outbreak", old && !unticked],
    curve && [`Highest ${name}`, format(answer.peaks[name]), when(answer.peak_times[name]), stale],
    curve && [`Last ${name}`, format(total(curve.at(-1))), when(answer.times.at(-1)), stale],
  ]} />`;
}

function Choices({ model }) {
  const shown = showing.value;
  if (!shown) return null;
  const choose = (names) => (ticked) =>
    put(
      ["chart", "outputs"],
      outputsOf(model).filter((name) =>
        (names.includes(name) ? ticked : shown.outputs).includes(name),
      ),
    );
  const ticks = (legend, names) =>
    names.length > 0 &&
    html`<${Ticks} legend=${legend} names=${names}
    value=${shown.outputs} onValue=${choose(names)} title=${(name) => at(model.compartments, name, "meaning")} />`;
  const [levels, flows] = [Object.keys(model.compartments), Object.keys(model.flows)];
  const others = outputsOf(model).filter((name) => !levels.includes(name) && !flows.includes(name));
  const lists = [
    ticks("Compartments", levels),
    ticks("New cases, by flow", flows),
    ticks("Other outputs", others),
  ];
  // On a phone, the sliders must stay near the chart.
  const folded = model.outputs.length > 30 || NARROW.matches;
  const axes = Object.keys(model.groups).map((axis) => [axis, `By ${axis}`]);
  return html`${folded ? html`<${Fold} title="Choose outputs">${lists}<//>` : lists}
    <div class="fields many">
      <${Field} label="Run until" placeholder=${shown.until} ...${bound("chart", "until")} />
      <${Field} label="A row every" placeholder=${shown.every} ...${bound("chart", "every")} />
      ${!model.start_date && html`<${Field} label="Date of day 0" type="date" as=${AS.text} ...${bound("chart", "origin")} />`}
      ${axes.length > 0 && html`<${Field} label="Groups" choices=${[[undefined, "Summed"], ...axes]} ...${bound("chart", "by")} />`}
    </div>
    ${!(shown.until > 0) && html`<p class="error" role="alert">Run until a number above 0, or a date after day 0.</p>`}`;
}

function Curves({ answer, asked }) {
  const { by, log, every } = work.value.chart ?? {};
  const [x, names, per] = [
    timeline(answer.times, origin.value),
    drawn(answer),
    every ? asked.every : 1,
  ];
  const study = bandsJob.value && !bands.value.stale && !by ? bands.value.answer : null;
  const curves = names.flatMap((name) =>
    curvesOf(answer, name, by).map(([group, y]) => ({ name, group, y })),
  );
  const series = curves.flatMap(({ name, group, y }, colour) => {
    const flow = answer.flows.includes(name);
    const label = [name, group, flow && perName(per, origin.value)].filter(Boolean).join(" ");
    const shades = study
      ? fan(
          label,
          timeline(study.times, origin.value),
          quantilesOf(study, name, per),
          [90, 50],
          colour,
        )
      : [];
    return [
      ...shades.filter(({ kind }) => kind === "band"),
      { kind: "line", name: label, x, y: flow ? asRate(y, answer.times, per) : y, colour },
    ];
  });
  const flows = names.filter((name) => answer.flows.includes(name)).length;
  const y = !flows
    ? "level"
    : `${flows < names.length ? "level, or " : ""}new ${perName(per, origin.value)}`;
  return html`<${Chart} title="${answer.name} over time" series=${series} x=${timeName(x)} y=${y} log=${log}>
    ${study && `Bands hold 50% and 90% of ${study.n} runs${study.failed ? `, less ${study.failed} that failed` : ""}.`}
    ${bandsJob.value && by && "Bands are drawn where groups are summed."}
  <//>`;
}

function OverTime({ model }) {
  const { answer, asked, error, stale } = run.value;
  const busy =
    stale && !error && !described.value.error && !(showing.value && !(showing.value.until > 0));
  const aside = html`${(busy || bands.value.busy) && html`<${Waiting}>Solving…<//>`}
    <${Check} label="Log scale" ...${bound("chart", "log")} />`;
  return html`<${Card} title="${answer?.name ?? model.name} over time" id="over-time" aside=${aside}>
    ${error?.field !== "values" && html`<${Failure} error=${error ?? bands.value.error} />`}
    ${answer ? html`<${Dimmed} stale=${stale}><${Curves} answer=${answer} asked=${asked} /><${Lines} lines=${answer.warnings} /><//>` : html`<div class="chart"></div>`}
    <${Choices} model=${model} />
  <//>`;
}

function Phase({ model }) {
  const [{ answer, stale }, shown] = [run.value, showing.value];
  if (!answer || !shown || !at(answer.outputs, shown.x) || !at(answer.outputs, shown.y))
    return null;
  const [x, y] = [shown.x, shown.y].map((name) => answer.outputs[name].map(total));
  const marks = (stable, name, symbol) => {
    const found = report.value.stale
      ? []
      : report.value.answer.equilibria.filter((each) => Boolean(each.stable) === stable);
    const [xs, ys] = [shown.x, shown.y].map((axis) =>
      found.map(({ state }) => levelOf(state, [axis])),
    );
    return found.length ? [{ kind: "points", name, x: xs, y: ys, symbol, colour: 2 }] : [];
  };
  const series = [
    { kind: "line", name: "trajectory", x, y, unlisted: true },
    { kind: "points", name: "start", x: [x[0]], y: [y[0]], symbol: "diamond" },
    ...marks(true, "stable", "circle"),
    ...marks(false, "not stable", "circle-open"),
  ];
  const axis = (
    key,
    label,
  ) => html`<${Select} aria-label=${label} choices=${Object.keys(model.compartments)}
    ...${bound("chart", key)} value=${shown[key]} />`;
  return html`<${Card} title="Phase portrait" wide=${false} aside=${html`${axis("y", "Vertical axis")} against ${axis("x", "Horizontal axis")}`}>
    <${Dimmed} stale=${stale}><${Chart} title="Phase portrait" series=${series} x=${shown.x} y=${shown.y} stacked height=${270} /><//>
  <//>`;
}

function EquilibriaTable({ found }) {
  if (!found.length) return html`<p class="hint">None was found.</p>`;
  const row = (name, cell) => [name, ...found.map(cell)];
  const leading = ({ eigenvalues }) =>
    Math.max(...eigenvalues.map((value) => numeric(value.real ?? value)));
  const global = found.some((each) => each.global_stability !== "unknown");
  return html`<${Table} label="Equilibria" head=${["", ...found.map(({ kind }) => kind)]} rows=${[
    row("Locally", ({ stability }) => html`<${Badge} word=${stability} />`),
    ...(global
      ? [
          row(
            "Globally",
            (each) => html`<${Badge} word=${each.global_stability} title=${each.reason} />`,
          ),
        ]
      : []),
    ...Object.keys(found[0].state).map((name) =>
      row(name, ({ state }) => format(total(state[name]))),
    ),
    row("Largest Re λ", (each) => format(leading(each))),
  ]} />`;
}

function Equilibria({ model }) {
  const { answer, error, stale, busy } = report.value;
  return html`<${Card} title="Equilibria" wide=${false} aside=${busy && html`<${Waiting}>Analysing…<//>`}>
    ${
      error?.code === "unsupported"
        ? html`<p class="hint">No R₀ or equilibria are given: ${error.message}</p>`
        : error?.field !== "values" && html`<${Failure} error=${error} />`
    }
    ${
      !some(model.infected)
        ? html`<p class="hint">Tick the infected compartments, under Model.</p>`
        : answer &&
          html`<${Dimmed} stale=${stale}>
          <${EquilibriaTable} found=${answer.equilibria} />
          <${Lines} kind="notes" lines=${answer.notes} /><${Lines} lines=${answer.warnings} />
        <//>`
    }
  <//>`;
}

export function Explore() {
  const { answer: model } = described.value;
  return html`<aside><${ModelCard} /><${ValuesCard} /></aside>
    <div class="results">${
      model &&
      html`
      <${Headline} /><${OverTime} model=${model} /><${Phase} model=${model} /><${Equilibria} model=${model} />
      <${Reproduce} link jobs=${[runJob.value, bandsJob.value, reportJob.value]} />`
    }
    </div>`;
}
