// The table of a model's values in a fit or a track: estimated, given a prior, or fixed.

import { batch, html, useState } from "../vendor/libraries.js";
import { edit, entry, formOf } from "../store/forms.js";
import { described, quantities } from "../store/model.js";
import { at, omit, some, toggled, unique } from "../store/plain.js";
import { AS, Box, Button, Check, Field } from "./controls.js";
import { rounded } from "./numbers.js";
import { Named } from "./readouts.js";

const OF_REPORTS = {
  reporting: { default: 1, meaning: "share of the output that is reported" },
  background: { default: 0, meaning: "reports that the model does not explain" },
  weekday: { default: "even", meaning: "a factor for each day of the week" },
  dispersion: { default: "estimated", meaning: "of the negative binomial" },
};
const TABLES = ["priors", "bounds", "guess", "pieces"];
const LISTS = ["profile", "shared", "pooled"];
const TIES = [
  [undefined, "One for each place"],
  ["shared", "One for all places"],
  ["pooled", "Partly pooled"],
];

export function usualValue(about) {
  if (Array.isArray(about?.value)) return "by group";
  return typeof about?.default === "number" ? String(rounded(about.default, 4)) : about?.default;
}

const list = (field, name, on) =>
  edit("fit", [field], some(toggled(formOf("fit")[field], name, on)));

/** What was typed for the other case is set aside, and comes back with it. */
function estimate(name, on) {
  const form = formOf("fit");
  const move = (from, to) => {
    edit("fit", to, at(form, ...from));
    edit("fit", from, undefined);
  };
  batch(() => {
    list("estimate", name, on);
    for (const field of ["values", ...TABLES]) {
      const [used, aside] = [
        [field, name],
        ["aside", field, name],
      ];
      if ((field === "values") === Boolean(on)) move(used, aside);
      else if (at(form, ...aside) !== undefined) move(aside, used);
    }
    if (!on) for (const field of LISTS) list(field, name, false);
  });
}

function Details({ name, model }) {
  const form = formOf("fit");
  const ends = at(form, "bounds", name) ?? [null, null];
  const end = (side) => ({
    value: ends[side],
    onValue(value = null) {
      const both = ends.with(side, value);
      edit("fit", ["bounds", name], both.some((own) => own != null) ? both : undefined);
    },
  });
  const tie = (how) =>
    batch(() => ["shared", "pooled"].forEach((field) => list(field, name, field === how)));
  const labelled = (label) => ({ label, "aria-label": `${label} of ${name}` });
  return html`<div class="fields">
    <${Field} wide ...${labelled("Prior")} as=${AS.text} ...${entry("fit", "priors", name)}
      placeholder=${at(model.priors, name) ?? "such as lognormal(0.2, 0.15)"} />
    <${Field} ...${labelled("Lower bound")} ...${end(0)} />
    <${Field} ...${labelled("Upper bound")} ...${end(1)} />
    <${Field} ...${labelled("Guess")} ...${entry("fit", "guess", name)} />
    ${
      at(model.parameters, name) &&
      html`<${Field} ...${labelled("Length of pieces")} placeholder="it is constant"
      ...${entry("fit", "pieces", name)} />`
    }
    ${
      form.by &&
      html`<${Field} ...${labelled("Across places")} choices=${TIES} onValue=${tie}
      value=${["shared", "pooled"].find((field) => form[field]?.includes(name))} />`
    }
    <${Check} label="Profile interval" aria-label="Profile ${name}" value=${form.profile?.includes(name)}
      onValue=${(on) => list("profile", name, on)} />
  </div>`;
}

function Unknown({ name, about, model }) {
  const form = formOf("fit");
  const on = Boolean(form.estimate?.includes(name));
  const set =
    TABLES.some((field) => at(form, field, name) != null) ||
    LISTS.some((field) => form[field]?.includes(name));
  const [opened, open] = useState(set);
  const fixed = entry("fit", "values", name);
  return html`<tr>
      <th scope="row"><${Named} name=${name} meaning=${about?.meaning} /></th>
      <td><${Check} aria-label="Estimate ${name}" value=${on} onValue=${(next) => estimate(name, next)} /></td>
      <td>${
        on && fixed.value === undefined
          ? html`<${Button} aria-label="Prior and bounds of ${name}" aria-expanded=${opened} onPress=${() => open(!opened)}>
            ${set || at(model.priors, name) ? "Prior, bounds •" : "Prior, bounds"}<//>`
          : html`<${Box} class="number" aria-label="Fix ${name} at" placeholder=${usualValue(about)} ...${fixed} />`
      }</td>
    </tr>
    ${opened && (on || set) && html`<tr class="details"><td colspan="3"><${Details} name=${name} model=${model} /></td></tr>`}`;
}

/** The model's names, then any that only the form has, so that none acts unseen. */
function namesOf(form, known) {
  const tables = ["values", ...TABLES].flatMap((field) => Object.keys(form[field] ?? {}));
  return unique([...Object.keys(known), ...(form.estimate ?? []), ...tables]);
}

export function Unknowns() {
  const { answer: model } = described.value;
  if (!model) return null;
  const known = {
    ...quantities(model),
    ...(formOf("fit").likelihood ? omit(OF_REPORTS, "dispersion") : OF_REPORTS),
    ...quantities(model),
  };
  return html`<table class="unknowns">
    <thead><tr><th>Name</th><th>Estimate</th><th>Or fix at</th></tr></thead>
    <tbody>${namesOf(formOf("fit"), known).map(
      (name) =>
        html`<${Unknown} key=${name} name=${name} about=${at(known, name)} model=${model} />`,
    )}</tbody>
  </table>`;
}

/** A track's priors and drift stand in for the model's, so a change begins from those. */
export function Tracked() {
  const { answer: model } = described.value;
  if (!model) return null;
  const [form, known] = [formOf("track"), quantities(model)];
  const [priors, drift] = [form.priors ?? model.priors ?? {}, form.drift ?? model.drift ?? {}];
  const drifting = Array.isArray(drift) ? drift : Object.keys(drift);
  const changedTo = (table, name, value) => JSON.parse(JSON.stringify({ ...table, [name]: value }));
  const setDrift = (name, on) =>
    edit(
      "track",
      ["drift"],
      Array.isArray(drift)
        ? toggled(drift, name, on)
        : changedTo(drift, name, on && (at(model.drift, name) ?? {})),
    );
  const row = (name) => html`<tr key=${name}>
    <th scope="row"><${Named} name=${name} meaning=${at(known, name)?.meaning} /></th>
    <td>${at(model.parameters, name) && html`<${Check} aria-label="${name} drifts" value=${drifting.includes(name)} onValue=${(on) => setDrift(name, on)} />`}</td>
    <td><${Box} class="number" aria-label="Value of ${name}" placeholder=${usualValue(at(known, name))} ...${entry("track", "values", name)} /></td>
    <td><${Box} class="number" aria-label="Prior of ${name}" as=${AS.text} value=${at(priors, name)} title=${at(priors, name)}
      onValue=${(text) => edit("track", ["priors"], changedTo(priors, name, text))} /></td>
  </tr>`;
  return html`<table class="unknowns tracked">
    <thead><tr><th>Name</th><th>Drifts</th><th>Value</th><th>Prior</th></tr></thead>
    <tbody>${namesOf(form, known).map(row)}</tbody>
  </table>`;
}
