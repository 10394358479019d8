// Event streams and file transfers, against stand-ins that break them.

import assert from "node:assert/strict";
import { createReadStream } from "node:fs";
import { Readable } from "node:stream";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import * as onelane from "onelane";
import { collect, hangUp, json, nowhere, problem, scripted } from "./rig.js";

const { Client } = onelane;
const MESSAGE = { session: "a-1", seq: 1 };
const SSE = { "content-type": "text/event-stream" };

const event = (id, name, data = {}) =>
  `id: ${id}\nevent: ${name}\ndata: ${JSON.stringify({ seq: 1, attempt: 1, ...data })}\n\n`;
const ending =
  (...events) =>
  (response) =>
    response.writeHead(200, SSE).end(events.join(""));
const holding =
  (...events) =>
  (response) =>
    response.writeHead(200, SSE).write(events.join(""));
const urls = ({ requests }) => requests.map(({ url }) => url);

test("events are the same wherever the bytes are cut", async () => {
  const parts = [event(1, "output", { text: "\ufeffé\u2028" }), event(2, "output", { base64: "ww==" })];
  const rest = [event(3, "output", { base64: "qf8=" }).replaceAll("\n", "\r\n"), event(4, "completed")];
  const bytes = Buffer.from([": keep-alive\n\n", ...parts, ...rest].join(""));
  for (let size = 1; size < 60; size++) {
    const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, n) =>
      bytes.subarray(n * size, (n + 1) * size),
    );
    const fetch = async () => new Response(Readable.toWeb(Readable.from(chunks)), { headers: SSE });
    const pieces = await collect(new Client("http://127.0.0.1", { fetch }).stream(MESSAGE));
    assert.deepEqual(
      pieces.map(({ text }) => text),
      ["\ufeffé\u2028", "", "é\ufffd"],
    );
    assert.deepEqual([...pieces[2].bytes], [0xa9, 0xff]);
  }
});

test("a reply ends only at its outcome, resumes after the last whole event, and tells of a new attempt", async (t) => {
  const node = await scripted(
    t,
    ending(event(1, "started"), event(2, "output", { text: "void" }), event(3, "output").slice(0, -1)),
    problem(503, "owner_unavailable"),
    ending(event(7, "started", { attempt: 2 }), event(8, "output", { attempt: 2, text: "good" })),
    holding(event(9, "completed")),
  );
  const pieces = await collect(new Client(node.url, { patience: 0 }).stream(MESSAGE));
  const seen = pieces.map(({ text, attempt, restarted }) => [text, attempt, restarted]);
  assert.deepEqual(seen, [
    ["void", 1, false],
    ["", 2, true],
    ["good", 2, false],
  ]);
  const queries = urls(node).map((url) => url.split("?")[1]);
  assert.deepEqual(queries, ["seq=1", "seq=1&after=2", "seq=1&after=2", "seq=1&after=8"]);
  await node.requests[3].closed;
});

test("a connection that falls silent is given up for another node, but a slow reader is not", async (t) => {
  const mute = await scripted(t, holding(event(1, "started")));
  const good = await scripted(t, (response) => {
    holding(event(2, "from_the_future", { more: 1 }))(response);
    setTimeout(() => response.end(event(3, "completed")), 50);
  });
  const events = [];
  for await (const each of new Client([mute.url, good.url], { timeout: 1000 }).follow(MESSAGE))
    if (events.push(each) === 2) await sleep(1200);
  assert.deepEqual(
    events.map(({ type }) => type),
    ["started", "unknown", "completed"],
  );
  assert.deepEqual([events[1].name, events[1].data.more], ["from_the_future", 1]);
  assert.deepEqual([mute.requests.length, good.requests.length], [1, 1]);
});

test("a session's stream stays with its id, goes past outcomes, and ends with the session", async (t) => {
  const node = await scripted(t, json({ id: "a-1" }), ending(event(5, "completed")), problem(404, "not_found"));
  await assert.rejects(collect(new Client(node.url).events("name", { after: 4 })), onelane.NotFoundError);
  assert.deepEqual(urls(node), ["/sessions/name", "/sessions/a-1/events?after=4", "/sessions/a-1/events?after=5"]);
});

test("leaving the loop or aborting closes the connection", async (t) => {
  const node = await scripted(t, holding(event(1, "started")));
  const [client, controller] = [new Client(node.url), new AbortController()];
  for await (const { type } of client.follow(MESSAGE)) if (type === "started") break;
  await assert.rejects(async () => {
    for await (const { type } of client.follow(MESSAGE, controller)) controller.abort(new Error(type));
  }, /started/);
  await Promise.all(node.requests.map(({ closed }) => closed));
  assert.equal(node.requests.length, 2);
});

test("a page that is not a stream is an error, not an empty reply", async (t) => {
  const node = await scripted(t, json({}));
  await assert.rejects(collect(new Client(node.url).stream(MESSAGE)), onelane.InvalidAnswerError);
});

test("an upload is repeated only if its source can start again, or has not been touched", async (t) => {
  const [lost, good] = [await scripted(t, hangUp), await scripted(t, json({ size: 4 }))];
  const open = () => Readable.from(["ab", Buffer.from("cd")]);
  await new Client([lost.url, good.url]).upload("s", "f", open);
  await new Client([await nowhere(), good.url]).upload("s", "f", Readable.toWeb(open()));
  await new Client([lost.url, good.url]).upload("s", "f", new Blob(["x".repeat(2 << 20)]));
  await assert.rejects(new Client([lost.url, good.url]).upload("s", "f", open()), onelane.UnansweredError);
  assert.deepEqual(
    good.requests.map(({ body }) => body),
    ["abcd", "abcd", "x".repeat(2 << 20)],
  );
});

test("a source's own error reaches the caller, and its slowness is no timeout", async (t) => {
  const node = await scripted(t, json({}));
  const client = new Client(node.url, { timeout: 1000, onRetry: assert.fail });
  await assert.rejects(
    client.upload("s", "f", () => createReadStream("no such file")),
    { code: "ENOENT" },
  );
  await client.upload("s", "f", async function* () {
    yield "slow";
    yield await sleep(1200, "ly");
  });
  assert.equal(node.requests.at(-1).body, "slowly");
});

test("a download goes on where it broke, unless the file has changed or has no tag", async (t) => {
  const part =
    (status, text, length, etag = '"v1"') =>
    (response) =>
      response
        .writeHead(status, { "content-length": length, ...(etag && { etag }) })
        .write(text, () => response.socket?.end());
  const read = async (range, ...steps) => {
    const node = await scripted(t, ...steps);
    const text = await (await new Client(node.url).download("s", "f", { range })).text();
    return [text, ...node.requests.map(({ headers }) => `${headers.range} ${headers["if-match"]}`)];
  };
  assert.deepEqual(await read(undefined, part(200, "ab", 4), part(206, "cd", 2)), [
    "abcd",
    "undefined undefined",
    'bytes=2- "v1"',
  ]);
  assert.deepEqual(await read({ start: 5, end: 8 }, part(206, "f", 3), part(206, "gh", 2)), [
    "fgh",
    "bytes=5-7 undefined",
    'bytes=6-7 "v1"',
  ]);
  await assert.rejects(
    read(undefined, part(200, "ab", 4), problem(412, "precondition_failed")),
    onelane.PreconditionFailedError,
  );
  await assert.rejects(read(undefined, part(200, "ab", 4), part(200, "abcd", 4)), onelane.InvalidAnswerError);
  await assert.rejects(read(undefined, part(200, "ab", 4, null)), onelane.UnansweredError);
});
