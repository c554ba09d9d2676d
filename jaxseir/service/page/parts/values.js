// The model's values: for each a box, a slider, and how uncertain it is.

import { batch, html, useRef } from "../vendor/libraries.js";
import { spreadsOf } from "../store/forms.js";
import { described, present, resolved, unusedNames } from "../store/model.js";
import { at, omit, some } from "../store/plain.js";
import { bound, put, work } from "../store/state.js";
import { AS, Box, Button, Select } from "./controls.js";
import { rounded, untyped } from "./numbers.js";
import { Card, Failure, Named } from "./readouts.js";

const SPREADS = [[undefined, "± none"], ...[5, 10, 25, 50].map((share) => [share, `± ${share}%`])];

/** From the lower bound to a round number some three times the value, in about 200 steps. */
function spanAround(value, [low, high]) {
  const size = 3 * Math.abs(value) || 1;
  const unit = 10 ** Math.floor(Math.log10(size));
  const reach = rounded(Math.ceil(size / unit) * unit);
  const min = Math.max(typeof low === "number" ? low : -Infinity, -reach);
  const max = Math.min(typeof high === "number" ? high : Infinity, reach);
  return { min, max, step: rounded(10 ** Math.floor(Math.log10((max - min) / 150 || 1))) };
}

function Slider({ name, value, bounds, onValue }) {
  const [node, span] = [useRef(null), useRef(spanAround(value, bounds))];
  const { min, max, step } = span.current;
  const fits = value >= min && value <= max && (!value || Math.abs(value) > 5 * step);
  // Its scale must not change under the hand.
  if (!fits && document.activeElement !== node.current) span.current = spanAround(value, bounds);
  const onInput = ({ target }) => onValue(rounded(target.valueAsNumber));
  return html`<input type="range" ref=${node} aria-label="${name} slider" ...${span.current}
    value=${value} onInput=${onInput} />`;
}

const brief = (value) =>
  Array.isArray(value) ? value.map(brief) : typeof value === "number" ? rounded(value) : value;

function Value({ name, inFile, now, error }) {
  const [own, spread] = [bound("values", name), bound("vary", name)];
  const value = typeof own.value === "number" ? own.value : now.value;
  const matrix = Array.isArray(value?.[0]);
  const following =
    own.value === undefined && typeof inFile.default === "string" && present.value.stale;
  const drawn = typeof spread.value === "string";
  const distribution = drawn
    ? spread.value
    : `uniform(${brief(value / 2)}, ${brief(1.5 * value || 1)})`;
  const file = typeof inFile.default === "string" ? inFile.default : untyped(brief(inFile.value));
  return html`<div class="value-row ${own.value === undefined ? "" : "changed"} ${Array.isArray(value) ? "listed" : ""}">
    <${Named} name=${name} meaning=${inFile.meaning} />
    ${
      matrix && own.value === undefined
        ? html`<span class="hint">${value.length} × ${value[0].length} numbers</span>`
        : html`<${Box} class="number ${following ? "stale" : ""}" aria-label=${name} aria-invalid=${Boolean(error)}
          value=${own.value ?? brief(value)} onValue=${own.onValue} />`
    }
    ${
      typeof value === "number" &&
      html`
      <${Slider} name=${name} value=${value} bounds=${inFile.bounds} onValue=${own.onValue} />
      <${Select} aria-label="Uncertainty of ${name}" class=${spread.value ? "on" : ""} ...${spread}
        choices=${[...SPREADS, [distribution, "Other…"]]} />`
    }
    ${drawn && html`<${Box} class="below" aria-label="Distribution of ${name}" as=${AS.text} ...${spread} />`}
    ${
      own.value !== undefined &&
      html`<p class="hint below">In place of the file's ${file.slice(0, 40)}.${" "}
      <${Button} aria-label="Use the file's ${name}" onPress=${() => own.onValue(undefined)}>Undo<//></p>`
    }
    <${Failure} error=${error} beside=${["values"]} />
  </div>`;
}

/** @param {(table: Fields) => Fields | undefined} keep */
function reset(keep = () => undefined) {
  batch(() => ["values", "vary"].forEach((key) => put([key], keep(work.value[key]))));
}

export function ValuesCard() {
  const { answer: model } = described.value;
  if (!model) return null;
  const [{ error }, { values = {}, vary, id }] = [resolved.value, work.value];
  const culprit = Object.keys(values).find((name) => error?.message.includes(`'${name}'`));
  const rows = (table) =>
    Object.entries(table).map(
      ([name, inFile]) => html`<${Value} key="${id} ${name}" name=${name} inFile=${inFile}
      now=${at(present.value.all, name) ?? inFile} error=${name === culprit ? error : undefined} />`,
    );
  const unused = unusedNames.value;
  const drop = () => reset((table) => some(omit(table, ...unused)));
  const resetting = (some(values) || vary) && html`<${Button} onPress=${() => reset()}>Reset<//>`;
  return html`<${Card} title="Parameters" id="values" aside=${resetting}>
    ${
      unused.length > 0 &&
      html`<p class="warning" role="alert">
      The model has no ${unused.join(", ")}, so that is not used. <${Button} onPress=${drop}>Remove<//></p>`
    }
    ${!culprit && html`<${Failure} error=${error} beside=${["values"]} />`}
    ${rows(model.parameters)}
    <h2>Initial values</h2>
    ${rows(model.compartments)}
  <//>`;
}

/** What a job with draws will vary. */
export function Spreads({ task }) {
  const spreads = Object.entries(spreadsOf(task) ?? {});
  const words = spreads.map(
    ([name, own]) => `${name} ${typeof own === "number" ? `± ${own}%` : `~ ${untyped(own)}`}`,
  );
  return (
    spreads.length > 0 &&
    html`<p class="hint">
    Uncertain: ${words.join(", ")}. ${work.value.vary ? "Change" : "Choose your own"} with ± under Parameters.</p>`
  );
}
