// Building the page. Strings become text nodes, so nothing that a user wrote is read as markup.

export const $ = (id) => document.getElementById(id);

export function el(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child != null));
  return node;
}

/** Choices are values, or [value, label] pairs. `chosen` is selected if it is among them. */
export function fillSelect(select, choices, chosen = select.value) {
  const pairs = choices.map((choice) => (Array.isArray(choice) ? choice : [choice, choice]));
  select.replaceChildren(...pairs.map(([value, label]) => new Option(label, value)));
  if (pairs.some(([value]) => value === chosen)) select.value = chosen;
  return select;
}

export function fillList(list, lines = []) {
  list.replaceChildren(...[...new Set(lines)].map((line) => el("li", {}, line)));
}

/** Headline figures, each [name, value, detail]. */
export function fillFigures(list, figures) {
  const tile = ([name, value, detail]) =>
    el("div", {}, el("dt", {}, name), el("dd", { className: "value" }, value),
      el("dd", { className: "detail" }, detail ?? ""));
  list.replaceChildren(...figures.map(tile));
}

export function table(header, rows) {
  const row = ([first, ...rest]) =>
    el("tr", {}, el("th", { scope: "row" }, first), ...rest.map((cell) => el("td", {}, cell)));
  const head = el("tr", {}, ...header.map((name) => el("th", { scope: "col" }, name)));
  const whole = el("table", {}, el("thead", {}, head), el("tbody", {}, ...rows.map(row)));
  return el("div", { className: "scroll" }, whole);
}

/** A value's name, with its meaning beside it. */
export const named = (tag, name, { meaning }, properties) =>
  el(tag, { className: "named", title: meaning ?? "", ...properties }, el("b", {}, name), meaning);

export const badge = (word) => el("span", { className: `badge ${word}` }, word);

/** Run `work`, and show what goes wrong in `place`. */
export async function reporting(place, work) {
  try {
    const result = await work();
    place.textContent = "";
    return result;
  } catch (error) {
    place.textContent = error.message;
  }
}
