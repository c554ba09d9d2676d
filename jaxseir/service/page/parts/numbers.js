// Numbers as people read and type them.

/** JSON has no infinity, so results give it as the text "inf". */
export const numeric = (value) =>
  typeof value === "string" ? Number(value.replace("inf", "Infinity")) : (value ?? NaN);

export function format(given, digits = 4) {
  const value = numeric(given);
  if (Number.isNaN(value)) return "–";
  const size = Math.abs(value);
  if (size !== 0 && size !== Infinity && (size < 1e-3 || size >= 1e9)) {
    return Number(value.toPrecision(digits)).toExponential().replace("e+", "e");
  }
  const large = size >= 10 ** digits;
  return (value || 0).toLocaleString(
    "en",
    large ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits },
  );
}

export const interval = (ends, digits = 3) =>
  ends ? ends.map((end) => format(end, digits)).join(" to ") : "";

export const percent = (share) =>
  Number.isNaN(numeric(share)) ? "–" : `${format(100 * share, 3)}%`;

export const rounded = (value, digits = 6) => Number(value.toPrecision(digits));

/** A number or a list, or else the text as it is: the server works out arithmetic such as 1/4.1. */
export function typed(given) {
  const text = given.trim();
  if (text && Number.isFinite(Number(text))) return Number(text);
  try {
    return /^[[{]/.test(text) ? JSON.parse(text) : text;
  } catch {
    return text;
  }
}

export const untyped = (value) => (value instanceof Object ? JSON.stringify(value) : String(value));

/** A number, or the sum over groups. */
export const total = (value) =>
  Array.isArray(value) ? value.reduce((sum, part) => sum + total(part), 0) : numeric(value);

/** A model's time as a date, with the hour only if it has one. */
export function dated(origin, time) {
  const moment = new Date(Date.parse(origin) + Math.round(time * 864e5));
  return Number.isNaN(moment.getTime())
    ? null
    : moment.toISOString().replace(/T00:00:00.000Z|\.000Z|Z/, "");
}
