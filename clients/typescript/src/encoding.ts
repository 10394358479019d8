// Users' text, made safe for paths and headers.

import { InvalidArgumentError } from "./errors.js";
import type { Duration } from "./objects.js";

export type Query = Record<string, string | number | boolean | undefined>;

export const utf8 = (text: string): Uint8Array<ArrayBuffer> => new TextEncoder().encode(text);

/** Keeps a byte order mark, which is as much a part of the text as any other character. */
export const newDecoder = (): InstanceType<typeof TextDecoder> => new TextDecoder("utf-8", { ignoreBOM: true });

/** The bytes of a string that has one in each character, as `atob` and `Headers` give them. */
export const fromBinary = (text: string): Uint8Array<ArrayBuffer> => {
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
};

export function toBinary(bytes: Uint8Array): string {
  let text = "";
  for (let start = 0; start < bytes.length; start += 4096)
    text += String.fromCharCode(...bytes.subarray(start, start + 4096));
  return text;
}

function escape(text: string): string {
  try {
    return encodeURIComponent(text);
  } catch {
    throw new InvalidArgumentError(`${JSON.stringify(text)} has half a surrogate pair, which UTF-8 cannot hold.`);
  }
}

function segment(value: unknown): string {
  if (Number.isSafeInteger(value)) return String(value);
  if (typeof value !== "string" || value === "")
    throw new InvalidArgumentError(`A name, id, path or seq is needed, not ${JSON.stringify(value)}.`);
  // `fetch` resolves these even when they are percent-encoded, which would lead to another route.
  if (value === "." || value === "..")
    throw new InvalidArgumentError(`"${value}" cannot be a part of a URL. Address a session of that name by its id.`);
  return escape(value);
}

/** A tag for templates, which makes each value exactly one segment of the path. */
export function route(parts: TemplateStringsArray, ...values: (string | number)[]): string {
  return String.raw(parts, ...values.map(segment));
}

export function queryString(query: Query = {}): string {
  const pairs = Object.entries(query).flatMap(([name, value]) =>
    value === undefined ? [] : `${name}=${escape(String(value))}`,
  );
  return pairs.length ? `?${pairs.join("&")}` : "";
}

/** `text` as a header's value in UTF-8. The error leaves the text out, since it may be a secret. */
export function headerValue(what: string, text: string): string {
  // eslint-disable-next-line no-control-regex -- they are what it looks for
  if (/[\0-\x08\n-\x1f\x7f]|^[ \t]|[ \t]$|\p{Surrogate}/u.test(text))
    throw new InvalidArgumentError(
      `${what} has a control character, half a surrogate pair or a space at one end, which no header can carry.`,
    );
  return toBinary(utf8(text));
}

export function attributeHeaders(attributes: Record<string, string> = {}): Record<string, string> {
  const headers: Record<string, string> = {};
  for (const [name, value] of Object.entries(attributes)) {
    const what = `The attribute ${JSON.stringify(name)}`;
    const header = `onelane-attr-${name.toLowerCase()}`;
    if (!/^[\w!#$%&'*+.^`|~-]+$/.test(name))
      throw new InvalidArgumentError(`${what} needs a name that a header can have, such as "user-id".`);
    if (header in headers) throw new InvalidArgumentError(`${what} is given twice, as names have no case.`);
    headers[header] = headerValue(what, value);
  }
  return headers;
}

export function toJson(value: unknown): string {
  try {
    const json = JSON.stringify(value) as string | undefined;
    if (json !== undefined) return json;
  } catch (cause) {
    throw new InvalidArgumentError(`The value cannot be written as JSON: ${String(cause)}`, { cause });
  }
  throw new InvalidArgumentError(`A value of the type ${typeof value} cannot be written as JSON.`);
}

export const span = (duration: Duration | undefined): string | undefined =>
  typeof duration === "number" ? `${Math.ceil(duration)}ms` : duration;

export const instant = (time: Date | string | undefined): string | undefined => {
  if (!(time instanceof Date)) return time;
  if (Number.isNaN(time.getTime())) throw new InvalidArgumentError("The date is not valid.");
  return time.toISOString();
};

/** Not `crypto.randomUUID`, which a page has only on a secure origin. */
export function randomKey(): string {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}
