import type { Page } from "./objects.js";

/** A list that is fetched a page at a time, as `for await` reaches it. */
export class Listing<Item> implements AsyncIterable<Item> {
  readonly #fetch: (cursor: string | undefined) => Promise<Page<Item>>;
  readonly #start: string | undefined;

  /** @internal */
  constructor(fetch: (cursor: string | undefined) => Promise<Page<Item>>, start: string | undefined) {
    this.#fetch = fetch;
    this.#start = start;
  }

  /** Each page, with its cursor and with which nodes answered. */
  async *pages(): AsyncGenerator<Page<Item>, void> {
    let cursor = this.#start;
    do {
      const page = await this.#fetch(cursor);
      cursor = page.next ?? undefined;
      yield page;
    } while (cursor !== undefined);
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Item, void> {
    for await (const page of this.pages()) yield* page.items;
  }

  /** The items of all pages. */
  async all(): Promise<Item[]> {
    const items = [];
    for await (const item of this) items.push(item);
    return items;
  }
}
