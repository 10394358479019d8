// What is repeated and what is not, against stand-ins that fail on cue.

import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { test } from "node:test";
import { inspect } from "node:util";
import * as onelane from "onelane";
import { collect, hangUp, json, nowhere, problem, scripted, silence, until } from "./rig.js";

const { Client } = onelane;
const MESSAGE = { session: "a-1", seq: 1, status: "pending" };
const keys = ({ requests }) => requests.map(({ headers }) => headers["idempotency-key"]);

test("a write keeps its key from node to node, and the node that answered is asked first next time", async (t) => {
  const [lost, busy] = [await scripted(t, hangUp), await scripted(t, problem(429, "overloaded"))];
  const [mute, good] = [await scripted(t, silence), await scripted(t, json(MESSAGE, 202))];
  const client = new Client([await nowhere(), lost.url, busy.url, mute.url, good.url], { timeout: 1000 });
  assert.deepEqual(await client.send("s", "one"), MESSAGE);
  await client.send("s", "two");
  const [first, second] = keys(good);
  assert.match(first, /^[0-9a-f]{32}$/);
  assert.notEqual(first, second);
  assert.deepEqual([lost, busy, mute].map(keys), [[first], [first], [first]]);
});

test("when patience ends, the error says whether the write may be stored, and under which key", async (t) => {
  const [lost, down] = [await scripted(t, hangUp), await scripted(t, problem(503, "unhealthy", { accepted: "no" }))];
  const failure = (...urls) => new Client(urls, { patience: 0 }).send("s", "x").catch((error) => error);
  const doubtful = await failure(lost.url, down.url, await nowhere());
  assert.deepEqual([doubtful.name, doubtful.mayBeStored, doubtful.key], ["UnansweredError", true, keys(lost)[0]]);
  const refused = await failure(down.url, await nowhere());
  assert.deepEqual([refused.name, refused.mayBeStored], ["UnhealthyError", false]);
  const unreached = await failure(await nowhere());
  assert.deepEqual([unreached.name, unreached.mayBeStored], ["UnreachableError", false]);
  const late = await failure(lost.url, (await scripted(t, problem(507, "disk_full", { accepted: "no" }))).url);
  assert.deepEqual([late.name, late.mayBeStored], ["DiskFullError", true]);
});

test("Retry-After is waited for, unless it is beyond the patience", async (t) => {
  const node = await scripted(t, problem(429, "mailbox_full", {}, { "retry-after": "1" }), json(MESSAGE));
  await new Client(node.url, { patience: 60000 }).send("s", "x");
  assert.ok(node.requests[1].at - node.requests[0].at >= 1000);
  const later = new Date(Date.now() + 3600e3).toUTCString();
  const closed = await scripted(t, problem(503, "unhealthy", {}, { "retry-after": later }));
  await assert.rejects(new Client(closed.url).send("s", "x"), (error) => error.retryAfter > 3000e3);
  assert.equal(closed.requests.length, 1);
});

test("a refusal is not repeated, and a code or a server that is unknown is still a ProblemError", async (t) => {
  const html = (status) => (response) => response.writeHead(status, { location: "/login" }).end("<h1>Hello</h1>");
  const node = await scripted(t, problem(409, "from_the_future"), html(404), html(302), html(200));
  const client = new Client(node.url);
  await assert.rejects(client.session("s"), { name: "ProblemError", code: "from_the_future", status: 409 });
  await assert.rejects(client.session("s"), { name: "ProblemError", code: "http", status: 404 });
  await assert.rejects(client.session("s"), { code: "http", message: /redirect/ });
  await assert.rejects(client.session("s"), onelane.InvalidAnswerError);
  assert.equal(node.requests.length, 4);
});

test("a relay's receipt is not taken for a message or for metadata", async (t) => {
  const receipt = { queued: true, outbox_id: "9f", idempotency_key: "k", upstream: "unreachable", reason: "http" };
  const relay = await scripted(t, json(receipt, 202));
  const client = new Client(relay.url);
  for (const write of [() => client.send("s", "x"), () => client.runJob("x"), () => client.setMetadata("s", {})])
    await assert.rejects(write, { name: "QueuedError", receipt });
  assert.equal(relay.requests.length, 3);
});

