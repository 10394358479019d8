// Workspace files, streamed both ways.

import { only } from "../arguments.js";
import { blobOf, type Bytes, isBytes } from "../bodies.js";
import { headerValue, route } from "../encoding.js";
import { InvalidArgumentError } from "../errors.js";
import type { Listing } from "../listing.js";
import type { Change, FileInfo, Page } from "../objects.js";
import type { AtOptions, CallOptions, ListOptions } from "../options.js";
import { type ByteRange, download } from "../transport/download.js";
import { type Chunks, Payload } from "../transport/payload.js";
import type { Call } from "../transport/transport.js";
import { SessionCalls } from "./sessions.js";

/** A stream is sent only once. A function that opens one is called for each try. */
export type FileSource = string | Bytes | Blob | Chunks | (() => Chunks);

export interface FileConditions extends CallOptions {
  /** Only if the file still has this ETag. */
  ifMatch?: string;
  /** With `"*"`, only if there is no such file. */
  ifNoneMatch?: string;
}

export interface UploadOptions extends FileConditions {
  /** The handler of a session that this upload creates. */
  handler?: string;
}

export interface DownloadOptions extends AtOptions {
  /** In a durable workspace: as it was just before this message. */
  before?: number;
  range?: ByteRange;
}

function conditional(options: FileConditions): Omit<Call, "path"> {
  const { ifMatch, ifNoneMatch, signal } = only(options, "ifMatch", "ifNoneMatch", "signal");
  const headers = {
    "if-match": ifMatch && headerValue("ifMatch", ifMatch),
    "if-none-match": ifNoneMatch && headerValue("ifNoneMatch", ifNoneMatch),
  };
  // A repeat would find the first try's work, and fail the condition.
  return { headers, once: ifMatch !== undefined || ifNoneMatch !== undefined, signal };
}

function uploading(body: Payload, options: UploadOptions): Omit<Call, "path"> {
  const { handler, ifMatch, ifNoneMatch, signal } = only(options, "handler", "ifMatch", "ifNoneMatch", "signal");
  return { ...conditional({ ifMatch, ifNoneMatch, signal }), query: { handler }, body };
}

function payloadOf(source: FileSource): Payload {
  if (typeof source === "string" || isBytes(source) || source instanceof Blob) return new Payload(blobOf(source));
  const object = Object(source) as object;
  if (typeof source === "function" || "getReader" in object || Symbol.asyncIterator in object)
    return new Payload(source);
  throw new InvalidArgumentError("A file is a string, bytes, a Blob, a stream, or a function that opens a stream.");
}

export abstract class FileCalls extends SessionCalls {
  /** The files in a session's workspace, by path. */
  files(session: string, options: ListOptions & AtOptions = {}): Listing<FileInfo> {
    return this.list(
      () => route`/sessions/${session}/files`,
      () => ({ at: options.at }),
      options,
      "at",
    );
  }

  /** Stores a file, whole or not at all. */
  async upload(
    session: string,
    path: string,
    source: FileSource,
    options: UploadOptions = {},
  ): Promise<FileInfo & { etag: string | undefined }> {
    const call = uploading(payloadOf(source), options);
    return this.transport.perform(
      { ...call, method: "PUT", path: route`/sessions/${session}/files/${path}` },
      async (answer) => ({ ...(await answer.object<FileInfo>()), etag: answer.header("etag") }),
    );
  }

  /** Stores each file of a form under its file name. An error can leave the earlier ones stored. */
  async uploadForm(session: string, form: FormData, options: UploadOptions = {}): Promise<FileInfo[]> {
    const call = uploading(new Payload(form), options);
    const path = route`/sessions/${session}/files`;
    return (await this.object<Page<FileInfo>>({ ...call, method: "POST", path })).items;
  }

  /**
   * A file, as a response to read or cancel. If the connection breaks, its body goes on where it was, or fails with
   * `PreconditionFailedError` if the file has changed.
   */
  async download(session: string, path: string, options: DownloadOptions = {}): Promise<Response> {
    const { at, before, range, signal } = only(options, "at", "before", "range", "signal");
    if (range) only(range, "start", "end");
    const [start, end] = [range?.start ?? 0, range?.end ?? Number.MAX_SAFE_INTEGER];
    if (!(Number.isSafeInteger(start) && Number.isSafeInteger(end) && start >= 0 && start < end))
      throw new InvalidArgumentError("A range has whole numbers: a start from 0, and any end after that.");
    const call = { path: route`/sessions/${session}/files/${path}`, query: { at, before }, signal };
    return download(this.transport, call, range);
  }

  async deleteFile(session: string, path: string, options: FileConditions = {}): Promise<void> {
    await this.remove({ ...conditional(options), path: route`/sessions/${session}/files/${path}` });
  }

  /** What message `seq` has changed in a durable workspace, by path. */
  changes(session: string, seq: number, options: ListOptions = {}): Listing<Change> {
    return this.list(
      () => route`/sessions/${session}/messages/${seq}/changes`,
      () => ({}),
      options,
    );
  }
}
