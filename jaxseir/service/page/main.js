import { get } from "./api.js";
import { $, reporting } from "./dom.js";
import { startExplore } from "./explore.js";
import { startFit } from "./fit.js";
import { startJobs } from "./jobs.js";
import { startTabs } from "./tabs.js";

reporting($("page-error"), async () => {
  const models = await get("models").finally(() => ($("starting").hidden = true));
  startTabs({ explore: startExplore(models), fit: startFit(models), jobs: startJobs() });
});
