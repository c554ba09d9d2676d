// Plain data, read and changed without touching the original.

/** Own entries only, since a model may have a parameter called `constructor`. */
export const at = (thing, ...path) =>
  path.reduce(
    (part, key) => (part != null && Object.hasOwn(part, key) ? part[key] : undefined),
    thing,
  );

/**
 * A copy with `value` at `path`. Undefined removes the entry, and any table that this empties.
 * @param {Key[]} path
 */
export function changed(thing, path, value) {
  if (!path.length) return value;
  const [key, ...rest] = path;
  const inner = changed(at(thing, key), rest, value);
  if (Array.isArray(thing)) {
    const gone = inner === undefined && !rest.length;
    return thing.toSpliced(Number(key), 1, ...(gone ? [] : [inner ?? {}]));
  }
  const copy = inner === undefined ? omit(thing, String(key)) : { ...thing, [key]: inner };
  return Object.keys(copy).length ? copy : undefined;
}

/** @returns {Fields} */
export const kept = (table, test) =>
  Object.fromEntries(Object.entries(table ?? {}).filter(([key, value]) => test(key, value)));

export const omit = (table, ...keys) => kept(table, (key) => !keys.includes(key));
export const pick = (table, ...keys) => kept(table, (key) => keys.includes(key));
export const given = (table) => kept(table, (_, value) => value != null);

/** @returns {Fields} */
export const mapped = (table, make) =>
  Object.fromEntries(Object.entries(table ?? {}).map(([key, value]) => [key, make(value, key)]));

/** A table or a list, or undefined if it is empty. */
export const some = (thing) => (Object.keys(thing ?? {}).length ? thing : undefined);

export const unique = (list) => [...new Set(list)];

export const toggled = (list = [], entry, on) =>
  on ? unique([...list, entry]) : list.filter((other) => other !== entry);

/** Whether two things are the same as JSON, in whatever order their keys come. */
export function equal(one, other) {
  if (Object.is(one, other) || one === other) return true;
  if (!(one instanceof Object && other instanceof Object)) return false;
  if (Array.isArray(one) !== Array.isArray(other)) return false;
  return Object.keys({ ...one, ...other }).every((key) => equal(at(one, key), at(other, key)));
}

export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

export const randomId = () => crypto.getRandomValues(new BigUint64Array(1))[0].toString(36);
