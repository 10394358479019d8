// Handlers in a node's two webhook formats, and a receiver of callbacks.

import { only } from "../arguments.js";
import { isBytes, LETTER, type Letter, letterFields, type NewTimer, timerFields } from "../bodies.js";
import { fromBinary, newDecoder, toJson, utf8 } from "../encoding.js";
import { InvalidArgumentError } from "../errors.js";
import type { Json, Message } from "../objects.js";
import { fieldsOf } from "../transport/failures.js";
import { Fail, type FetchHandler, guarded, report } from "./endings.js";
import { Refusal, WEBHOOK_OPTIONS, type WebhookOptions } from "./verify.js";

/** One run of a handler on a message. A crash can repeat it, with a higher `attempt`. */
export interface Attempt {
  /** The session's id. */
  session: string;
  name: string | null;
  seq: number;
  attempt: number;
  epoch: number;
  attributes: Record<string, string>;
  contentType: string;
  /** The message, with U+FFFD for what is not UTF-8. */
  text: string;
  bytes: Uint8Array;
  traceparent: string | null;
  /** Aborts when the node hangs up, as for a cancel or a timeout, if the server tells of that. */
  signal: AbortSignal;
}

/** What happens if the attempt completes, in the same commit as its outcome. */
export type Effect =
  | ({ send: string; handler?: string; reply?: boolean } & Letter)
  | ({ timer: string } & NewTimer)
  | { cancelTimer: string };

export interface Reply<State> {
  /** A string is stored as text, and any other value as JSON. */
  result?: unknown;
  /** Without it, the old state stays. */
  state?: State | null;
  effects?: readonly Effect[];
}

// eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- a handler may have no `return`
type Returned<State> = Reply<State> | string | undefined | void;

interface JsonRequest<State> extends Pick<Attempt, "session" | "name" | "seq" | "attempt" | "epoch" | "attributes"> {
  content_type: string;
  body: string | null;
  body_base64?: string;
  state: State | null;
}

function effectFields(effect: Effect): object {
  if ("send" in effect) {
    const { send, handler, reply, ...letter } = only(effect, "send", "handler", "reply", ...LETTER);
    return { send, handler, reply, ...letterFields(letter) };
  }
  if ("timer" in effect) {
    const { timer, ...rest } = effect;
    return { timer, ...timerFields(rest) };
  }
  // The node names what is wrong with anything else.
  return "cancelTimer" in effect ? { cancel_timer: only(effect, "cancelTimer").cancelTimer } : effect;
}

/** A reply that cannot be sent fails the message, since another attempt would give the same. */
function answerOf(returned: Returned<unknown>): string {
  const reply = typeof returned === "string" ? { result: returned } : (returned ?? {});
  if (isBytes(reply.result) || Symbol.asyncIterator in Object(reply))
    throw new Fail("Only a streamingWebhook can answer with bytes or a stream.");
  try {
    const { result, state, effects } = only<Reply<unknown>, keyof Reply<unknown>>(reply, "result", "state", "effects");
    return toJson({ result, state, effects: effects?.map(effectFields) });
  } catch (cause) {
    if (!(cause instanceof InvalidArgumentError)) throw cause;
    throw new Fail(`The handler's reply cannot be sent. ${cause.message}`, { cause });
  }
}

/** The request's fields, if it is in the JSON format. A caller's own JSON does not name its own message. */
function envelopeOf({ headers }: Request, body: Uint8Array): object | undefined {
  if (headers.get("content-type") !== "application/json") return undefined;
  const fields = fieldsOf(newDecoder().decode(body));
  const isOwn = fields?.session === headers.get("onelane-session") && fields.seq === Number(headers.get("onelane-seq"));
  return isOwn ? fields : undefined;
}

function inputOf(request: Request, bytes: Uint8Array): Pick<Attempt, "text" | "bytes" | "traceparent" | "signal"> {
  const traceparent = request.headers.get("traceparent");
  return { text: newDecoder().decode(bytes), bytes, traceparent, signal: request.signal };
}

