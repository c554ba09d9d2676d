// The Compare view: scenarios on the same draws, with bands and the chance of passing a threshold.

import { html } from "../vendor/libraries.js";
import { Chart, fan, timeName } from "../parts/chart.js";
import { AS, Box, Button, Field, Select, Ticks } from "../parts/controls.js";
import { perName, quantilesOf, timeline } from "../parts/curves.js";
import { ModelCard } from "../parts/model.js";
import { format, interval, percent } from "../parts/numbers.js";
import { Card, Lines, Table } from "../parts/readouts.js";
import { JobForm, JobResult } from "../parts/running.js";
import { Spreads, ValuesCard } from "../parts/values.js";
import { origin } from "../store/exploring.js";
import { edit, entry, formOf } from "../store/forms.js";
import { described, transmission } from "../store/model.js";
import { at, omit, some } from "../store/plain.js";

const TASK = "compare";
const SHOWN = ["scenarios", "outputs", "measures", "thresholds", "until", "every", "n"];
const HOW = [
  ["factor", "is multiplied by"],
  ["value", "is set to"],
];

const setScenarios = (pairs) => edit(TASK, ["scenarios"], Object.fromEntries(pairs));

function Change({ model, change, onChange }) {
  const how = "value" in change ? "value" : "factor";
  const own = (key) => ({
    value: change[key],
    onValue: (value) => onChange({ ...change, [key]: value }),
  });
  const reword = (next) => onChange({ ...omit(change, how), [next]: change[how] });
  return html`<div class="change">
    <${Select} aria-label="Parameter to change" choices=${Object.keys(model.parameters)} ...${own("name")} />
    <${Select} aria-label="How it changes" choices=${HOW} value=${how} onValue=${reword} />
    <${Box} aria-label="Size of the change" class="number" ...${own(how)} />
    <${Field} label="From time" ...${own("at")} />
    <${Field} label="Until time" placeholder="the end" ...${own("until")} />
    <${Button} aria-label="Remove the change" onPress=${() => onChange()}>Remove<//>
  </div>`;
}

function Scenario({ model, place }) {
  const pairs = Object.entries(formOf(TASK).scenarios);
  const [name, scenario] = pairs[place];
  const { changes = [], values } = scenario;
  const now = () => Object.entries(formOf(TASK).scenarios);
  const set = (fields) => setScenarios(now().with(place, [name, { ...scenario, ...fields }]));
  const setChange = (index) => (change) =>
    set({ changes: some(changes.toSpliced(index, 1, ...(change ? [change] : []))) });
  const read = (text) => {
    if (pairs.some(([other], index) => other === text.trim() && index !== place))
      throw new Error("Another scenario has this name.");
    return text.trim();
  };
  const rename = (next) => next && setScenarios(now().with(place, [next, scenario]));
  const others = Object.keys(omit(scenario, "changes", "values"));
  return html`<fieldset class="scenario">
    <legend>Scenario ${place + 1}</legend>
    <div class="fields">
      <${Field} label="Name" as=${{ ...AS.text, read }} value=${name} onValue=${rename} />
      <${Field} label="Values from the start" as=${AS.values} placeholder="name = value" value=${values} onValue=${(own) => set({ values: own })} />
    </div>
    ${changes.map((change, index) => html`<${Change} model=${model} change=${change} onChange=${setChange(index)} />`)}
    ${others.length > 0 && html`<p class="hint">It also has its own ${others.join(" and ")}, as the job file shows.</p>`}
    <div class="row">
      <${Button} onPress=${() => setChange(changes.length)({ name: transmission(model), factor: 0.5, at: 0 })}>Add a change<//>
      <${Button} onPress=${() => setScenarios(pairs.toSpliced(place, 1))}>Remove the scenario<//>
    </div>
  </fieldset>`;
}

