// A synthetic outbreak, for those who have no file at hand.

import { post } from "./api.js";
import { upload } from "./files.js";
import { omit } from "./plain.js";
import { addWork, notify } from "./state.js";

const VALUES = { beta: 0.45, gamma: 0.2, sigma: 0.25, S: 20000, E: 0, I: 20 };
const ESTIMATE = ["beta", "I"];
const DAYS = 60;
const DISPERSION = 30;

/** Seeded, so that the file is the same each time (Park and Miller, 1988). */
function normals() {
  let state = 20_201;
  const uniform = () => (state = (state * 16_807) % 2_147_483_647) / 2_147_483_647;
  return () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
}

/** Daily onsets with noise, in a work of their own whose form is set to find beta. */
export async function tryExample() {
  try {
    const asked = { model: "seir", values: VALUES, until: DAYS, outputs: ["onset"] };
    const [{ outputs }, normal] = [await post("simulate", asked), normals()];
    const noisy = (mean) =>
      Math.max(0, Math.round(mean + normal() * Math.sqrt(mean + mean ** 2 / DISPERSION)));
    const rows = outputs.onset.map((mean, day) => `${day},${noisy(mean)}\n`).slice(1);
    const file = await upload(
      new File(["day,onsets\n", ...rows], `synthetic-beta-${VALUES.beta}.csv`),
    );
    const fit = {
      series: [{ file, observe: "onset" }],
      estimate: ESTIMATE,
      values: omit(VALUES, ...ESTIMATE),
    };
    addWork({ name: "seir, synthetic outbreak", model: "seir", forms: { fit } });
  } catch (error) {
    notify(error.message);
  }
}
