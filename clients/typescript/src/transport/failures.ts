// What a failed exchange means.

import { OnelaneError, UnansweredError, UnreachableError } from "../errors.js";
import * as problems from "../problems.js";
import { type Problem, ProblemError } from "../problems.js";

const CLASSES = new Map<string, new (problem: Problem, retryAfter: number) => ProblemError>(
  Object.values(problems).flatMap((type) => ("code" in type ? [[type.code, type] as const] : [])),
);

/** Whether the same request might succeed later. */
export function mayPass(error: unknown): error is OnelaneError {
  if (error instanceof ProblemError) return [429, 502, 503, 504].includes(error.status);
  return error instanceof UnreachableError || error instanceof UnansweredError;
}

export const retryAfterOf = (error: unknown): number => (error instanceof ProblemError ? error.retryAfter : 0);

function parseRetryAfter(header: string | null): number {
  if (header === null) return 0;
  const wait = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return wait > 0 ? wait : 0;
}

/** The fields of a JSON object, or none if `text` is anything else. */
export function fieldsOf(text: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(text);
    return typeof value === "object" && value !== null ? (value as Record<string, unknown>) : undefined;
  } catch {
    return undefined;
  }
}

export function refusal(base: string, { status, headers }: Response, text: string): ProblemError {
  const fields = fieldsOf(text);
  // A browser shows a redirect as status 0.
  const detail = `${base} answered ${status < 400 ? "with a redirect" : status}. Is that a onelane node's URL?`;
  const problem =
    typeof fields?.code === "string" && typeof fields.detail === "string"
      ? ({ ...fields, status } as Problem)
      : { status, code: "http", title: "Not a node's answer", detail };
  return new (CLASSES.get(problem.code) ?? ProblemError)(problem, parseRetryAfter(headers.get("retry-after")));
}

/** What Node puts in the `cause` of a failed `fetch`. A browser says nothing. */
interface Cause {
  message?: string;
  code?: string;
  syscall?: string;
  errors?: Cause[];
}

function isBeforeRequest({ code = "", syscall, errors }: Cause): boolean {
  if (errors?.length) return errors.every(isBeforeRequest);
  return syscall === "connect" || syscall === "getaddrinfo" || /CONNECT_TIMEOUT|CERT|WRONG_VERSION/.test(code);
}

/** A browser makes a refused origin look like any other failure of the network. */
export function originHint(base: string): string {
  const origin = (globalThis as { location?: { origin?: string } }).location?.origin;
  return origin && origin !== new URL(base).origin ? `. Is ${origin} in the node's cors_origins?` : "";
}

export function brokenConnection(base: string, error: unknown, hint = ""): OnelaneError {
  const cause = (error as { cause?: Cause } | undefined)?.cause ?? {};
  const why = [cause.message, cause.code].find(Boolean) ?? String(error);
  return isBeforeRequest(cause)
    ? new UnreachableError(`${base} cannot be reached: ${why}`, { cause: error })
    : new UnansweredError(`${base} did not answer: ${why}${hint}`, { cause: error });
}
