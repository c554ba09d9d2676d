// The Analyse view: one of three analyses of the model at its present values.

import { html } from "../vendor/libraries.js";
import { Field } from "../parts/controls.js";
import { ModelCard } from "../parts/model.js";
import { JobResult } from "../parts/running.js";
import { ValuesCard } from "../parts/values.js";
import { described } from "../store/model.js";
import { bound, work } from "../store/state.js";
import { BifurcationForm, Bifurcations } from "./bifurcation.js";
import { Sensitivities, SensitivityForm, SobolForm, SobolIndices } from "./sensitivity.js";

const ANALYSES = {
  bifurcation: {
    label: "Bifurcation diagram",
    hint: "Follow the equilibria, and see where they change, as one parameter runs over a span.",
    Form: BifurcationForm,
    Show: Bifurcations,
  },
  sensitivity: {
    label: "Local sensitivity (elasticities)",
    hint: "See how much each measure moves when one value moves a little.",
    Form: SensitivityForm,
    Show: Sensitivities,
  },
  sobol: {
    label: "Global sensitivity (Sobol)",
    hint: "See which uncertain values account for a measure's variance.",
    Form: SobolForm,
    Show: SobolIndices,
  },
};

export function Analyse() {
  const [{ answer: model }, { analysis = "bifurcation" }] = [described.value, work.value];
  const { Form, Show, hint } = ANALYSES[analysis];
  const choices = Object.entries(ANALYSES).map(([task, { label }]) => [task, label]);
  return html`<aside>
      <${ModelCard} />
      <div class="card"><${Field} label="Analysis" choices=${choices} ...${bound("analysis")} value=${analysis} /></div>
      ${model && html`<${Form} model=${model} />`}
      <${ValuesCard} />
    </aside>
    <div class="results"><${JobResult} key=${analysis} task=${analysis} Show=${Show} hint=${hint} /></div>`;
}
