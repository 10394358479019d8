// Messages' contents, on their way in and out.

import { kindOf, only, wrongKind } from "./arguments.js";
import { InvalidArgumentError } from "./errors.js";
import { instant, newDecoder, span, toBinary, toJson } from "./encoding.js";
import type { Duration } from "./objects.js";

export type Bytes = ArrayBufferView | ArrayBuffer;

/** Text, bytes, or a plain object or array, which goes as JSON. */
export type Body = string | Bytes | Blob | object;

export const isBytes = (value: unknown): value is Bytes => ArrayBuffer.isView(value) || value instanceof ArrayBuffer;

export const bytesOf = (value: Bytes): Uint8Array =>
  ArrayBuffer.isView(value) ? new Uint8Array(value.buffer, value.byteOffset, value.byteLength) : new Uint8Array(value);

/** A copy with its media type, so that every try sends the same. */
export function blobOf(body: Body): Blob {
  if (body instanceof Blob) return body;
  if (typeof body === "string") return new Blob([body], { type: "text/plain; charset=utf-8" });
  if (isBytes(body)) return new Blob([body as ArrayBuffer]);
  // A stream, a map or a promise would arrive as `{}`.
  if (!["Object", "Array"].includes(kindOf(body)) || Symbol.asyncIterator in body)
    throw wrongKind("A body is a string, bytes, a Blob, or a plain object or array", body);
  return new Blob([toJson(body)], { type: "application/json" });
}

/** A body, a result or a state. */
export class Content {
  constructor(
    readonly bytes: Uint8Array,
    readonly contentType: string,
    /** Whether a copy answered in place of the owner. */
    readonly stale = false,
  ) {}

  text(): string {
    return newDecoder().decode(this.bytes);
  }

  json(): unknown {
    return JSON.parse(new TextDecoder().decode(this.bytes));
  }
}

/** The message of a timer or of a handler's send. */
export interface Letter {
  /** A string is text, bytes are bytes, and any other value is JSON. */
  body?: unknown;
  contentType?: string;
  attributes?: Record<string, string>;
}

interface Schedules {
  /** Once, after this long. */
  in: Duration;
  at: Date | string;
  every: Duration;
  cron: string;
}

type OneOf<All> = {
  [Name in keyof All]: Pick<All, Name> & Partial<Record<Exclude<keyof All, Name>, never>>;
}[keyof All];

/** One of `in`, `at`, `every` and `cron`, and the message. `timezone` goes with `cron`. */
export type NewTimer = OneOf<Schedules> & Letter & { timezone?: string };

export const LETTER = ["body", "contentType", "attributes"] as const;

export function letterFields({ body, contentType, attributes }: Letter): object {
  if (body instanceof Blob) throw new InvalidArgumentError("This body cannot be a Blob. Give its bytes.");
  const content = isBytes(body) ? { body_base64: btoa(toBinary(bytesOf(body))) } : { body };
  return { ...content, content_type: contentType, attributes };
}

export function timerFields(timer: NewTimer): object {
  const { cron, timezone } = only(timer, "in", "at", "every", "cron", "timezone", ...LETTER);
  return {
    in: span(timer.in),
    at: instant(timer.at),
    every: span(timer.every),
    cron,
    timezone,
    ...letterFields(timer),
  };
}
