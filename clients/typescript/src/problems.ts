// One error for each code that a node answers with.

import { OnelaneError } from "./errors.js";

/** An error as a node sends it. */
export interface Problem {
  status: number;
  code: string;
  title: string;
  detail: string;
  /** The node that could not be reached. */
  node?: string | null;
  /** Of a write: `no` if nothing was stored. */
  accepted?: "no" | "unknown" | null;
  /** The session or job that may have been created. */
  id?: string | null;
}

/** A refusal. A code that is newer than this client comes as this class itself, and a gateway's error as `http`. */
export class ProblemError extends OnelaneError {
  override name = "ProblemError";
  readonly status: number;
  readonly code: string;

  constructor(
    readonly problem: Problem,
    /** How long the server has asked to be left alone, in milliseconds. */
    readonly retryAfter = 0,
  ) {
    super(`${problem.detail} (${problem.status} ${problem.code})`);
    this.status = problem.status;
    this.code = problem.code;
    this.mayBeStored = problem.accepted ? problem.accepted !== "no" : problem.status >= 500;
  }
}

type ProblemClass<Code extends string> = (new (
  problem: Problem,
  retryAfter?: number,
) => ProblemError & { readonly code: Code }) & { readonly code: Code };

function coded<Code extends string>(code: Code): ProblemClass<Code> {
  // Spelled out, since a minifier renames classes.
  const name = `_${code}_error`.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
  return class extends ProblemError {
    static readonly code = code;
    override name = name;
    override readonly code = code;
  };
}

/** 400: a malformed body, header or query value. */
export class BadRequestError extends coded("bad_request") {}
/** 400: unknown handler. */
export class UnknownHandlerError extends coded("unknown_handler") {}
/** 400: unknown node. */
export class UnknownNodeError extends coded("unknown_node") {}
/** 400: invalid file path. */
export class InvalidPathError extends coded("invalid_path") {}
/** 401: the token is missing, wrong or expired. */
export class UnauthorizedError extends coded("unauthorized") {}
/** 403: foreign host or origin. */
export class ForbiddenError extends coded("forbidden") {}
/** 403: token may only read. */
export class ReadOnlyError extends coded("read_only") {}
/** 403: not in the token's scope. */
export class OutOfScopeError extends coded("out_of_scope") {}
/** 404: no such route, session, message, file or timer. */
export class NotFoundError extends coded("not_found") {}
/** 405: method not allowed. */
export class MethodNotAllowedError extends coded("method_not_allowed") {}
/** 408: request body stalled. */
export class RequestTimeoutError extends coded("request_timeout") {}
/** 409: session is busy. */
export class BusyError extends coded("busy") {}
/** 409: message has not finished. */
export class NotFinishedError extends coded("not_finished") {}
/** 409: message has already finished. */
export class AlreadyFinishedError extends coded("already_finished") {}
/** 409: message cannot be retried. */
export class NotRetryableError extends coded("not_retryable") {}
/** 409: idempotency key was used for another request. */
export class IdempotencyKeyReusedError extends coded("idempotency_key_reused") {}
/** 409: not possible as things stand. */
export class ConflictError extends coded("conflict") {}
/** 409: session is being moved. */
export class MovingError extends coded("moving") {}
/** 409: some node has not been upgraded. */
export class UpgradePendingError extends coded("upgrade_pending") {}
/** 410: deleted, pruned or expired. */
export class GoneError extends coded("gone") {}
/** 412: the metadata or the file has changed. */
export class PreconditionFailedError extends coded("precondition_failed") {}
/** 413: over one of the node's limits. */
export class TooLargeError extends coded("too_large") {}
/** 415: unsupported media type. */
export class UnsupportedMediaTypeError extends coded("unsupported_media_type") {}
/** 416: range not satisfiable. */
export class RangeNotSatisfiableError extends coded("range_not_satisfiable") {}
/** 429: mailbox is full. */
export class MailboxFullError extends coded("mailbox_full") {}
/** 429: node is overloaded. */
export class OverloadedError extends coded("overloaded") {}
/** 500: the store or a file could not be read or written. */
export class InternalError extends coded("internal") {}
/** 503: session host unavailable. */
export class OwnerUnavailableError extends coded("owner_unavailable") {}
/** 503: handler unavailable. */
export class HandlerUnavailableError extends coded("handler_unavailable") {}
/** 503: node is unhealthy. */
export class UnhealthyError extends coded("unhealthy") {}
/** 503: directory unavailable. */
export class DirectoryUnavailableError extends coded("directory_unavailable") {}
/** 503: request cannot be kept by the relay. */
export class NotQueueableError extends coded("not_queueable") {}
/** 503: cluster unreachable. */
export class UpstreamUnreachableError extends coded("upstream_unreachable") {}
/** 507: disk is nearly full. */
export class DiskFullError extends coded("disk_full") {}
/** 507: outbox is full. */
export class OutboxFullError extends coded("outbox_full") {}
