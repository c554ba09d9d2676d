// The user's files, as a job holds them.

import { download } from "./api.js";
import { at, omit } from "./plain.js";
import { limits, uploads } from "./state.js";

const PACK_ABOVE = 2 ** 20;
// For the rest of a job.
const SPARE_BYTES = 2 ** 16;

const piped = (blob, stream) => new Response(blob.stream().pipeThrough(stream)).blob();
const megabytes = (bytes) => `${(bytes / 1e6).toFixed(1)} MB`;

async function base64Of(blob) {
  const bytes = new Uint8Array(await blob.arrayBuffer());
  let text = "";
  for (let at = 0; at < bytes.length; at += 8192) {
    text += String.fromCharCode(...bytes.subarray(at, at + 8192));
  }
  return btoa(text);
}

const blobOf = (base64) => new Blob([Uint8Array.from(atob(base64), (sign) => sign.charCodeAt(0))]);

/** A file's text, or null if it is not plain UTF-8. The server then finds out what it is. */
async function utf8(file) {
  try {
    const text = new TextDecoder("utf-8", { fatal: true }).decode(await file.arrayBuffer());
    return text.includes("\0") ? null : text;
  } catch {
    return null;
  }
}

function checkSize(file, sent, name) {
  const most = Math.max(limits.value[name] - SPARE_BYTES, 0.9 * limits.value[name]);
  if (sent <= most) return;
  const encoded = sent > file.size ? `, or ${megabytes(sent)} once encoded for sending` : "";
  throw new Error(
    `${file.name} has ${megabytes(file.size)}${encoded}. This server takes ${megabytes(most)}: ` +
      `cut the file to what you need, or raise the limit ${name}.`,
  );
}

/** A model's text. Windows editors may save UTF-16, or a code page. */
export async function modelText(file) {
  checkSize(file, file.size, "model_bytes");
  const bytes = new Uint8Array(await file.arrayBuffer());
  const wide = { 255: "utf-16le", 254: "utf-16be" }[bytes[0]];
  return (await utf8(file)) ?? new TextDecoder(wide ?? "windows-1252").decode(bytes);
}

/** One of a job's `files`. */
export async function attachment(file) {
  const content = (await utf8(file)) ?? { base64: await base64Of(file) };
  checkSize(file, JSON.stringify(content).length, "model_bytes");
  return content;
}

/** Keep a data file under its name, in place of any earlier one. Large text is compressed. */
export async function upload(file) {
  const large = file.size > PACK_ABOVE;
  const text = large ? null : await utf8(file);
  const packed = large && !/\.(gz|zip|xlsx|parquet)$/i.test(file.name);
  const sent = packed ? await piped(file, new CompressionStream("gzip")) : file;
  checkSize(file, (sent.size * 4) / 3, "body_bytes");
  const content = text === null ? { base64: await base64Of(sent), packed } : { text };
  uploads.value = { ...uploads.value, [file.name]: { name: file.name, ...content } };
  return file.name;
}

/** A form's source, with the content of the file that it names. */
export const filled = ({ file = "", ...options }) => ({
  ...omit(at(uploads.value, file), "packed"),
  ...options,
});

/** The reverse, for a job that is opened. A file of the user's own is never replaced. */
export function emptied(source, owner) {
  const { name, text, base64, ...options } = source;
  if (text === undefined && base64 === undefined) return source;
  const same = at(uploads.value, name ?? "");
  if (same && same.text === text && same.base64 === base64) return { file: name, ...options };
  const file = `${name ?? "data"} of ${owner}`;
  uploads.value = { ...uploads.value, [file]: { name, text, base64 } };
  return { file, ...options };
}

/** Download an upload or an attachment as it came. */
export async function giveBack(name, content) {
  if (typeof content === "string" || !content.base64)
    return download(name, content.text ?? content);
  const blob = blobOf(content.base64);
  download(name, content.packed ? await piped(blob, new DecompressionStream("gzip")) : blob);
}
