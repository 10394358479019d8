// An event stream that resumes where it broke, through any outage.

import { fromBinary, newDecoder, utf8 } from "../encoding.js";
import { KNOWN, type SessionEvent } from "../events.js";
import type { Answer } from "./answer.js";
import { fieldsOf, mayPass, retryAfterOf } from "./failures.js";
import { type Frame, Parser } from "./sse.js";
import { Backoff } from "./time.js";
import type { Call, Transport } from "./transport.js";

const OUTCOMES = ["completed", "failed", "cancelled"];

/** Makes events of frames, with what it remembers from one connection to the next. */
class Interpreter {
  #decoder = newDecoder();
  #startedSeq: unknown;

  event(frame: Frame, answer: Answer): SessionEvent {
    const data = fieldsOf(frame.data);
    if (!data || !/^\d+$/.test(frame.id)) throw answer.invalid("events");
    const { seq, attempt, epoch, at } = data;
    const common = { eventId: Number(frame.id), seq, attempt, epoch, at };
    if (!Object.hasOwn(KNOWN, frame.name))
      return { ...common, type: "unknown", name: frame.name, data } as SessionEvent;
    return { ...data, ...common, type: frame.name, ...this.#additions(frame.name, data) } as SessionEvent;
  }

  #additions(name: string, { seq, attempt, text, base64 }: Record<string, unknown>): object {
    if (name === "started") {
      // A try that reached no handler leaves the number as it was.
      const restarted = attempt !== 1 || this.#startedSeq === seq;
      this.#startedSeq = seq;
      this.#decoder = newDecoder();
      return { restarted };
    }
    if (name !== "output") return {};
    const bytes = typeof base64 === "string" ? fromBinary(atob(base64)) : utf8(typeof text === "string" ? text : "");
    // A character may be split between two events.
    return { bytes, text: this.#decoder.decode(bytes, { stream: true }) };
  }
}

async function* frames(answer: Answer): AsyncGenerator<Frame, void> {
  if (!answer.header("content-type")?.startsWith("text/event-stream")) throw answer.invalid("an event stream");
  const parser = new Parser();
  for (let chunk; (chunk = await answer.chunk());) {
    yield* parser.push(chunk);
    if (parser.isOverfull) throw answer.invalid("events of at most 256 MiB");
  }
}

/**
 * Gives each event after `after` once. The end of a connection means nothing: one message's stream ends with
 * its outcome, and a session's only with an error.
 */
export async function* follow(
  transport: Transport,
  call: Call,
  { after, endsWithOutcome }: { after: number | undefined; endsWithOutcome: boolean },
): AsyncGenerator<SessionEvent, void> {
  const [interpreter, backoff] = [new Interpreter(), new Backoff()];
  for (;;) {
    const began = performance.now();
    let answer: Answer | undefined;
    let retryAfter = 0;
    try {
      answer = await transport.perform({ ...call, query: { ...call.query, after } }, (head) => head);
      if (answer.response.status === 204) return;
      for await (const frame of frames(answer)) {
        const event = interpreter.event(frame, answer);
        call.signal?.throwIfAborted();
        after = event.eventId;
        backoff.reset();
        yield event;
        if (endsWithOutcome && OUTCOMES.includes(event.type)) return;
      }
    } catch (error) {
      if (!mayPass(error)) throw error;
      retryAfter = retryAfterOf(error);
    } finally {
      answer?.close();
    }
    if (answer && performance.now() - began > transport.longPoll) backoff.reset();
    await backoff.pause(call.signal, retryAfter);
  }
}
