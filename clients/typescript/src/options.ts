// Settings that several calls share.

import type { OnelaneError } from "./errors.js";
import type { Token } from "./objects.js";

export interface ClientOptions {
  /** A function is called for the first request, and again whenever a node refuses what it last gave. */
  token?: string | Token | (() => string | Token | Promise<string | Token>) | undefined;
  /** For how many milliseconds a request is repeated. The default is 10,000. */
  patience?: number;
  /** After how many milliseconds of silence a connection counts as dead. The default is 30,000. */
  timeout?: number;
  /** Is told of each failed try that may be repeated. */
  onRetry?: (error: OnelaneError) => void;
  /** Takes the place of the global `fetch`, as for a proxy or a private authority. */
  fetch?: typeof fetch;
}

export interface CallOptions {
  /** Ends the call, which then throws the signal's reason. What a node has accepted goes on. */
  signal?: AbortSignal | undefined;
}

export interface WriteOptions extends CallOptions {
  /** An idempotency key of 1 to 255 bytes, in place of a random one. */
  key?: string | undefined;
}

export interface WaitOptions extends CallOptions {
  /** For how many milliseconds to wait for the end, before answering with how things stand. May be `Infinity`. */
  wait?: number;
}

export interface ListOptions extends CallOptions {
  /** The size of a page: 100 by default, and at most 1000. */
  limit?: number;
  /** Where to begin: the `next` of a page. */
  cursor?: string;
}

export interface AtOptions extends CallOptions {
  /** In a durable workspace: as it was when this message got its outcome. */
  at?: number;
}

export interface SendOptions extends WriteOptions {
  /** By default it follows from the body: text, JSON, a Blob's own type, or `application/octet-stream`. */
  contentType?: string;
  /** What the handler receives beside the body. Names are lower-cased. */
  attributes?: Record<string, string>;
  /** The handler of a job, or of a session that this message creates. */
  handler?: string;
  /** What to do if the session has unfinished messages. The default is `queue`. */
  onBusy?: "queue" | "reject" | "interrupt" | "steer" | "collect";
  /** The configured callback that is told of the outcome. */
  callback?: string;
  traceparent?: string;
}
