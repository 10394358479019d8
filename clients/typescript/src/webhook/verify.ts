// Reading a node's request, and checking its Standard Webhooks signature.

import { only } from "../arguments.js";
import { fromBinary, utf8 } from "../encoding.js";
import { InvalidArgumentError } from "../errors.js";

const TOLERANCE_SECONDS = 300;
const MAX_SIGNATURES = 8;

export interface WebhookOptions {
  /** The key that the node's `secret_env` names; several during a rotation. `null` lets anyone call. */
  secret: string | readonly string[] | null;
  /** The largest request, which is read before its signature can be checked. The default is 64 MiB. */
  maxBytes?: number;
  /** Is told of what your function throws, other than `Fail` and `Retry`. The default is `console.error`. */
  onError?: (error: unknown) => void;
}

export const WEBHOOK_OPTIONS = ["secret", "maxBytes", "onError"] as const;

/** A request that is not the node's, or not for this webhook. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

function decode(base64: string): Uint8Array<ArrayBuffer> {
  try {
    return fromBinary(atob(base64));
  } catch {
    return new Uint8Array();
  }
}

function keysOf(secret: WebhookOptions["secret"]): Uint8Array<ArrayBuffer>[] {
  if (secret === null) return [];
  // An unset variable must not turn the check off.
  const keys = [secret]
    .flat()
    .map((text: unknown) => decode(typeof text === "string" ? text.replace(/^whsec_/, "") : ""));
  if (!keys.length || keys.some((key) => !key.length))
    throw new InvalidArgumentError("A webhook's secret is base64, with or without whsec_; or null, to check nothing.");
  return keys;
}

async function read(request: Request, limit: number): Promise<Uint8Array<ArrayBuffer>> {
  const tooLarge = new Refusal(413, `The request is over the webhook's maxBytes of ${limit}.`);
  if (Number(request.headers.get("content-length")) > limit) throw tooLarge;
  const chunks: Uint8Array<ArrayBuffer>[] = [];
  const reader = request.body?.getReader();
  for (let size = 0, chunk; (chunk = (await reader?.read())?.value); chunks.push(chunk))
    if ((size += chunk.length) > limit) throw tooLarge;
  return new Uint8Array(await new Blob(chunks).arrayBuffer());
}

async function isSigned(
  headers: Headers,
  body: Uint8Array<ArrayBuffer>,
  keys: Uint8Array<ArrayBuffer>[],
): Promise<boolean> {
  const prefix = `${headers.get("webhook-id") ?? ""}.${headers.get("webhook-timestamp") ?? ""}.`;
  const signed = await new Blob([utf8(prefix), body]).arrayBuffer();
  const signatures = (headers.get("webhook-signature") ?? "").split(" ").filter((text) => text.startsWith("v1,"));
  for (const bytes of keys) {
    const key = await crypto.subtle.importKey("raw", bytes, { name: "HMAC", hash: "SHA-256" }, false, ["verify"]);
    for (const signature of signatures.slice(0, MAX_SIGNATURES))
      if (await crypto.subtle.verify("HMAC", key, decode(signature.slice(3)), signed)) return true;
  }
  return false;
}

/** A function that gives the body of a genuine request of this kind, and throws a `Refusal` of any other. */
export function verifier(kind: "msg" | "callback", options: WebhookOptions): (request: Request) => Promise<Uint8Array> {
  const { secret, maxBytes = 64 << 20 } = only(options, ...WEBHOOK_OPTIONS);
  const keys = keysOf(secret);
  return async (request) => {
    const header = (name: string): string => request.headers.get(name) ?? "";
    if (request.method !== "POST") throw new Refusal(405, "A webhook takes only POST.");
    if (keys.length && !header("webhook-signature"))
      throw new Refusal(401, "The request is not signed. Set secret_env on the node.");
    if (keys.length && !(Math.abs(Date.now() / 1000 - Number(header("webhook-timestamp"))) <= TOLERANCE_SECONDS))
      throw new Refusal(401, "The request's time is more than 5 minutes from the webhook's.");
    const body = await read(request, maxBytes);
    if (keys.length && !(await isSigned(request.headers, body, keys)))
      throw new Refusal(401, "The signature is wrong. Give the node and the webhook the same secret.");
    // The id is signed, so this vouches for the two headers.
    if (header("webhook-id") !== `${kind}_${header("onelane-session").replaceAll(".", "_")}_${header("onelane-seq")}`)
      throw new Refusal(400, `The request is not a onelane node's ${kind === "msg" ? "attempt" : "callback"}.`);
    return body;
  };
}
