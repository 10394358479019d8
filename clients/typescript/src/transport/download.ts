// A large answer as a stream, which goes on through another node if it breaks off.

import { InvalidAnswerError } from "../errors.js";
import { mayPass } from "./failures.js";
import { Backoff } from "./time.js";
import type { Call, Transport } from "./transport.js";

/** The bytes from `start` up to, but without, `end`. */
export interface ByteRange {
  start: number;
  end?: number;
}

const rangeHeader = ({ start, end }: ByteRange): string => `bytes=${start}-${end === undefined ? "" : end - 1}`;

export async function download(transport: Transport, call: Call, range?: ByteRange): Promise<Response> {
  const open = (headers: Call["headers"]) => transport.perform({ ...call, headers }, (answer) => answer);
  let answer = await open({ range: range && rangeHeader(range) });
  const { status, headers } = answer.response;
  const etag = answer.header("etag");
  // Only a strong tag shows that the rest belongs to the same bytes.
  const canResume = etag?.startsWith('"') && !answer.header("content-encoding");
  const rest = { start: 0, ...(status === 206 && range) };
  const end = rest.start + Number(answer.header("content-length") ?? Infinity);

  const next = async (): Promise<Uint8Array | undefined> => {
    const backoff = new Backoff();
    for (let giveUpAt; ;) {
      try {
        return await answer.chunk();
      } catch (error) {
        giveUpAt ??= performance.now() + transport.patience;
        if (!canResume || !mayPass(error) || performance.now() > giveUpAt) throw error;
      }
      if (rest.start >= end) return undefined;
      await backoff.pause(call.signal);
      answer = await open({ range: rangeHeader(rest), "if-match": etag });
      if (answer.response.status !== 206 || isCancelled) {
        answer.close();
        throw new InvalidAnswerError(`The download broke off, and ${answer.base} did not send the rest.`);
      }
    }
  };

  let isCancelled = false;
  const source: UnderlyingDefaultSource<Uint8Array> = {
    async pull(controller) {
      const chunk = await next();
      rest.start += chunk?.length ?? 0;
      if (chunk) controller.enqueue(chunk);
      else controller.close();
    },
    cancel() {
      isCancelled = true;
      answer.close();
    },
  };
  return new Response(new ReadableStream(source, { highWaterMark: 0 }), { status, headers });
}
