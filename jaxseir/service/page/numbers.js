// Numbers as people read and type them.

export function format(value, digits = 4) {
  if (value == null || Number.isNaN(value)) return "–";
  if (typeof value === "string") return value.replace("inf", "∞");
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e9)) {
    return Number(value.toPrecision(digits)).toExponential().replace("e+", "e");
  }
  const style = size >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  return value.toLocaleString("en", style);
}

export const rounded = (value, digits = 6) => Number(value.toPrecision(digits));

/** A number, or else the text as it is: the server works out arithmetic such as 1/4.1. */
export const typed = (text) => (text.trim() && Number.isFinite(Number(text)) ? Number(text) : text.trim());

/** A number, or the sum over groups. */
export const total = (value) =>
  Array.isArray(value) ? value.reduce((sum, part) => sum + (total(part) ?? NaN), 0) : value;
