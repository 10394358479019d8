// One request, carried through failed nodes and passing errors.

import { only } from "../arguments.js";
import { headerValue, type Query, queryString, randomKey } from "../encoding.js";
import { InvalidArgumentError, OnelaneError } from "../errors.js";
import type { ClientOptions } from "../options.js";
import { ProblemError } from "../problems.js";
import { Answer } from "./answer.js";
import { Credential } from "./credential.js";
import { brokenConnection, mayPass, originHint, refusal, retryAfterOf } from "./failures.js";
import type { Payload } from "./payload.js";
import { abortable, Backoff, Watchdog } from "./time.js";

const MAX_PROBLEM = 64 << 10;

/** A request that can be made more than once. */
export interface Call {
  method?: "GET" | "POST" | "PUT" | "DELETE";
  path: string;
  query?: Query;
  headers?: Record<string, string | undefined>;
  body?: Payload;
  /** A write has a random one unless this is its key, or `null`. */
  key?: string | null;
  /** Whether arriving twice would do harm, or give a false answer. */
  once?: boolean;
  signal: AbortSignal | undefined;
}

function parseUrl(text: string | URL): string {
  let url;
  try {
    url = new URL(text);
  } catch {
    // Reported below.
  }
  if (!url || !["http:", "https:"].includes(url.protocol))
    throw new InvalidArgumentError("A node's address is a URL such as http://127.0.0.1:7400.");
  if (url.username || url.password || url.search || url.hash)
    throw new InvalidArgumentError("A node's URL cannot have a user name, a password, a query or a fragment.");
  return url.origin + url.pathname.replace(/\/+$/, "");
}

/** The most telling error leaves doubt, or else comes from a node that answered. */
const rank = (error: OnelaneError): number => 2 * Number(error.mayBeStored) + Number(error instanceof ProblemError);

export class Transport {
  readonly #urls: string[];
  readonly #credential: Credential | undefined;
  readonly #fetch: typeof fetch | undefined;
  readonly #onRetry: ClientOptions["onRetry"];
  readonly #timeout: number;
  readonly patience: number;
  /** How long a node is asked to hold a call open: well within our own limit, and those of `fetch` and gateways. */
  readonly longPoll: number;
  #preferred = 0;

  constructor(urls: readonly (string | URL)[], options: ClientOptions) {
    const {
      token,
      patience = 10_000,
      timeout = 30_000,
    } = only(options, "token", "patience", "timeout", "onRetry", "fetch");
    if (!urls.length) throw new InvalidArgumentError("A client needs at least one URL.");
    if (!(patience >= 0 && timeout > 0))
      throw new InvalidArgumentError("patience and timeout are numbers of milliseconds, and timeout cannot be 0.");
    this.#urls = urls.map(parseUrl);
    this.#credential = token ? new Credential(token) : undefined;
    this.#fetch = options.fetch;
    this.#onRetry = options.onRetry;
    this.#timeout = timeout;
    this.patience = patience;
    this.longPoll = Math.min(20_000, (timeout * 2) / 3);
  }

  /** Makes `call`, and has `read` take its answer. Each URL gets at least one try. */
  async perform<T>(call: Call, read: (answer: Answer) => T | Promise<T>): Promise<T> {
    const isWrite = (call.method ?? "GET") !== "GET";
    const key = isWrite && call.key !== null ? (call.key ?? randomKey()) : undefined;
    const headers = { ...call.headers, "idempotency-key": key === undefined ? key : headerValue("The key", key) };
    const keyed = { ...call, headers };
    const [giveUpAt, backoff, first] = [performance.now() + this.patience, new Backoff(), this.#preferred];
    let worst: OnelaneError | undefined;
    const final = (error: unknown): unknown => {
      if (!(error instanceof OnelaneError) || call.signal?.aborted) return error;
      return Object.assign(error, { key, mayBeStored: isWrite && (error.mayBeStored || !!worst?.mayBeStored) });
    };
    for (;;) {
      let retryAfter = 0;
      for (let step = 0; step < this.#urls.length; step++) {
        const index = (first + step) % this.#urls.length;
        try {
          return await read(await this.#authorized(index, keyed));
        } catch (error) {
          if (!mayPass(error) || call.signal?.aborted) throw final(error);
          this.#shun(index);
          if (call.body?.isSpent || (call.once && error.mayBeStored)) throw final(error);
          this.#onRetry?.(error);
          retryAfter = Math.max(retryAfter, retryAfterOf(error));
          if (!worst || rank(error) >= rank(worst)) worst = error;
        }
      }
      if (performance.now() + retryAfter >= giveUpAt) throw final(worst);
      await backoff.pause(call.signal, retryAfter);
    }
  }

  /** Has the next call start with another node. */
  #shun(index: number): void {
    if (this.#preferred === index) this.#preferred = (index + 1) % this.#urls.length;
  }

  /** One try, and a second if a token that was refused can be renewed. */
  async #authorized(index: number, call: Call, mayRenew = true): Promise<Answer> {
    call.signal?.throwIfAborted();
    const token = this.#credential?.header();
    const authorization = token && (await abortable(token, call.signal));
    try {
      return await this.#exchange(index, { ...call, headers: { ...call.headers, authorization } });
    } catch (error) {
      const isRefused = token && error instanceof ProblemError && error.status === 401;
      if (!isRefused || !this.#credential?.discard(token) || !mayRenew || call.body?.isSpent) throw error;
      return this.#authorized(index, call, false);
    }
  }

  async #exchange(index: number, call: Call): Promise<Answer> {
    const base = this.#urls[index] ?? "";
    const url = base + call.path + queryString(call.query);
    const headers = Object.entries(call.headers ?? {}).filter(
      (pair): pair is [string, string] => pair[1] !== undefined,
    );
    const watchdog = new Watchdog(base, this.#timeout, call.signal);
    try {
      const payload = await call.body?.prepare(watchdog);
      const init: RequestInit = { method: call.method ?? "GET", headers, cache: "no-store", redirect: "manual" };
      const sent = (this.#fetch ?? fetch)(url, { ...init, ...payload?.init, signal: watchdog.signal });
      const head = sent.catch((error: unknown) => {
        throw brokenConnection(base, error, originHint(base));
      });
      const response = await watchdog.guard(head, payload?.allowance);
      const answer = new Answer(base, response, watchdog, () => {
        if (!call.signal?.aborted) this.#shun(index);
      });
      this.#preferred = index;
      if (!response.ok) throw refusal(base, response, (await answer.content(MAX_PROBLEM)).text());
      return answer;
    } catch (error) {
      watchdog.abort();
      throw error;
    }
  }
}
