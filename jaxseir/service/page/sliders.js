// One value's controls: a slider, a box to type in, and how uncertain it is.

import { el, fillSelect, named } from "./dom.js";
import { rounded, typed } from "./numbers.js";
import { scenario } from "./scenario.js";

const SPREADS = [["", "± none"], ["5", "± 5%"], ["10", "± 10%"], ["25", "± 25%"], ["50", "± 50%"]];

/** From the lower bound to a round number some three times the value, in about 200 steps. */
function span(value, [low, high]) {
  const size = 3 * Math.abs(value) || 1;
  const unit = 10 ** Math.floor(Math.log10(size));
  const reach = rounded(Math.ceil(size / unit) * unit);
  const min = Math.max(typeof low === "number" ? low : -Infinity, -reach);
  const max = Math.min(typeof high === "number" ? high : Infinity, reach);
  return { min, max, step: rounded(10 ** Math.floor(Math.log10((max - min) / 150 || 1))) };
}

/** Gives the row, with `follow(value)` for when the server has worked the value out. */
export function slider(name, about, index, onChange) {
  const id = `value-${index}`;
  const label = named("label", name, about, { htmlFor: id });
  if (Array.isArray(about.value)) {
    const node = el("div", { className: "slider" }, label, el("span", { className: "hint" }, "by group"));
    return { node, follow() {}, complain() {} };
  }
  const error = el("p", { id: `${id}-error`, className: "error", role: "alert" });
  const box = el("input", { id, className: "number", value: scenario.values.get(name) ?? "", ariaLabel: name });
  const range = el("input", { type: "range", ariaLabel: `${name} slider` });
  const spread = fillSelect(el("select", { ariaLabel: `Uncertainty of ${name}` }), SPREADS, scenario.spreads.get(name));
  box.setAttribute("aria-describedby", error.id);
  spread.classList.toggle("on", spread.value !== "");

  const set = (map, text) => {
    if (text) map.set(name, text);
    else map.delete(name);
    onChange();
  };
  range.oninput = () => set(scenario.values, (box.value = String(rounded(range.valueAsNumber))));
  box.onchange = () => set(scenario.values, box.value.trim());
  spread.onchange = () => {
    spread.classList.toggle("on", spread.value !== "");
    set(scenario.spreads, spread.value);
  };

  function follow(value) {
    if (typeof value !== "number") return;
    if (!scenario.values.has(name)) box.value = rounded(value);
    if (document.activeElement === range) return;
    const fits = range.max && value <= range.max && value >= range.min && (!value || Math.abs(value) > 5 * range.step);
    Object.assign(range, fits ? {} : span(value, about.bounds), { value });
  }
  follow(about.value);
  follow(typed(box.value));

  function complain(message) {
    error.textContent = message;
    box.ariaInvalid = Boolean(message);
  }
  return { node: el("div", { className: "slider" }, label, box, range, spread, error), follow, complain };
}
