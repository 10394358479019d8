// The token, and its renewal.

import { headerValue } from "../encoding.js";
import type { ClientOptions } from "../options.js";

type TokenSource = NonNullable<ClientOptions["token"]>;

export class Credential {
  #current: Promise<string> | undefined;
  // Private, so that printing a client does not show it.
  readonly #source: TokenSource;

  constructor(source: TokenSource) {
    this.#source = source;
  }

  /** The `Authorization` header. Calls at the same time share one renewal. */
  header(): Promise<string> {
    return (this.#current ??= this.#obtain());
  }

  async #obtain(): Promise<string> {
    const source = this.#source;
    try {
      const token = await Promise.resolve().then(() => (typeof source === "string" ? source : source()));
      return `Bearer ${headerValue("The token", token.trim())}`;
    } catch (error) {
      this.#current = undefined;
      throw error;
    }
  }

  /** Drops a header that a node has refused. Returns whether another can be had. */
  discard(refused: Promise<string>): boolean {
    if (this.#current === refused) this.#current = undefined;
    return typeof this.#source === "function";
  }
}
