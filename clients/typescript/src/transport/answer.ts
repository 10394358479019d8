// An answer whose body is still to be read.

import { Content } from "../bodies.js";
import { InvalidAnswerError, QueuedError } from "../errors.js";
import type { Receipt } from "../objects.js";
import { brokenConnection, fieldsOf } from "./failures.js";
import type { Watchdog } from "./time.js";

export class Answer {
  readonly #reader: ReadableStreamDefaultReader<Uint8Array> | undefined;

  constructor(
    readonly base: string,
    readonly response: Response,
    private readonly watchdog: Watchdog,
    /** Called if the body breaks off. */
    private readonly onBreak: () => void,
  ) {
    this.#reader = response.body?.getReader();
  }

  header(name: string): string | undefined {
    return this.response.headers.get(name) ?? undefined;
  }

  /** The next piece of the body, or nothing at its end. */
  async chunk(): Promise<Uint8Array | undefined> {
    const read = this.#reader?.read().catch((error: unknown) => {
      throw brokenConnection(this.base, error);
    });
    try {
      const chunk = read && (await this.watchdog.guard(read)).value;
      if (!chunk) this.watchdog.release();
      return chunk;
    } catch (error) {
      this.close();
      this.onBreak();
      throw error;
    }
  }

  /** Hangs up, unless the body has ended. */
  close(): void {
    this.#reader?.cancel().catch(() => undefined);
    this.watchdog.abort();
  }

  /** The body, or its start if it is over `limit`. */
  async content(limit = Infinity): Promise<Content> {
    const chunks: Uint8Array[] = [];
    let size = 0;
    for (let chunk; size <= limit && (chunk = await this.chunk()); size += chunk.length) chunks.push(chunk);
    if (size > limit) this.close();
    const bytes = new Uint8Array(size);
    chunks.reduce((offset, chunk) => (bytes.set(chunk, offset), offset + chunk.length), 0);
    const type = this.header("content-type") ?? "application/octet-stream";
    return new Content(bytes, type, this.header("onelane-stale") === "true");
  }

  /** The body as a JSON object. */
  async object<T>(): Promise<T> {
    const fields = fieldsOf((await this.content()).text());
    if (!fields) throw this.invalid("a JSON object");
    if (this.response.status === 202 && fields.queued === true) throw new QueuedError(fields as unknown as Receipt);
    return fields as T;
  }

  invalid(expected: string): InvalidAnswerError {
    return new InvalidAnswerError(`${this.base} did not answer with ${expected}. Is that a onelane node's URL?`);
  }
}
