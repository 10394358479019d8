// Reads server-sent events.

/** Far above the largest that a node sends by default. */
const MAX_EVENT = 256 << 20;

export interface Frame {
  id: string;
  name: string;
  data: string;
}

export class Parser {
  readonly #decoder = new TextDecoder();
  #line = "";
  #frame: Partial<Frame> = {};

  /** Whether the unfinished event is over the limit. */
  get isOverfull(): boolean {
    return this.#line.length + (this.#frame.data?.length ?? 0) > MAX_EVENT;
  }

  /** The events that `chunk` completes. */
  *push(chunk: Uint8Array): Generator<Frame> {
    const parts = this.#decoder.decode(chunk, { stream: true }).split("\n");
    const unfinished = parts.pop() ?? "";
    for (const part of parts) {
      const line = (this.#line + part).replace(/\r$/, "");
      const [, field, value = ""] = /^(id|event|data): ?(.*)$/s.exec(line) ?? [];
      const { id = "", name = "message", data } = this.#frame;
      this.#line = "";
      if (field === "id") this.#frame.id = value;
      if (field === "event") this.#frame.name = value;
      if (field === "data") this.#frame.data = data === undefined ? value : `${data}\n${value}`;
      if (line !== "") continue;
      this.#frame = {};
      if (data !== undefined) yield { id, name, data };
    }
    this.#line += unfinished;
  }
}