/** A handler with state and effects, for `format = "json"`. Its output appears all at once. */
export function webhook<State = Json>(
  options: WebhookOptions,
  handle: (attempt: Attempt & { state: State | null }) => Returned<State> | Promise<Returned<State>>,
): FetchHandler {
  return guarded("msg", options, async (request, body) => {
    const fields = envelopeOf(request, body);
    if (!fields) throw new Refusal(400, 'This webhook needs format = "json" on the node.');
    const sent = fields as JsonRequest<State>;
    const { session, name, seq, attempt, epoch, attributes, state } = sent;
    const input = inputOf(request, sent.body === null ? fromBinary(atob(sent.body_base64 ?? "")) : utf8(sent.body));
    const contentType = sent.content_type;
    const returned = await handle({ session, name, seq, attempt, epoch, attributes, state, contentType, ...input });
    return new Response(answerOf(returned), { headers: { "content-type": "application/json" } });
  });
}

function rawAttempt(request: Request, body: Uint8Array): Attempt {
  const header = (name: string): string => newDecoder().decode(fromBinary(request.headers.get(name) ?? ""));
  const prefix = "onelane-attr-";
  const names = [...request.headers.keys()].filter((name) => name.startsWith(prefix));
  return {
    session: header("onelane-session"),
    name: decodeURIComponent(header("onelane-session-name")) || null,
    seq: Number(header("onelane-seq")),
    attempt: Number(header("onelane-attempt")),
    epoch: Number(header("onelane-epoch")),
    attributes: Object.fromEntries(names.map((name) => [name.slice(prefix.length), header(name)])),
    contentType: header("content-type"),
    ...inputOf(request, body),
  };
}

/**
 * A handler whose output is live, for `format = "raw"`, which has no state and no effects. Once it has given a piece,
 * any exception breaks the connection, which asks for a retry.
 */
export function streamingWebhook(
  options: WebhookOptions & { /** The result's media type, if it is not plain text. */ contentType?: string },
  handle: (attempt: Attempt) => AsyncIterable<string | Uint8Array>,
): FetchHandler {
  const { contentType, ...shared } = only(options, "contentType", ...WEBHOOK_OPTIONS);
  return guarded("msg", shared, async (request, body) => {
    if (envelopeOf(request, body)) throw new Refusal(400, 'This webhook needs format = "raw" on the node.');
    const pieces = encoded(handle(rawAttempt(request, body)));
    // The status waits for the first piece, so that a handler can still refuse.
    let first: IteratorResult<Uint8Array, void> | undefined = await pieces.next();
    const source: UnderlyingDefaultSource<Uint8Array> = {
      async pull(controller) {
        const next =
          first ??
          (await pieces.next().catch((error: unknown) => {
            if (!request.signal.aborted) report(error, options);
            throw error;
          }));
        first = undefined;
        if (next.done) controller.close();
        else controller.enqueue(next.value);
      },
      async cancel() {
        await pieces.return();
      },
    };
    const headers = {
      "content-type": contentType ?? "text/plain; charset=utf-8",
      "x-accel-buffering": "no",
      // Or a server may read ahead to find the length, and pass a body that fails early off as whole.
      "transfer-encoding": "chunked",
    };
    return new Response(new ReadableStream(source, { highWaterMark: 0 }), { headers });
  });
}

/** As UTF-8, also where a surrogate pair is split between two pieces. */
async function* encoded(pieces: AsyncIterable<string | Uint8Array>): AsyncGenerator<Uint8Array, void> {
  let half = "";
  for await (const piece of pieces) {
    if (typeof piece !== "string") {
      yield piece;
      continue;
    }
    const text = half + piece;
    half = /[\ud800-\udbff]$/.exec(text)?.[0] ?? "";
    if (text.length > half.length) yield utf8(text.slice(0, text.length - half.length));
  }
  if (half) yield utf8(half);
}

/** Receives a callback: a finished message, with its session's name. It may come more than once. */
export function callbackReceiver(
  options: WebhookOptions,
  receive: (message: Message & { name: string | null }) => unknown,
): FetchHandler {
  return guarded("callback", options, async (_request, body) => {
    const message = fieldsOf(newDecoder().decode(body));
    if (!message) throw new Refusal(400, "A callback is a JSON object.");
    await receive(message as unknown as Parameters<typeof receive>[0]);
    return new Response(null, { status: 204 });
  });
}
