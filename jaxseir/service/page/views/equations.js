// The Equations view: the flow diagram, the equations and R0's formula, each to copy as LaTeX.

import { h, html } from "../vendor/libraries.js";
import { Button, Check, Copy } from "../parts/controls.js";
import { ModelCard } from "../parts/model.js";
import { Card, Dimmed, Failure, Lines, Waiting } from "../parts/readouts.js";
import { Reproduce } from "../parts/reproduce.js";
import { download } from "../store/api.js";
import { asking } from "../store/asking.js";
import { soundModel, valuedFields } from "../store/model.js";
import { bound, work } from "../store/state.js";

const HERE = { views: ["equations"] };
const ELEMENTS =
  /^(math|m(row|i|n|o|text|space|frac|sqrt|root|sub|sup|subsup|over|under|underover|table|tr|td|style|padded))$/;
const ATTRIBUTES =
  /^(display|displaystyle|mathvariant|stretchy|fence|form|accent|width|[lr]space|linethickness|columnalign|columnspacing|rowspacing)$/;
const MISSING = {
  r0: "R₀",
  disease_free: "Disease-free state",
  matrices: "F and V",
  elasticities: "Elasticities",
  endemic: "Endemic state",
};

const diagramJob = () => soundModel.value && { task: "diagram", ...valuedFields.value };
const formulasJob = () =>
  soundModel.value && {
    task: "formulas",
    ...valuedFields.value,
    endemic: Boolean(work.value.endemic),
  };
const diagram = asking("diagram", diagramJob, HERE);
const formulas = asking("formulas", formulasJob, HERE);

/** Only MathML's own elements and attributes are drawn, whatever a model's names may hold. */
function rebuilt(node) {
  if (!(node instanceof Element) || !ELEMENTS.test(node.localName)) return node.textContent;
  const own = [...node.attributes].filter(({ name }) => ATTRIBUTES.test(name));
  const attributes = Object.fromEntries(own.map(({ name, value }) => [name, value]));
  return h(node.localName, attributes, ...[...node.childNodes].map(rebuilt));
}

function Formula({ title, latex, mathml, stale }) {
  const { documentElement } = new DOMParser().parseFromString(mathml, "application/xml");
  return html`<${Card} title=${title} aside=${html`<${Copy} aria-label="Copy ${title} as LaTeX" text=${() => latex}>Copy LaTeX<//>`}>
    <${Dimmed} stale=${stale}><div class="formula" tabindex="0">${rebuilt(documentElement)}</div><//>
  <//>`;
}

function Diagram() {
  const { answer, error, stale, busy } = diagram.value;
  const aside = html`${busy && html`<${Waiting}>Drawing…<//>`}
    ${
      answer &&
      html`<${Copy} text=${() => answer.tikz}>Copy TikZ<//>
      <${Button} onPress=${() => download(`${answer.name ?? "diagram"}.svg`, answer.svg)}>Download SVG<//>`
    }`;
  // As an image, it can run nothing.
  return html`<${Card} title="Flow diagram" aside=${aside}>
    <${Failure} error=${error} />
    ${
      answer &&
      html`<${Dimmed} stale=${stale}><div class="diagram" tabindex="0">
      <img alt="The flow diagram" src="data:image/svg+xml,${encodeURIComponent(answer.svg)}" />
    </div><//>`
    }
  <//>`;
}

function Formulas() {
  const { answer, error, stale, busy } = formulas.value;
  const missing = Object.entries(answer?.missing ?? {}).filter(
    ([part]) => part !== "endemic" || work.value.endemic,
  );
  return html`${Object.entries(answer?.blocks ?? {}).map(([part, block]) => html`<${Formula} key=${part} ...${block} stale=${stale} />`)}
    <${Card} title="All the formulas" aside=${html`${busy && html`<${Waiting}>Deriving…<//>`}
      ${answer && html`<${Copy} text=${() => answer.latex}>Copy all as LaTeX<//>`}`}>
      <${Check} label="Look for the endemic state too, which can be slow" ...${bound("endemic")} />
      <${Failure} error=${error} />
      <${Lines} lines=${[...missing.map(([part, why]) => `${MISSING[part] ?? part}: ${why}`), ...(answer?.warnings ?? [])]} />
      <${Lines} kind="notes" lines=${answer?.notes} />
    <//>`;
}

export function Equations() {
  return html`<aside><${ModelCard} /></aside>
    <div class="results"><${Diagram} /><${Formulas} /><${Reproduce} jobs=${[formulasJob(), diagramJob()]} /></div>`;
}
