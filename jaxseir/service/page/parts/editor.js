// A text editor with line numbers, which marks the line of an error.

import { html, useLayoutEffect, useRef } from "../vendor/libraries.js";
import { Button } from "./controls.js";
import { wording } from "./readouts.js";

export function Editor({ text, onText, error, label }) {
  const [area, gutter] = [useRef(/** @type {any} */ (null)), useRef(/** @type {any} */ (null))];
  const lines = text.split(/\r\n?|\n/);
  const faulty = Number(error?.message.match(/^model, line (\d+)/)?.[1] ?? 0);
  const follow = () => void (gutter.current.style.translate = `0 ${-area.current.scrollTop}px`);
  useLayoutEffect(follow);

  function goToFault() {
    const start = lines.slice(0, faulty - 1).reduce((sum, line) => sum + line.length + 1, 0);
    area.current.focus();
    area.current.setSelectionRange(start, start + (lines[faulty - 1]?.length ?? 0));
    area.current.scrollTop = (faulty - 4) * parseFloat(getComputedStyle(area.current).lineHeight);
  }

  return html`<div class="editor">
      <div class="gutter" aria-hidden="true" ref=${gutter}>
        <pre>${lines.map((_, at) => at + 1).join("\n")}</pre>
        ${faulty > 0 && html`<mark style="--line-number: ${faulty}" data-line=${faulty}></mark>`}
      </div>
      <textarea ref=${area} wrap="off" spellcheck=${false} autocapitalize="off" aria-label=${label}
        aria-invalid=${Boolean(error)} value=${text} onInput=${({ target }) => onText(target.value)}
        onScroll=${follow}></textarea>
    </div>
    ${
      error &&
      html`<p class="error" role="alert">${wording(error, "model")}
      ${faulty > 0 && html`${"\n"}<${Button} onPress=${goToFault}>Go to line ${faulty}<//>`}</p>`
    }`;
}
