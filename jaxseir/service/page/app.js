// The frame: tabs, notices and the token, round whichever view is chosen.

import { html, render, signal, useEffect, useRef } from "./vendor/libraries.js";
import { Button } from "./parts/controls.js";
import { takeData } from "./parts/data.js";
import { Failure, Guarded, Waiting } from "./parts/readouts.js";
import { get, signingIn } from "./store/api.js";
import { openFiles } from "./store/importing.js";
import { startLinks } from "./store/links.js";
import { sleep } from "./store/plain.js";
import { startSaving } from "./store/saving.js";
import { VIEWS, builtIns, editing, limits, notices, view } from "./store/state.js";
import { Analyse } from "./views/analyse.js";
import { Compare } from "./views/compare.js";
import { Equations } from "./views/equations.js";
import { Explore } from "./views/explore.js";
import { Fit } from "./views/fit.js";
import { Jobs } from "./views/jobs.js";
import { Track } from "./views/track.js";

const PANELS = {
  explore: Explore,
  equations: Equations,
  compare: Compare,
  analyse: Analyse,
  fit: Fit,
  track: Track,
  jobs: Jobs,
};

const starting = signal(/** @type {{error?: Problem} | null} */ ({}));

function Tabs() {
  function onKeyDown({ key }) {
    const now = VIEWS.indexOf(view.value);
    const to = { ArrowLeft: now - 1, ArrowRight: (now + 1) % VIEWS.length, Home: 0, End: -1 }[key];
    if (to === undefined) return;
    view.value = VIEWS.at(to) ?? view.value;
    document.getElementById(`tab-${view.value}`)?.focus();
  }
  return html`<nav role="tablist" aria-label="Views" onKeyDown=${onKeyDown}>
    ${VIEWS.map(
      (
        name,
      ) => html`<button role="tab" id="tab-${name}" aria-controls="panel" aria-selected=${name === view.value}
      tabindex=${name === view.value ? 0 : -1} onClick=${() => (view.value = name)}>${name[0].toUpperCase() + name.slice(1)}</button>`,
    )}
  </nav>`;
}

function Notices() {
  const dismiss = (text) => (notices.value = notices.value.filter((other) => other !== text));
  return html`<div class="notices" role="alert">
    ${notices.value.map(
      (text) => html`<p key=${text} class="card">
      <span>${text}</span><${Button} onPress=${() => dismiss(text)}>Dismiss<//></p>`,
    )}
  </div>`;
}

function SignIn({ refused, take }) {
  const dialog = useRef(/** @type {any} */ (null));
  useEffect(() => dialog.current.showModal(), []);
  function onSubmit(event) {
    event.preventDefault();
    const token = event.target.token.value;
    event.target.reset();
    take(token);
  }
  return html`<dialog ref=${dialog} onClose=${() => dialog.current?.showModal()}>
    <form onSubmit=${onSubmit}>
      <h2>This server needs its token</h2>
      <label class="field">Token<input name="token" type="password" pattern="\\s*[!-~]+\\s*" required /></label>
      <${Failure} error=${refused ? { message: "That token was refused." } : undefined} />
      <button class="primary">Continue</button>
    </form>
  </dialog>`;
}

function onDrop(event) {
  const files = [...event.dataTransfer.files];
  if (!files.length || event.target.type === "file") return;
  event.preventDefault();
  const isData =
    ["fit", "track"].includes(view.value) &&
    !files.some(({ name }) => /\.(toml|xml|sbml|json)$/i.test(name));
  if (isData) takeData(view.value, files[0]);
  else openFiles(files);
}

function App() {
  const [name, start] = [view.value, starting.value];
  return html`<header class="top">
      <h1><img src="page/icon.svg" alt="" width="26" height="26" /> jaxseir</h1>
      ${!start && html`<${Tabs} />`}
      <a href="openapi.json">API</a>
    </header>
    <${Notices} />
    ${
      start
        ? html`<main class="starting"><${Waiting}>Waiting for the server's workers…<//><${Failure} error=${start.error} /></main>`
        : html`<main id="panel" role="tabpanel" aria-labelledby="tab-${name}" class="${name} ${editing.value ? "editing" : ""}"
          onDragOver=${(event) => event.dataTransfer.types.includes("Files") && event.preventDefault()} onDrop=${onDrop}>
          <${Guarded} key=${name}><${PANELS[name]} /><//>
        </main>`
    }
    ${signingIn.value && html`<${SignIn} ...${signingIn.value} />`}`;
}

render(html`<${App} />`, document.body);

while (!builtIns.value.length) {
  try {
    [limits.value, builtIns.value] = await Promise.all([get("limits"), get("models")]);
  } catch (error) {
    starting.value = { error };
    await sleep(2000);
  }
}
await startSaving();
await startLinks();
starting.value = null;
