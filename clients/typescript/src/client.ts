import { only } from "./arguments.js";
import { json } from "./calls/base.js";
import { ClusterCalls } from "./calls/cluster.js";
import { span } from "./encoding.js";
import type { Duration, Token } from "./objects.js";
import type { CallOptions } from "./options.js";

export interface NewToken extends CallOptions {
  /** Patterns of names and ids, such as `user:42:*`. */
  sessions: readonly string[];
  /** `send` also cancels and answers, and `files` writes them. */
  can: readonly ("read" | "send" | "files" | "manage")[];
  /** The only handlers that it may use. */
  handlers?: readonly string[];
  ttl?: Duration;
}

/**
 * A client of one cluster. It starts with the node that answered last, goes on to the others, and repeats only what
 * is safe to repeat.
 *
 * ```ts
 * const client = new Client("http://127.0.0.1:7400");
 * for await (const { text } of client.stream(await client.send("default", "hello"))) process.stdout.write(text);
 * ```
 */
export class Client extends ClusterCalls {
  /** Makes a token that reaches only some sessions, as for a browser. This takes the full token. */
  async createToken(options: NewToken): Promise<Token> {
    const { sessions, can, handlers, ttl, signal } = only(options, "sessions", "can", "handlers", "ttl", "signal");
    const body = json({ sessions, can, handlers, ttl: span(ttl) });
    return this.object({ method: "POST", path: "/tokens", body, signal });
  }
}
