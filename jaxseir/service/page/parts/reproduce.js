// A job as a job file, and as the Python that runs it.

import { html } from "../vendor/libraries.js";
import { download } from "../store/api.js";
import { shareable } from "../store/links.js";
import { mapped, omit } from "../store/plain.js";
import { work } from "../store/state.js";
import { Button, Copy, Fold } from "./controls.js";
import { fileName, isSbml } from "./model.js";

const LONG = 300;
const WIDTH = 80;

/** A file that Python reads for itself. */
class Path {
  constructor(name) {
    this.name = name;
  }
}

function python(value, indent) {
  if (value instanceof Path) return `Path(${JSON.stringify(value.name)})`;
  if (value == null || typeof value === "boolean")
    return value == null ? "None" : value ? "True" : "False";
  if (typeof value === "string" && value.includes("\n")) {
    const escaped = value.replace(/\\|"(?=""|"?$)/g, "\\$&").replaceAll("\r", "\\r");
    return `"""\\\n${escaped}"""`;
  }
  if (!(value instanceof Object)) return JSON.stringify(value);
  const [inner, list] = [`${indent}    `, Array.isArray(value)];
  const entries = Object.entries(value).map(
    ([key, own]) => (list ? "" : `${JSON.stringify(key)}: `) + python(own, inner),
  );
  const [open, close] = list ? "[]" : "{}";
  const flat = entries.join(", ");
  if (
    flat.length < WIDTH - indent.length ||
    (list && !value.some((own) => own instanceof Object))
  ) {
    return open + flat + close;
  }
  return `${open}\n${entries.map((own) => `${inner}${own},\n`).join("")}${indent}${close}`;
}

function onDisk(source) {
  if (!source?.name || !(source.text || source.base64)) return source;
  return { file: new Path(source.name), ...omit(source, "name", "text", "base64") };
}

export function script(job) {
  const fields = {
    ...job,
    model: isSbml(job.model)
      ? new Path(job.model === work.value.model ? fileName(work.value) : "model.xml")
      : job.model,
    files: job.files && mapped(job.files, (_, name) => new Path(name)),
    data: job.data && (job.task === "data" ? onDisk(job.data) : mapped(job.data, onDisk)),
    each_table: onDisk(job.each_table),
  };
  const lines = Object.entries(fields)
    .filter(([, value]) => value != null)
    .map(([name, value]) => `    ${name}=${python(value, "    ")},\n`);
  const paths = lines.some((line) => line.includes("Path(")) ? "from pathlib import Path\n\n" : "";
  const client = `client = js.Client(${JSON.stringify(new URL(".", location.href).href)})`;
  return `${paths}import jaxseir as js\n\n${client}\nresult = client.run(\n${lines.join("")})\nprint(result)\n`;
}

const shortened = (_, value) =>
  typeof value === "string" && value.length > LONG
    ? `${value.slice(0, 60)}… (${value.length.toLocaleString("en")} characters)`
    : value;

function Forms({ job }) {
  const [name, code] = [`${job.task}-job.json`, script(job)];
  return html`<div class="reproduce">
    <div>
      <div class="heading"><h3>jaxseir run ${name}</h3>
        <${Button} aria-label="Download ${name}" onPress=${() => download(name, JSON.stringify(job, null, 2))}>Download<//>
      </div>
      <pre tabindex="0">${JSON.stringify(job, shortened, 2)}</pre>
    </div>
    <div>
      <div class="heading"><h3>Python</h3>
        <${Copy} aria-label="Copy the Python of ${job.task}" text=${() => code}>Copy<//>
      </div>
      <pre tabindex="0" aria-label="Python of ${job.task}">${code}</pre>
    </div>
  </div>`;
}

/** The job file holds the model and the data. Python reads files from beside itself. */
export function Reproduce({ jobs, link = false }) {
  const known = jobs.filter(Boolean);
  return (
    known.length > 0 &&
    html`<${Fold} class="card wide" title="Job file and Python">
    ${
      link &&
      html`<p class="hint">${
        shareable.value
          ? "The page's address is a link to this model and its values."
          : "A link cannot hold this model, so the address opens it in this browser only. Send the job file."
      }</p>`
    }
    ${known.map((job) => html`<${Forms} key=${job.task} job=${job} />`)}
  <//>`
  );
}
