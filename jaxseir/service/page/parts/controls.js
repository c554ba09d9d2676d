// Form controls. Each takes a `value` and an `onValue`, and undefined stands for "not set".

import { html, useEffect, useRef, useState } from "../vendor/libraries.js";
import { equal, some } from "../store/plain.js";
import { typed, untyped } from "./numbers.js";

const PAUSE = 500;

/** Commas and semicolons within brackets do not part entries. */
const parts = (text, signs) =>
  text
    .split(new RegExp(`[${signs}](?![^([]*[)\\]])`))
    .map((part) => part.trim())
    .filter(Boolean);

function pairs(read) {
  const pair = (part) => {
    const [name, text] = part.split(/=(.*)/s, 2);
    if (text === undefined) throw new Error("Write name = value, with ; between several.");
    return [name.trim(), read(text.trim())];
  };
  return {
    read: (text) => some(Object.fromEntries(parts(text, ";").map(pair))),
    show: (table) =>
      Object.entries(table)
        .map(([name, value]) => `${name} = ${untyped(value)}`)
        .join("; "),
  };
}

/** How the text of a box and its value turn into each other. */
export const AS = {
  value: { read: typed, show: untyped },
  text: { read: String, show: untyped },
  list: { read: (text) => some(parts(text, ",;")), show: (list) => [list].flat().join(", ") },
  values: pairs(typed),
  labels: pairs(String),
  json: { read: JSON.parse, show: (value) => JSON.stringify(value, null, 1) },
};

/** The box that was last typed in. */
let latest = { take() {} };

/** Take what is still being typed, since a press of a button need not leave the box. */
export const takeTyped = () => latest.take();

/** A text box. What is typed is taken after a pause, on Enter, or on leaving the box. */
export function Box({ value, onValue, as = AS.value, tag = "input", ...attributes }) {
  const [draft, setDraft] = useState(/** @type {{text: string, fault?: string} | null} */ (null));
  const { current: own } = useRef({ timer: 0, take: () => {} });
  useEffect(() => () => own.take(), []);

  function onInput({ target }) {
    const text = target.value;
    setDraft({ text });
    clearTimeout(own.timer);
    if (latest !== own) takeTyped();
    latest = own;
    own.take = () => {
      own.take = () => {};
      try {
        const next = text.trim() ? as.read(text) : undefined;
        if (!equal(next, value)) onValue(next);
        target.setCustomValidity("");
      } catch (error) {
        setDraft({ text, fault: error.message });
        target.setCustomValidity(error.message);
      }
    };
    own.timer = setTimeout(() => own.take(), PAUSE);
  }

  function onBlur() {
    own.take();
    setDraft((now) => (now?.fault ? now : null));
  }

  const shown = draft?.text ?? (value == null ? "" : as.show(value));
  const onKeyDown = ({ key }) => key === "Enter" && own.take();
  return html`<${tag} spellcheck=${false} autocomplete="off" aria-invalid=${draft?.fault && "true"}
      ...${attributes} ...${{ value: shown, onInput, onBlur, onKeyDown }} />
    ${draft?.fault && html`<span class="error" role="alert">${draft.fault}</span>`}`;
}

/** Choices are values, or [value, label] pairs. A value that is not among them is added. */
export function Select({ value, onValue, choices, ...attributes }) {
  const all = choices.map((choice) => (Array.isArray(choice) ? choice : [choice, String(choice)]));
  if (!all.some(([own]) => equal(own, value)))
    all.push([value, value == null ? "" : untyped(value)]);
  const chosen = all.findIndex(([own]) => equal(own, value));
  const key = (own) => (own == null ? "" : untyped(own));
  const onChange = ({ target }) => onValue(all[target.selectedIndex][0]);
  return html`<select ...${attributes} value=${key(all[chosen][0])} onChange=${onChange}>
    ${all.map(([own, label]) => html`<option value=${key(own)}>${label}</option>`)}
  </select>`;
}

export function Check({ value, onValue, label, ...attributes }) {
  const onChange = ({ target }) => onValue(target.checked || undefined);
  return html`<label class="check">
    <input type="checkbox" checked=${Boolean(value)} onChange=${onChange} ...${attributes} />${label}
  </label>`;
}

/** Several of some names. */
export function Ticks({ legend, names, value = [], onValue, title }) {
  const tick = (name, on) =>
    onValue(names.filter((own) => (own === name ? on : value.includes(own))));
  return html`<fieldset class="ticks">
    <legend>${legend}</legend>
    ${names.map(
      (name) => html`<${Check} key=${name} label=${name} title=${title?.(name) || undefined}
      value=${value.includes(name)} onValue=${(on) => tick(name, on)} />`,
    )}
  </fieldset>`;
}

/** A labelled box, or with `choices` a labelled list. */
export function Field({ label, wide = false, ...control }) {
  return html`<label class="field ${wide ? "wide" : ""}">
    <span>${label}</span><${control.choices ? Select : Box} aria-label=${label} ...${control} />
  </label>`;
}

/** The second click of a double click is not a second wish. */
export function Button({ onPress, kind = "quiet", children, ...attributes }) {
  const onClick = ({ detail }) => detail < 2 && onPress();
  return html`<button type="button" class=${kind} onClick=${onClick} ...${attributes}>${children}</button>`;
}

/** Takes files by choosing or by dropping. It forgets them, so that one can be chosen again. */
export function FilePicker({ label, onFiles, kind = "quiet", children, ...attributes }) {
  function onChange({ target }) {
    const files = [...target.files];
    target.value = "";
    if (files.length) onFiles(files);
  }
  return html`<label class="picker ${kind}">
    ${children}<input type="file" aria-label=${label} onChange=${onChange} ...${attributes} />
  </label>`;
}

export function Copy({ text, children, ...attributes }) {
  const [said, say] = useState("");
  async function copy() {
    try {
      await navigator.clipboard.writeText(text());
      say("Copied");
      setTimeout(() => say(""), 1500);
    } catch {
      // Browsers give the clipboard only to localhost and to https.
      prompt("Copy this:", text());
    }
  }
  return html`<${Button} onPress=${copy} aria-live="polite" ...${attributes}>${said || children}<//>`;
}

/** A part that is closed at first, and whose content is made only when it is open. */
export function Fold({ title, open = false, children, ...attributes }) {
  const [shown, show] = useState(open);
  useEffect(() => void (open && show(true)), [open]);
  return html`<details open=${shown} onToggle=${({ target }) => show(target.open)} ...${attributes}>
    <summary>${title}</summary>
    ${shown && children}
  </details>`;
}
