// Tables to download.

import { unique } from "../store/plain.js";

function cell(value) {
  if (value == null || Number.isNaN(value)) return "";
  if (typeof value !== "string") return String(value);
  // A spreadsheet would run text that begins like a formula.
  const text = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value;
  return /[",\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export const csv = (rows) => rows.map((row) => `${row.map(cell).join(",")}\n`).join("");

/**
 * A chart's rows: a column for each series, or one series under another if they are not
 * functions of x.
 * @param {Series[]} series
 */
export function chartRows(series, xName, yName, stacked) {
  const columns = series.flatMap(({ kind, name, x, y, low, high }) =>
    kind === "band"
      ? [
          { name: `${name}, low`, x, y: low },
          { name: `${name}, high`, x, y: high },
        ]
      : [{ name, x, y }],
  );
  if (stacked) {
    const rows = columns.flatMap(({ name, x, y = [] }) => x.map((own, at) => [name, own, y[at]]));
    return [["series", xName, yName], ...rows.filter(([, x]) => x != null)];
  }
  const xs = unique(columns.flatMap(({ x }) => x));
  if (series[0]?.kind !== "bars") xs.sort((one, other) => (one < other ? -1 : 1));
  const lookups = columns.map(({ x, y = [] }) => new Map(x.map((own, at) => [own, y[at]])));
  const rows = xs.map((x) => [x, ...lookups.map((lookup) => lookup.get(x))]);
  return [[xName, ...columns.map(({ name }) => name)], ...rows];
}
