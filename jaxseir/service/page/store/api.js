// Requests to the server, with its token if it asks for one.

import { signal } from "../vendor/libraries.js";

/** While the token is being asked for: whether one was refused, and what takes the next. */
export const signingIn = signal(/** @type {{refused: boolean, take: Function} | null} */ (null));

/** @type {Promise<void> | null} */
let waiting = null;

function signIn() {
  waiting ??= new Promise((resolve) => {
    const take = (token) => {
      sessionStorage.token = token.replace(/[^!-~]/g, "");
      signingIn.value = waiting = null;
      resolve();
    };
    signingIn.value = { refused: Boolean(sessionStorage.token), take };
  });
  return waiting;
}

const failure = (message, more) => Object.assign(new Error(message), more);

/**
 * @param {RequestInit} options
 * @returns {Promise<Blob>}
 */
export async function request(route, options = {}) {
  const token = sessionStorage.token;
  const headers = {
    "Content-Type": "application/json",
    ...(token && { Authorization: `Bearer ${token}` }),
    ...options.headers,
  };
  let response, content;
  try {
    response = await fetch(`v1/${route}`, { ...options, headers });
    content = await response.blob();
  } catch {
    throw failure("The server cannot be reached.", { passing: true });
  }
  if (response.ok) return content;
  if (response.status === 401) {
    if (token === sessionStorage.token) await signIn();
    return request(route, options);
  }
  const problem = await parsed(content).catch(() => ({}));
  // A proxy answers for a server that is away, and gives no code of ours.
  const passing = response.status === 429 || (response.status > 501 && !problem.code);
  throw failure(problem.detail ?? `The server answered ${response.status}.`, {
    ...problem,
    passing,
  });
}

const parsed = async (blob) => JSON.parse(await blob.text());

export const get = async (route) => parsed(await request(route));

/** @param {RequestInit} options */
export async function post(route, body = {}, options = {}) {
  const text = typeof body === "string" ? body : JSON.stringify(body);
  return parsed(await request(route, { method: "POST", body: text, ...options }));
}

export const jobRoute = (id, part = "") => `jobs/${encodeURIComponent(id)}${part}`;

export function download(name, content) {
  const href = URL.createObjectURL(new Blob([content]));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