test("a deletion whose answer was lost succeeds, and a conditional write is not repeated in doubt", async (t) => {
  const node = await scripted(t, hangUp, problem(404, "not_found"), problem(404, "not_found"), hangUp);
  const client = new Client(node.url);
  await client.deleteSession("s");
  await assert.rejects(client.deleteSession("s"), onelane.NotFoundError);
  await assert.rejects(client.upload("s", "f", "x", { ifNoneMatch: "*" }), onelane.UnansweredError);
  assert.equal(node.requests.length, 4);
});

test("while the directory is away only a random key is dropped, and that call is made once", async (t) => {
  const away = problem(503, "directory_unavailable", { accepted: "no" });
  const node = await scripted(t, (response, { headers }) => (headers["idempotency-key"] ? away : hangUp)(response));
  const client = new Client(`${node.url}, ${node.url}`, { patience: 0 });
  await assert.rejects(client.submitJob("x"), onelane.UnansweredError);
  await assert.rejects(client.submitJob("x", { key: "mine" }), onelane.DirectoryUnavailableError);
  assert.deepEqual(keys(node).slice(2), [undefined, "mine", "mine"]);
});

test("a job that the cluster has lost is submitted again, but not for ever, nor one that is gone", async (t) => {
  const answering = (read) =>
    scripted(t, (response, { method }) => (method === "POST" ? json({ id: "j" }, 202) : read)(response));
  const posts = ({ requests }) => requests.filter(({ method }) => method === "POST").length;
  const [losing, gone] = [await answering(problem(404, "not_found")), await answering(problem(410, "gone"))];
  await assert.rejects(new Client(losing.url).runJob("x"), onelane.JobLostError);
  await assert.rejects(collect(new Client(losing.url).streamJob("x")), onelane.JobLostError);
  await assert.rejects(new Client(gone.url).runJob("x"), onelane.GoneError);
  assert.deepEqual([posts(losing), posts(gone)], [12, 1]);
});

test("a wait is made of short calls, and outlasts an outage and the patience", async (t) => {
  const done = { ...MESSAGE, status: "failed", from_the_future: 1 };
  const node = await scripted(t, json(MESSAGE), hangUp, problem(503, "owner_unavailable"), json(done));
  assert.deepEqual(await new Client(node.url, { patience: 0 }).wait(MESSAGE), done);
  assert.deepEqual(new Set(node.requests.map(({ url }) => url)), new Set(["/sessions/a-1/messages/1?wait=20000ms"]));
});

test("a move outlasts its request", async (t) => {
  const node = await scripted(t, silence, silence, problem(409, "moving"), json({ owner: "b" }));
  assert.deepEqual(await new Client(node.url, { timeout: 500, patience: 0.5e3 }).moveSession("s", "b"), { owner: "b" });
});

test("a token's function is called once for many calls, and again when its token is refused", async (t) => {
  let [valid, made] = ["t1", 0];
  const node = await scripted(t, (response, { headers }) =>
    (headers.authorization === `Bearer ${valid}` ? json({}) : problem(401, "unauthorized"))(response),
  );
  const client = new Client(node.url, { token: async () => `t${++made}` });
  const several = () => Promise.all([1, 2, 3].map(() => client.session("s")));
  await several();
  valid = "t2";
  await several();
  assert.equal(made, 2);
  valid = "none";
  await assert.rejects(client.session("s"), onelane.UnauthorizedError);
  assert.equal(made, 3);
});

test("a wait outlasts several tokens, but not a true refusal", async (t) => {
  const [expired, done] = [problem(401, "unauthorized"), { ...MESSAGE, status: "completed" }];
  const node = await scripted(t, expired, expired, json(MESSAGE), json(done), expired);
  const client = new Client(node.url, { token: () => "t" });
  assert.deepEqual(await client.wait(MESSAGE), done);
  await assert.rejects(client.wait(MESSAGE), onelane.UnauthorizedError);
});

