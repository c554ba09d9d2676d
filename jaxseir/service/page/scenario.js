// What the user has set up. It lives in the URL's fragment, so a link brings it back.

const DEFAULTS = { view: "explore", model: "seir-intervention", text: "", until: "", log: "", x: "", y: "", job: "" };
const MAPS = { values: "set.", spreads: "vary." };

function read() {
  const given = new URLSearchParams(location.hash.slice(1));
  const found = Object.entries(DEFAULTS).map(([key, usual]) => [key, given.get(key) ?? usual]);
  for (const [key, prefix] of Object.entries(MAPS)) {
    const own = [...given].filter(([name]) => name.startsWith(prefix));
    found.push([key, new Map(own.map(([name, value]) => [name.slice(prefix.length), value]))]);
  }
  return Object.fromEntries(found);
}

export const scenario = read();

/** The model as a request gives it: an edited file, or else a built-in's name. */
export const modelSource = () => scenario.text || scenario.model;

let writing = null;

/** Browsers limit how often the address may change, and a slider moves faster than that. */
export function save() {
  writing ??= setTimeout(() => {
    writing = null;
    const pairs = Object.keys(DEFAULTS).map((key) => [key, scenario[key]]).filter(([, value]) => value);
    for (const [key, prefix] of Object.entries(MAPS)) {
      for (const [name, value] of scenario[key]) pairs.push([prefix + name, value]);
    }
    history.replaceState(null, "", `#${new URLSearchParams(pairs)}`);
  }, 300);
}

addEventListener("hashchange", () => location.reload());
