// The token, and its renewal.

import { wrongKind } from "../arguments.js";
import { headerValue } from "../encoding.js";
import type { Token } from "../objects.js";
import type { ClientOptions } from "../options.js";

type TokenSource = NonNullable<ClientOptions["token"]>;

function textOf(token: unknown): string {
  const text = typeof token === "string" ? token : (Object(token) as { token?: unknown }).token;
  if (typeof text !== "string") throw wrongKind("A token is a string or what createToken gave", token);
  return text.trim();
}

export class Credential {
  #current: Promise<string> | undefined;
  // Private, so that printing a client does not show it.
  readonly #source: Exclude<TokenSource, Token>;

  constructor(source: TokenSource) {
    this.#source = typeof source === "function" ? source : textOf(source);
  }

  /** The `Authorization` header. Calls at the same time share one renewal. */
  header(): Promise<string> {
    return (this.#current ??= this.#obtain());
  }

  async #obtain(): Promise<string> {
    const source = this.#source;
    try {
      const token = await Promise.resolve().then(() => (typeof source === "string" ? source : source()));
      return `Bearer ${headerValue("The token", textOf(token))}`;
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