test("a token's function may fail and recover, and no token shows in a client or an error", async (t) => {
  const node = await scripted(t, json({}));
  const sources = [() => assert.fail("signed out"), () => "t"];
  const client = new Client(node.url, { token: () => sources.shift()() });
  await assert.rejects(client.session("s"), /signed out/);
  await client.session("s");
  const broken = new Client(node.url, { token: "hush\nhush" });
  const error = await broken.session("s").catch((error) => error);
  assert.equal(error.name, "InvalidArgumentError");
  assert.doesNotMatch(inspect([broken, error], { depth: 9 }), /hush/);
});

test("a signal ends a call, a pause or a wait for a token with its reason, and keeps no listener", async (t) => {
  const [mute, good] = [await scripted(t, silence), await scripted(t, json(MESSAGE))];
  let [retries, asked] = [0, 0];
  for (const [client, isUnderWay] of [
    [new Client(mute.url), () => mute.requests.length],
    [new Client(await nowhere(), { onRetry: () => retries++ }), () => retries],
    [new Client(good.url, { token: () => new Promise(() => asked++) }), () => asked],
  ]) {
    const controller = new AbortController();
    const outcome = client.wait(MESSAGE, controller).catch((error) => error);
    await until(isUnderWay);
    controller.abort("enough");
    assert.equal(await outcome, "enough");
  }
  await mute.requests[0].closed;
  const { signal } = new AbortController();
  await new Client([await nowhere(), good.url], { token: "t" }).send("s", "x", { signal });
  assert.deepEqual(getEventListeners(signal, "abort"), []);
  await assert.rejects(new Client(good.url).send("s", "x", { signal: AbortSignal.abort() }), { name: "AbortError" });
  assert.equal(good.requests.length, 1);
});

test("a list goes on past an empty page, and fetches no more than is read", async (t) => {
  const pages = [json({ items: [1], next: "a b&c" }), json({ items: [], next: "d" }), json({ items: [2], next: null })];
  const node = await scripted(t, pages[0], ...pages);
  const listing = new Client(`${node.url}/prefix/`).sessions({ limit: 1 });
  for await (const item of listing) if (item) break;
  assert.deepEqual(await listing.all(), [1, 2]);
  const asked = node.requests.map(({ url }) => url.replace("/prefix/sessions?limit=1", ""));
  assert.deepEqual(asked, ["", "", "&cursor=a%20b%26c", "&cursor=d"]);
});

test("what cannot be sent as it is, is refused before any request", async (t) => {
  const node = await scripted(t, json({}));
  const client = new Client(node.url);
  const attributes = (given) => () => client.send("s", "x", { attributes: given });
  for (const call of [
    ...["", ".", "..", "\ud83d", undefined].flatMap((name) => [
      () => client.deleteSession(name),
      () => client.deleteFile("s", name),
      () => client.deleteTimer("s", name, {}),
      () => client.removeNode(name),
      () => client.messages(name).all(),
      () => collect(client.follow({ session: "s", seq: name })),
    ]),
    ...[{ "a b": "c" }, { é: "c" }, { a: "b\nc" }, { a: " b" }, { a: "1", A: "2" }].map(attributes),
    ...[null, 7, new Map(), new Blob([]).stream(), { big: 1n }].map((body) => () => client.send("s", body)),
    () => client.upload("s", "f", { not: "a file" }),
    () => client.download("s", "f", { range: { start: 3, end: 3 } }),
    () => client.setTimer("s", "t", { at: new Date(NaN) }),
    ...[[], "localhost:7400", "http://a:b@127.0.0.1"].map((urls) => async () => new Client(urls)),
  ])
    await assert.rejects(call, onelane.InvalidArgumentError, String(call));
  assert.deepEqual(node.requests, []);
});
