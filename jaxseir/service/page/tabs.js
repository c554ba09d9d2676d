// The three views, by mouse or by arrow keys.

import { resize } from "./charts.js";
import { $ } from "./dom.js";
import { save, scenario } from "./scenario.js";

/** `views` gives, for each view's name, what to do when it is shown. */
export function startTabs(views) {
  const names = Object.keys(views);

  function show(chosen) {
    for (const name of names) {
      Object.assign($(`tab-${name}`), { ariaSelected: name === chosen, tabIndex: name === chosen ? 0 : -1 });
      $(name).hidden = name !== chosen;
    }
    scenario.view = chosen;
    save();
    resize($(chosen));
    views[chosen]();
  }

  names.forEach((name, at) => {
    $(`tab-${name}`).onclick = () => show(name);
    $(`tab-${name}`).onkeydown = ({ key }) => {
      const to = { ArrowLeft: at - 1, ArrowRight: (at + 1) % names.length, Home: 0, End: -1 }[key];
      if (to === undefined) return;
      show(names.at(to));
      $(`tab-${names.at(to)}`).focus();
    };
  });
  show(names.includes(scenario.view) ? scenario.view : names[0]);
}
