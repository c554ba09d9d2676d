// What results are made of. Strings become text nodes, so nothing a user wrote is read as markup.

import { html, useErrorBoundary } from "../vendor/libraries.js";
import { unique } from "../store/plain.js";
import { Button } from "./controls.js";

/** An error's message without the name of a field that the reader is looking at. */
export function wording(error, ...fields) {
  const text = fields.includes(error.field)
    ? error.message.replace(`${error.field}: `, "")
    : error.message;
  return text.replace(/^model, line/, "Line");
}

export const Failure = ({ error, beside = [] }) =>
  error && html`<p class="error" role="alert">${wording(error, ...beside)}</p>`;

export const Lines = ({ kind = "warnings", lines = [] }) =>
  lines.length > 0 &&
  html`<ul class=${kind}>${unique(lines).map((line) => html`<li>${line}</li>`)}</ul>`;

export const Badge = ({ word, title = undefined }) =>
  html`<span class="badge ${word}" title=${title}>${word}</span>`;

export const Waiting = ({ children }) =>
  html`<span class="waiting" role="status">${children}</span>`;

/** What no longer answers to its inputs is dimmed. */
export const Dimmed = ({ stale, children }) =>
  html`<div class=${stale ? "stale" : "current"}>${children}</div>`;

/** A part that fails to draw leaves the rest, and the user's work, within reach. */
export function Guarded({ children }) {
  const [error, retry] = useErrorBoundary((thrown) => reportError(thrown));
  if (!error) return children;
  return html`<p class="error" role="alert">This could not be drawn (${error.message}).${" "}
    <${Button} onPress=${retry}>Try again<//></p>`;
}

export function Card({ title, aside = undefined, wide = true, children, ...attributes }) {
  return html`<section class="card ${wide ? "wide" : ""}" aria-label=${title} ...${attributes}>
    <div class="heading"><h2>${title}</h2><div class="tools">${aside}</div></div>
    ${children}
  </section>`;
}

/** Headline figures, each [name, value, detail, stale]. */
export function Figures({ figures }) {
  return html`<dl class="figures">
    ${figures.filter(Boolean).map(
      ([name, value, detail, stale]) => html`<div class=${stale ? "stale" : ""}>
      <dt>${name}</dt><dd class="value">${value}</dd><dd class="detail">${detail}</dd>
    </div>`,
    )}
  </dl>`;
}

/** The first cell of a row names it. */
export function Table({ head, rows, label }) {
  return html`<div class="scroll" tabindex="0" role="group" aria-label=${label}><table>
    <thead><tr>${head.map((text) => html`<th scope="col">${text}</th>`)}</tr></thead>
    <tbody>${rows.map(
      ([name, ...cells]) => html`<tr>
      <th scope="row">${name}</th>${cells.map((cell) => html`<td>${cell}</td>`)}
    </tr>`,
    )}</tbody>
  </table></div>`;
}

export const Named = ({ name, meaning }) =>
  html`<span class="named" title=${meaning || undefined}><b>${name}</b>${meaning}</span>`;