function Form({ model }) {
  const { scenarios = {}, outputs = [] } = formOf(TASK);
  const pairs = Object.entries(scenarios);
  function add() {
    let count = pairs.length + 1;
    while (at(scenarios, `scenario ${count}`)) count++;
    setScenarios([...pairs, [`scenario ${count}`, pairs.at(-1)?.[1] ?? {}]]);
  }
  return html`<${JobForm} task=${TASK} title="Scenarios" action="Compare" shown=${SHOWN}>
    <p class="hint">The baseline is the model with the values below. Each scenario changes it.</p>
    ${pairs.map((_, place) => html`<${Scenario} model=${model} place=${place} />`)}
    <${Button} onPress=${add}>Add a scenario<//>
    <${Ticks} legend="Outputs" names=${model.outputs} ...${entry(TASK, "outputs")} />
    <div class="fields">
      <${Field} wide label="The chance that" as=${AS.list} placeholder="such as peak(${outputs[0]}) > 300, ${outputs[0]} > 300" ...${entry(TASK, "thresholds")} />
      <${Field} wide label="Measures" as=${AS.list} ...${entry(TASK, "measures")} />
      <${Field} label="Run until" ...${entry(TASK, "until")} />
      <${Field} label="A row every" ...${entry(TASK, "every")} />
      <${Field} label="Runs" ...${entry(TASK, "n")} />
    </div>
    <${Spreads} task=${TASK} />
  <//>`;
}

function Measures({ scenarios, differences, names }) {
  const spread = (study, name) => {
    const level = (share) => study.quantiles[name][study.levels.indexOf(share)];
    return [format(level(0.5)), interval([level(0.05), level(0.95)])];
  };
  const rows = names.flatMap((name) =>
    Object.entries(scenarios).map(([label, study], place) => {
      const change = at(differences, label);
      return [
        place ? "" : name,
        label,
        ...spread(study, name),
        ...(change ? spread(change, name) : ["", ""]),
      ];
    }),
  );
  return html`<${Card} title="Measures">
    <${Table} label="Measures" head=${["", "Scenario", "Median", "90% of runs", "Median change", "90% of changes"]} rows=${rows} />
  <//>`;
}

function Comparison({ result: { scenarios, differences } }) {
  const pairs = Object.entries(scenarios);
  const base = pairs[0][1];
  const day0 = base.start_date ?? origin.value;
  const x = timeline(base.times, day0);
  const over = (table, time) =>
    Object.keys(table).filter((name) => Array.isArray(table[name]) === time);
  const outputs = over(base.means, true).filter((name) => !Array.isArray(base.means[name][0]));
  const fans = (key) => {
    const name = key.replace(/^sum\((.*)\)$/, "$1");
    const series = pairs.flatMap(([label, study], colour) =>
      fan(label, x, quantilesOf(study, name, 1), [90, 50], colour),
    );
    const y = base.flows.includes(name) ? `${name} ${perName(1, day0)}` : name;
    return html`<${Card} title="${name} in each scenario"><${Chart} title="${name} in each scenario" series=${series} x=${timeName(x)} y=${y}>
      Medians, and bands that hold 50% and 90% of ${format(base.n - base.failed)} runs.<//><//>`;
  };
  const chances = (name) => {
    const series = pairs.map(([label, study], colour) => ({
      kind: "line",
      name: label,
      x,
      y: study.chances[name],
      colour,
    }));
    return html`<${Chart} title="Chance that ${name}" series=${series} x=${timeName(x)} y="chance that ${name}" height=${240} />`;
  };
  const [passed, measures] = [over(base.chances, false), over(base.means, false)];
  return html`${outputs.map(fans)}
    ${
      some(base.chances) &&
      html`<${Card} title="Chances">
      ${
        passed.length > 0 &&
        html`<${Table} label="Chances" head=${["", ...Object.keys(scenarios)]}
        rows=${passed.map((name) => [name, ...pairs.map(([, study]) => percent(study.chances[name]))])} />`
      }
      ${over(base.chances, true)
        .filter((name) => !Array.isArray(base.chances[name][0]))
        .map(chances)}
    <//>`
    }
    ${measures.length > 0 && html`<${Measures} scenarios=${scenarios} differences=${differences} names=${measures} />`}
    <${Lines} lines=${Object.entries(base.failures).map(([why, count]) => `${count} runs are left out: ${why}`)} />`;
}

export function Compare() {
  const { answer: model } = described.value;
  return html`<aside><${ModelCard} />${model && html`<${Form} model=${model} />`}<${ValuesCard} /></aside>
    <div class="results"><${JobResult} task=${TASK} Show=${Comparison} hint="Describe the scenarios, and press Compare." /></div>`;
}
