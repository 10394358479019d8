// What the client's methods are made of. Each other file here adds those of one subject, and `Client` has them all.

import { only } from "../arguments.js";
import type { Content } from "../bodies.js";
import { type Query, toJson } from "../encoding.js";
import { Listing } from "../listing.js";
import type { Page } from "../objects.js";
import type { ClientOptions, ListOptions } from "../options.js";
import { DirectoryUnavailableError, GoneError, NotFoundError, UnauthorizedError } from "../problems.js";
import { Payload } from "../transport/payload.js";
import { Backoff } from "../transport/time.js";
import { type Call, Transport } from "../transport/transport.js";

/** @internal */
export const json = (value: unknown): Payload => new Payload(new Blob([toJson(value)], { type: "application/json" }));

export abstract class Calls {
  /** @internal */
  protected readonly transport: Transport;

  /** `urls` are the addresses of a relay, or of nodes: in an array, or with commas. Nothing is connected yet. */
  constructor(urls: string | URL | readonly (string | URL)[], options: ClientOptions = {}) {
    this.transport = new Transport(typeof urls === "string" ? urls.split(",") : [urls].flat(), options);
  }

  /** @internal */
  protected object<T>(call: Call): Promise<T> {
    return this.transport.perform(call, (answer) => answer.object<T>());
  }

  /** @internal */
  protected content(call: Call): Promise<Content> {
    return this.transport.perform(call, (answer) => answer.content());
  }

  /**
   * @internal The path is made late, so that a bad name is a rejection, as it is elsewhere. `filters` names the
   * options that only this list has.
   */
  protected list<Item, Options extends ListOptions>(
    path: () => string,
    query: () => Query,
    options: Options,
    ...filters: (keyof Options & string)[]
  ): Listing<Item> {
    const { limit, signal } = only(options, ...filters, "limit", "cursor", "signal");
    const page = (cursor: string | undefined): Promise<Page<Item>> =>
      this.transport.perform({ path: path(), query: { ...query(), limit, cursor }, signal }, async (answer) => {
        const found = await answer.object<Page<Item>>();
        if (!Array.isArray(found.items)) throw answer.invalid("a list");
        return found;
      });
    return new Listing(page, options.cursor);
  }

  /** @internal Deletes, and returns whether that is complete. */
  protected async remove(call: Call): Promise<boolean> {
    try {
      return (await this.content({ ...call, method: "DELETE" })).bytes.length === 0;
    } catch (error) {
      // A try whose answer was lost has done it.
      if ((error instanceof NotFoundError || error instanceof GoneError) && error.mayBeStored) return true;
      throw error;
    }
  }

  /**
   * @internal Creates a session or a job. Such keys need the directory, so while that is away a random one is left
   * out, and the call is made only once.
   */
  protected async create<T>(call: Call): Promise<T> {
    try {
      return await this.object(call);
    } catch (error) {
      if (!(error instanceof DirectoryUnavailableError) || error.mayBeStored || call.key !== undefined) throw error;
      return this.object({ ...call, key: null, once: true });
    }
  }

  /** @internal Reads until `isOver`, for up to `wait`, in calls that are each too short to time out. */
  protected async poll<T>(call: Call, isOver: (found: T) => boolean, wait = 0): Promise<T> {
    const [end, backoff] = [performance.now() + wait, new Backoff()];
    for (;;) {
      const began = performance.now();
      const slice = Math.ceil(Math.min(this.transport.longPoll, end - began));
      const found = await this.object<T>({ ...call, query: { wait: slice > 0 ? `${slice}ms` : undefined } }).catch(
        (error: unknown) => {
          // Even a renewed token may expire during the wait. Only a call that does not wait shows a true refusal.
          if (slice > 0 && error instanceof UnauthorizedError) return this.object<T>(call);
          throw error;
        },
      );
      if (isOver(found) || !(performance.now() < end)) return found;
      // A copy answers at once.
      if (performance.now() - began < slice / 2) await backoff.pause(call.signal);
    }
  }
}
