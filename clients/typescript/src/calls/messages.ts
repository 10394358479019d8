// Sending messages, and waiting for them.

import { kindOf, only, wrongKind } from "../arguments.js";
import { blobOf, type Body, type Content } from "../bodies.js";
import { attributeHeaders, headerValue, route } from "../encoding.js";
import { MessageFailedError } from "../errors.js";
import type { Piece, SessionEvent } from "../events.js";
import type { Listing } from "../listing.js";
import type { Message, MessageRef, Status } from "../objects.js";
import type { CallOptions, ListOptions, SendOptions, WaitOptions, WriteOptions } from "../options.js";
import { mayPass, retryAfterOf } from "../transport/failures.js";
import { Payload } from "../transport/payload.js";
import { follow } from "../transport/streams.js";
import { Backoff } from "../transport/time.js";
import type { Call } from "../transport/transport.js";
import { Calls } from "./base.js";

export interface FollowOptions extends CallOptions {
  /** The `eventId` of the last event that you have. */
  after?: number;
}

function checkRef(message: MessageRef): void {
  if (kindOf(message) !== "Object" || !("seq" in message || "id" in message))
    throw wrongKind("A message is what send gave, { session, seq } or a job's { id }", message);
}

/** @internal Where a message or a job is. */
export function placeOf(message: MessageRef): { path: string; events: Pick<Call, "path" | "query"> } {
  checkRef(message);
  if ("seq" in message && !message.id) {
    const { session, seq } = message;
    const events = { path: route`/sessions/${session}/events`, query: { seq } };
    return { path: route`/sessions/${session}/messages/${seq}`, events };
  }
  const path = route`/jobs/${message.id ?? ""}`;
  return { path, events: { path: `${path}/events` } };
}

/** @internal The options that a message and a job share. */
export const SUBMISSION = ["contentType", "attributes", "handler", "callback", "traceparent", "key", "signal"] as const;

/** @internal */
export function submission(path: string, body: Body, options: SendOptions): Call {
  const { handler, onBusy, callback, traceparent, key, signal } = options;
  const blob = blobOf(body);
  const headers = {
    ...attributeHeaders(options.attributes),
    "content-type": headerValue("The content type", options.contentType ?? (blob.type || "application/octet-stream")),
    traceparent: traceparent && headerValue("The traceparent", traceparent),
  };
  const query = { handler, on_busy: onBusy, callback };
  return { method: "POST", path, query, headers, body: new Payload(blob), key, signal };
}

/** @internal */
export const restartPiece = (attempt: number): Piece => ({
  text: "",
  bytes: new Uint8Array(),
  attempt,
  restarted: true,
});

const isFinished = ({ status }: Message): boolean => ["completed", "failed", "cancelled"].includes(status);

export abstract class MessageCalls extends Calls {
  /** Adds a message to a session, by its id or name, once however often the request is repeated. Returns when it is stored. */
  async send(session: string, body: Body, options: SendOptions = {}): Promise<Message> {
    return this.object(submission(route`/sessions/${session}/messages`, body, only(options, "onBusy", ...SUBMISSION)));
  }

  /**
   * The output of a message or a job, from its start; or that of the message that it is merged into. It throws
   * `MessageFailedError` unless the message completes. Leaving the loop does not cancel the message.
   */
  async *stream(message: MessageRef, options: CallOptions = {}): AsyncGenerator<Piece, void> {
    const { signal } = only(options, "signal");
    for await (const event of this.follow(message, { signal })) {
      const { type, attempt } = event;
      if (type === "output") yield { text: event.text, bytes: event.bytes, attempt, restarted: false };
      if (type === "started" && event.restarted) yield restartPiece(attempt);
      if (type === "cancelled") throw new MessageFailedError({ status: type, error: null, error_code: null });
      if (type === "failed")
        throw new MessageFailedError({ status: type, error: event.error, error_code: event.error_code });
      if (type === "merged" && "session" in message) {
        yield* this.stream({ session: message.session, seq: event.merged_into }, { signal });
        return;
      }
    }
  }

  /** Each event of a message or a job, once and in order, up to its outcome and through any outage. */
  async *follow(message: MessageRef, options: FollowOptions = {}): AsyncGenerator<SessionEvent, void> {
    const { after, signal } = only(options, "after", "signal");
    yield* follow(this.transport, { ...placeOf(message).events, signal }, { after, endsWithOutcome: true });
  }

  /** Waits for the outcome of a message or a job, through any outage. One that has failed is returned too. */
  async wait(message: MessageRef, options: CallOptions = {}): Promise<Message> {
    const { signal } = only(options, "signal");
    const backoff = new Backoff();
    for (;;) {
      try {
        return await this.message(message, { wait: Infinity, signal });
      } catch (error) {
        if (!mayPass(error)) throw error;
        await backoff.pause(signal, retryAfterOf(error));
      }
    }
  }

  /** A message or a job as it stands. */
  async message(message: MessageRef, options: WaitOptions = {}): Promise<Message> {
    const { wait, signal } = only(options, "wait", "signal");
    return this.poll({ path: placeOf(message).path, signal }, isFinished, wait);
  }

  /** A session's messages, in order. */
  messages(session: string, options: ListOptions & { status?: Status } = {}): Listing<Message> {
    return this.list(
      () => route`/sessions/${session}/messages`,
      () => ({ status: options.status }),
      options,
      "status",
    );
  }

  /** The body of a message or a job, of any size and type. */
  async body(message: MessageRef, options: CallOptions = {}): Promise<Content> {
    const { signal } = only(options, "signal");
    return this.content({ path: `${placeOf(message).path}/body`, signal });
  }

  /** Waits for the result of a message or a job, of any size and type, or throws `MessageFailedError`. */
  async result(message: MessageRef, options: CallOptions = {}): Promise<Content> {
    const { signal } = only(options, "signal");
    await this.wait(message, { signal });
    return this.transport.perform({ path: `${placeOf(message).path}/result`, signal }, async (answer) => {
      const status = answer.header("onelane-status");
      if (status === "failed" || status === "cancelled") throw new MessageFailedError(await answer.object());
      const content = await answer.content();
      if (status !== "completed") throw answer.invalid("the header Onelane-Status");
      return content;
    });
  }

  /** Cancels a message or a job. It is `cancelled` once its work has stopped. */
  async cancel(message: MessageRef, options: CallOptions = {}): Promise<Message> {
    const { signal } = only(options, "signal");
    return this.object({ method: "POST", path: `${placeOf(message).path}/cancel`, signal });
  }

  /** Queues a failed or cancelled message again, under a new `seq`. */
  async retry(message: Pick<Message, "session" | "seq">, options: WriteOptions = {}): Promise<Message> {
    const { key, signal } = only(options, "key", "signal");
    checkRef(message);
    const { session, seq } = message;
    return this.object({ method: "POST", path: route`/sessions/${session}/messages/${seq}/retry`, key, signal });
  }
}
