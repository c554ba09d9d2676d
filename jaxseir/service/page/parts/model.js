// Choosing, opening and editing a model. Every view begins with this.

import { html, toToml } from "../vendor/libraries.js";
import { download } from "../store/api.js";
import { giveBack } from "../store/files.js";
import { openFiles } from "../store/importing.js";
import { described } from "../store/model.js";
import { equal } from "../store/plain.js";
import { builtIn, builtIns, editModel, editing, put, removeWork } from "../store/state.js";
import { select, work, works } from "../store/state.js";
import { Button, FilePicker, Fold, Select, Ticks } from "./controls.js";
import { Editor } from "./editor.js";
import { Card, Failure, Lines, Waiting } from "./readouts.js";

function textOf(model) {
  if (typeof model === "string") return builtIn(model)?.text ?? model;
  try {
    return toToml(model);
  } catch {
    return JSON.stringify(model, null, 1); // TOML has no null.
  }
}

export const isSbml = (model) => typeof model === "string" && model.trimStart().startsWith("<");

/** @param {Work} own */
export const fileName = ({ name, model }) =>
  /\.(toml|xml|sbml)$/i.test(name) ? name : `${name}.${isSbml(model) ? "xml" : "toml"}`;

function Attached() {
  const { files = {} } = work.value;
  return html`<ul class="files" aria-label="Attached files">
    ${Object.entries(files).map(
      ([name, content]) => html`<li key=${name}>
      <${Button} onPress=${() => giveBack(name, content)} title="Download">${name}<//>
      <${Button} onPress=${() => put(["files", name], undefined)} aria-label="Remove ${name}">×<//>
    </li>`,
    )}
  </ul>`;
}

function Infected() {
  const [{ answer: model }, own] = [described.value, work.value.infected];
  const chosen = own ?? model?.infected ?? [];
  const title = `Infected: ${chosen.join(", ") || "tick them, for R₀"}`;
  const tick = (names) => put(["infected"], names);
  return html`<${Fold} title=${title} open=${Boolean(model ? equal(chosen, []) : own)}>
    ${
      model &&
      html`<${Ticks} legend="Infected compartments" names=${Object.keys(model.compartments)}
      value=${chosen} onValue=${tick} title=${(name) => model.compartments[name].meaning} />`
    }
    ${
      own &&
      html`<p class="hint">These stand in for the file's.${" "}
      <${Button} onPress=${() => tick(undefined)}>Use the file's<//></p>`
    }
  <//>`;
}

export function ModelCard() {
  const [own, { answer: model, error, busy }] = [work.value, described.value];
  const mine = Object.values(works.value).filter(({ id }) => !builtIn(id));
  const choices = [
    ...mine.map(({ id, name }) => [id, name]),
    ...builtIns.value.map(({ name }) => name),
  ];
  const forget = () =>
    confirm(`Remove ${own.name}, with its values and forms, from this browser?`) && removeWork();
  const inText = editing.value && error?.field === "model";
  return html`<${Card} title="Model" id="model" aside=${busy && html`<${Waiting}>Reading the model…<//>`}>
    <${Select} aria-label="Model" class="full" value=${own.id} choices=${choices} onValue=${select} />
    <div class="row">
      <${Button} aria-expanded=${editing.value} onPress=${() => (editing.value = !editing.value)}>
        ${editing.value ? "Close the editor" : "Edit"}
      <//>
      <${FilePicker} label="Open files" multiple onFiles=${openFiles}
        title="A model file, SBML file or job file, with the tables that it names">Open…<//>
      <${Button} aria-label="Download the model" onPress=${() => download(fileName(own), textOf(own.model))}>Download<//>
      ${!builtIn(own.id) && html`<${Button} aria-label="Remove the model" onPress=${forget}>Remove<//>`}
    </div>
    <p class="hint about" title=${model?.source || undefined}>${model?.description}</p>
    ${
      editing.value &&
      html`<${Editor} label="Model file" text=${textOf(own.model)} onText=${editModel}
      error=${inText ? error : undefined} />`
    }
    ${!inText && html`<${Failure} error=${error} beside=${["model"]} />`}
    <${Attached} />
    ${
      (editing.value || error?.code === "file") &&
      html`<${FilePicker} label="Attach files" multiple onFiles=${openFiles}>Attach the CSV files that it names…<//>`
    }
    <${Lines} lines=${model?.warnings} />
    ${(model || own.infected) && html`<${Infected} key=${own.id} />`}
  <//>`;
}
