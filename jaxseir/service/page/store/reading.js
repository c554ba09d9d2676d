// How the server reads the data of the view in hand.

import { computed, signal } from "../vendor/libraries.js";
import { asking } from "./asking.js";
import { filled } from "./files.js";
import { formOf } from "./forms.js";
import { at, given, omit } from "./plain.js";
import { uploads } from "./state.js";

// These say how a series is observed, and not how it is read.
const OBSERVING = [
  "observe",
  "output",
  "likelihood",
  "delay",
  "group",
  "trials",
  "of",
  "as_of",
  "reporting",
];

function reader(task) {
  const chosen = signal(0);
  const place = computed(() =>
    Math.max(Math.min(chosen.value, (formOf(task).series?.length ?? 0) - 1), 0),
  );
  const question = () => {
    const { series, by } = formOf(task);
    const source = series?.[place.value];
    if (!source?.values && !at(uploads.value, source?.file ?? "")) return null;
    return { data: given({ groups: by, ...filled(omit(source, ...OBSERVING)) }) };
  };
  return { chosen, place, read: asking("data", question, { views: [task] }) };
}

/** For each view: which of its series is on show, and how that one is read. */
export const readers = { fit: reader("fit"), track: reader("track") };
