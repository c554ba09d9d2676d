// Explore's numbers: the headline figures and the table of equilibria.

import { $, badge, el, fillFigures, fillList, table } from "./dom.js";
import { format, total } from "./numbers.js";

export function showFindings({ run, report }) {
  const name = $("phase-y").value;
  const curve = run.outputs[name].map(total).map((value) => value ?? NaN);
  const peak = Math.max(...curve);
  const r0 = report?.r0;
  fillFigures($("figures"), [
    ["R₀", format(r0), r0 == null ? "" : r0 > 1 ? "above 1: it can invade" : "at most 1: it cannot invade"],
    ["Doubling time", format(report?.doubling_time), "of a new outbreak"],
    [`Highest ${name}`, format(peak, 3), `near time ${format(run.times[curve.indexOf(peak)], 3)}`],
    [`Last ${name}`, format(curve.at(-1)), `at time ${format(run.times.at(-1))}`],
  ]);
  fillList($("analysis-warnings"), report?.warnings);
  fillList($("analysis-notes"), report?.notes);
  $("equilibria").replaceChildren(equilibria(report, Object.keys(run.outputs)));
}

function equilibria(report, compartments) {
  const found = report?.equilibria ?? [];
  if (!found.length) {
    const waiting = $("analysis-error").textContent ? "" : "Analysing the model…";
    return el("p", { className: report ? "hint" : "waiting" }, report ? "None was found." : waiting);
  }
  const row = (name, cell) => [name, ...found.map(cell)];
  const leading = ({ eigenvalues }) => Math.max(...eigenvalues.map((value) => value.real ?? value));
  return table(["", ...found.map(({ kind }) => kind)], [
    row("Locally", ({ stability }) => badge(stability)),
    ...(found.some((each) => each.global_stability !== "unknown")
      ? [row("Globally", (each) => Object.assign(badge(each.global_stability), { title: each.reason }))] : []),
    ...compartments.map((name) => row(name, ({ state }) => format(total(state[name])))),
    row("Largest Re λ", (each) => format(leading(each))),
  ]);
}
