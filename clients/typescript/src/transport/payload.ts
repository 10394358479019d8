// A request's body, as each try sends it.

import { bytesOf, isBytes } from "../bodies.js";
import { utf8 } from "../encoding.js";
import { InvalidArgumentError } from "../errors.js";
import { abortable, type Watchdog } from "./time.js";

export type Chunks = ReadableStream<Uint8Array> | AsyncIterable<Uint8Array | string>;

/** A body whose progress cannot be seen may take as long as it would at this many bytes a millisecond. */
const SLOWEST_RATE = 16;
const LARGE = 1 << 20;

/** A browser streams a request only over HTTP/2, if at all; some send the text "[object ReadableStream]". */
const canStream = (): boolean =>
  !("document" in globalThis) && "process" in globalThis && !("WorkerGlobalScope" in globalThis);

/** For browsers whose streams cannot be iterated. */
async function* iterate(chunks: Chunks): AsyncGenerator<Uint8Array, void> {
  if (!("getReader" in chunks)) {
    for await (const chunk of chunks) yield checked(chunk);
    return;
  }
  const reader = chunks.getReader();
  try {
    for (let next; !(next = await reader.read()).done;) yield checked(next.value);
  } finally {
    await reader.cancel().catch(() => undefined);
  }
}

function checked(chunk: unknown): Uint8Array {
  if (typeof chunk === "string") return utf8(chunk);
  if (isBytes(chunk)) return bytesOf(chunk);
  throw new InvalidArgumentError(`A stream must give bytes or strings, not the type ${typeof chunk}.`);
}

/** Opens `open()` only once the connection wants bytes, and tells `watchdog` of each step. */
function watched(open: () => Chunks, watchdog: Watchdog): ReadableStream<Uint8Array> {
  let chunks: AsyncGenerator<Uint8Array, void> | undefined;
  const close = (): void => void chunks?.return().catch(() => undefined);
  watchdog.signal.addEventListener("abort", close);
  const pull = async (controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
    // A slow source is not the node's silence.
    watchdog.suspend();
    try {
      watchdog.signal.throwIfAborted();
      const next = await (chunks ??= iterate(open())).next();
      if (next.done) controller.close();
      else controller.enqueue(next.value);
      watchdog.restart();
    } catch (error) {
      // The caller gets the source's own error, and the node never sees the body end.
      watchdog.abort(error);
      throw error;
    }
  };
  return new ReadableStream({ pull, cancel: close }, { highWaterMark: 0 });
}

export class Payload {
  /** Whether it has been read from, and cannot be again. */
  isSpent = false;

  constructor(private source: Blob | FormData | Chunks | (() => Chunks)) {}

  /** What `fetch` needs to send it, and how much time that may take unseen. */
  async prepare(watchdog: Watchdog): Promise<{ init: RequestInit; allowance: number }> {
    const { source } = this;
    if (source instanceof FormData || (source instanceof Blob && (source.size < LARGE || !canStream()))) {
      const parts = source instanceof Blob ? [source] : [...source.values()];
      const size = parts.reduce((sum, part) => sum + (typeof part === "string" ? part.length : part.size), 0);
      return { init: { body: source, ...(size >= LARGE && UNKEPT) }, allowance: size / SLOWEST_RATE };
    }
    const open = (): Chunks => {
      if (source instanceof Blob) return source.stream();
      if (typeof source === "function") return source();
      this.isSpent = true;
      return source;
    };
    const body = watched(open, watchdog);
    if (canStream()) return { init: { body, duplex: "half", ...UNKEPT } as RequestInit, allowance: 0 };
    this.source = await abortable(new Response(body).blob(), watchdog.signal);
    this.isSpent = false;
    return this.prepare(watchdog);
  }
}

/** With any other settings, Node's `fetch` keeps all of a body in memory, to send it again after a redirect. */
const UNKEPT: RequestInit = { redirect: "error", window: null };
