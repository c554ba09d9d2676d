// Requests to the server, with its token if it asks for one.

import { $, el } from "./dom.js";

let signingIn = null;

function signIn() {
  signingIn ??= new Promise((resolve) => {
    $("token-error").textContent = sessionStorage.token ? "That token was refused." : "";
    $("sign-in").onclose = () => {
      sessionStorage.token = $("token").value.replace(/[^!-~]/g, "");
      signingIn = null;
      resolve();
    };
    $("sign-in").showModal();
  });
  return signingIn;
}

async function request(method, route, body) {
  const token = sessionStorage.token;
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`v1/${route}`, { method, headers, body }).catch(() => {
    throw Object.assign(new Error("The server cannot be reached."), { unreachable: true });
  });
  if (response.status === 401) {
    if (token === sessionStorage.token) await signIn();
    return request(method, route, body);
  }
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw Object.assign(new Error(problem.detail ?? `The server answered ${response.status}.`), problem);
}

/** An error's message without its field's name in front, for showing beside that field. */
export const besideField = (error) => error.message.replace(`${error.field}: `, "");

export const get = async (route) => (await request("GET", route)).json();
export const remove = async (route) => (await request("DELETE", route)).json();
export const post = async (route, body) =>
  (await request("POST", route, typeof body === "string" ? body : JSON.stringify(body))).json();

/** A plain link could not carry the token. */
export async function download(job, format) {
  const response = await request("GET", `jobs/${job.id}/result?format=${format}`);
  const href = URL.createObjectURL(await response.blob());
  el("a", { href, download: `${job.task}-${job.id.slice(0, 8)}.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** Follow a job to its end, through a restart of the server too, and give its record. */
export async function finished(job, onProgress) {
  while (!job.finished) {
    onProgress(job);
    await new Promise((resolve) => setTimeout(resolve, 300));
    job = await get(`jobs/${job.id}`).catch((error) => (error.unreachable ? job : Promise.reject(error)));
  }
  if (job.status !== "done") throw new Error(job.error ?? "The job was cancelled.");
  return get(`jobs/${job.id}/result`);
}

/** `work` with one run at a time. Calls made meanwhile become one more run, after it. */
export function latest(work) {
  let running = false;
  let again = false;
  return async () => {
    again = true;
    if (running) return;
    running = true;
    try {
      while (again) {
        again = false;
        await work();
      }
    } finally {
      running = false;
    }
  };
}
