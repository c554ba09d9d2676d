// Choosing a built-in model, or editing a model file.

import { latest, post } from "./api.js";
import { resize } from "./charts.js";
import { $, fillSelect, reporting } from "./dom.js";
import { scenario } from "./scenario.js";

const PAUSE = 600;

export const modelChoices = (models) =>
  [...models.map(({ name }) => name), ...(scenario.text ? [["", "Your model file"]] : [])];

/** `adopt` gets each model that loads. Gives the function that loads the scenario's model. */
export function startEditor(models, adopt) {
  const builtIn = () => models.find(({ name }) => name === scenario.model) ?? models[0];
  let draft = scenario.text;
  let typing = null;

  // A draft with a mistake in it leaves the last sound model on show.
  const load = latest(async () => {
    const text = draft;
    const described = await reporting($("model-error"), () => (text ? post("describe", { model: text }) : builtIn()));
    $("model-text").ariaInvalid = !described;
    if (!described || text !== draft) return;
    Object.assign(scenario, { text, model: builtIn().name });
    fillSelect($("model"), modelChoices(models), text ? "" : scenario.model);
    $("model-about").textContent = described.description;
    $("model-about").title = described.source;
    adopt(described);
  });

  function restart(text) {
    draft = text;
    scenario.values.clear();
    scenario.spreads.clear();
    $("model-text").value = text || builtIn().text;
    load();
  }

  fillSelect($("model"), modelChoices(models), draft ? "" : scenario.model);
  $("model-text").value = draft || builtIn().text;
  $("editor").open = Boolean(draft);
  $("editor").ontoggle = () => resize($("explore"));
  $("model").onchange = ({ target }) => {
    scenario.model = target.value || scenario.model;
    restart(target.value ? "" : scenario.text);
  };
  $("model-text").oninput = ({ target }) => {
    draft = target.value.trim() && target.value;
    clearTimeout(typing);
    typing = setTimeout(load, PAUSE);
  };
  $("model-file").onchange = async ({ target }) => target.files[0] && restart(await target.files[0].text());
  return load;
}
