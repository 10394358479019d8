// How a handler's exceptions become the statuses that a node understands.

import { only } from "../arguments.js";
import { Refusal, verifier, type WebhookOptions } from "./verify.js";

/** What any server of web-standard requests can mount. */
export type FetchHandler = (request: Request) => Promise<Response>;

/** Throw it to fail the message at once, or to give a callback up. Its text goes into the message's `error`. */
export class Fail extends Error {
  override name = "Fail";
}

/** Throw it to ask for another attempt. */
export class Retry extends Error {
  override name = "Retry";
  /** No sooner than in this many milliseconds. */
  readonly after: number;

  constructor(message?: string, options: ErrorOptions & { after?: number } = {}) {
    super(message, options);
    this.after = only(options, "after", "cause").after ?? 0;
  }
}

export function report(error: unknown, { onError = console.error }: WebhookOptions): void {
  if (!(error instanceof Fail || error instanceof Retry)) onError(error);
}

/** Has `respond` answer genuine requests. */
export function guarded(
  kind: "msg" | "callback",
  options: WebhookOptions,
  respond: (request: Request, body: Uint8Array) => Promise<Response>,
): FetchHandler {
  const verify = verifier(kind, options);
  return async (request) => {
    try {
      return await respond(request, await verify(request));
    } catch (error) {
      if (error instanceof Refusal)
        return new Response(error.message, { status: error.status, headers: { allow: "POST" } });
      if (error instanceof Fail) return new Response(error.message, { status: kind === "msg" ? 422 : 410 });
      if (error instanceof Retry) {
        const headers = { "retry-after": String(Math.ceil(error.after / 1000)) };
        return new Response(error.message, { status: 503, headers });
      }
      if (!request.signal.aborted) report(error, options);
      // Whoever can read the message sees this text, so it has nothing of the exception.
      return new Response("The handler threw an exception; see the webhook's log.", { status: 500 });
    }
  };
}
