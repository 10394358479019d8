// The webhook helpers, mounted in a server and called by a real node.

import assert from "node:assert/strict";
import { createHmac, randomBytes } from "node:crypto";
import { once } from "node:events";
import { after, before, test } from "node:test";
import { getRequestListener } from "@hono/node-server";
import { Client, InvalidArgumentError } from "onelane";
import { callbackReceiver, Fail, Retry, streamingWebhook, webhook } from "onelane/webhook";
import { listen, startNode, TOKEN, until } from "./rig.js";

const key = randomBytes(32);
const secret = `whsec_${key.toString("base64")}`;
const [errors, told] = [[], []];
const options = { secret: [randomBytes(32).toString("base64"), secret], onError: (error) => errors.push(error) };
let server, node, client, handle;

const routes = {
  "/json": webhook(options, (attempt) => handle(attempt)),
  "/raw": streamingWebhook(options, (attempt) => handle(attempt)),
  "/told": callbackReceiver(options, (message) => told.push(message)),
};

before(async () => {
  const route = (request) => routes[new URL(request.url).pathname](request);
  server = await listen(getRequestListener(route, { overrideGlobalObjects: false }));
  const handler = (name, path, format, variable = "KEY") => `
    [handlers.${name}]
    url = "${server.url}/${path}"
    format = "${format}"
    ${variable ? `secret_env = "${variable}"` : ""}
    retry_backoff = "10ms"
    max_attempts = 2`;
  const handlers = [
    handler("default", "json", "json"),
    handler("raw", "raw", "raw"),
    handler("mismatched", "json", "raw"),
    handler("enveloped", "raw", "json"),
    handler("stranger", "json", "json", "OTHER"),
    handler("unsigned", "json", "json", null),
  ];
  const config = `[callbacks.told]\nurl = "${server.url}/told"\nsecret_env = "KEY"${handlers.join("")}`;
  node = await startNode(config, { env: { KEY: secret, OTHER: "b3RoZXI=" } });
  client = new Client(node.url, { token: TOKEN });
});

after(() => Promise.all([node?.stop(), server.stop()]));

const finish = async (...args) => client.wait(await client.send(...args));

test("both formats give the same attempt", async () => {
  const bytes = new Uint8Array([104, 105, 255]);
  const attributes = { user: "Zoë 李 100%" };
  for (const handler of ["default", "raw"]) {
    let seen;
    handle = (attempt) => ((seen = attempt), handler === "raw" ? [] : "");
    const name = `${handler}/é %41`;
    const { session, status } = await finish(name, bytes, { handler, attributes, contentType: "a/b" });
    const input = { bytes, text: "hi\ufffd", contentType: "a/b", attributes, traceparent: null };
    assert.deepEqual(seen, { ...seen, session, name, seq: 1, attempt: 1, epoch: 1, ...input });
    assert.equal(status, "completed");
  }
});

test("state is kept, effects happen, and a callback is received", async () => {
  handle = ({ name, text, state }) => {
    if (name === "helper") return `got ${text}`;
    const effects = [
      { send: "helper", body: { task: text }, attributes: { a: "b" } },
      state ? { cancelTimer: "first" } : { timer: "first", in: 3600e3, body: "later", contentType: "text/x" },
    ];
    return { result: { before: state }, state: (state ?? 0) + 1, effects };
  };
  assert.equal((await finish("boss", "one")).result, '{"before":null}');
  assert.equal((await client.timer("boss", "first")).content_type, "text/x");
  assert.equal((await finish("boss", "two", { callback: "told" })).result, '{"before":1}');
  assert.deepEqual([(await client.state("boss")).json(), await client.timers("boss")], [2, []]);
  await until(async () => told.length && (await client.deliveries("boss")).count === 0);
  assert.equal((await client.wait({ session: "helper", seq: 2 })).result, 'got {"task":"two"}');
  assert.deepEqual([told[0].name, told[0].seq], ["boss", 2]);
});

test("output is live, and an exception in the middle of it begins a new attempt", async () => {
  let proceed;
  const heard = new Promise((resolve) => (proceed = resolve));
  handle = async function* ({ attempt }) {
    yield `try ${attempt} \ud83d`;
    await heard;
    if (attempt === 1) throw new Error("midway");
    yield "\ude00";
  };
  let shown = "";
  for await (const { text, restarted } of client.stream(await client.send("live", "x", { handler: "raw" }))) {
    shown += restarted ? "|" : text;
    proceed();
  }
  assert.equal(shown, "try 1 |try 2 😀");
  assert.deepEqual(errors.splice(0).map(String), ["Error: midway"]);
});

test("an exception right after the first piece does not pass for the end of the output", async () => {
  handle = async function* () {
    yield "half";
    throw new Error("at once");
  };
  const { status, attempts } = await client.runJob("x", { handler: "raw" });
  assert.deepEqual([status, attempts, errors.splice(0).length], ["failed", 2, 2]);
});

test("a cancel reaches the handler", async () => {
  let hasStopped = false;
  handle = async function* ({ signal }) {
    yield "working";
    await once(signal, "abort");
    hasStopped = true;
  };
  const message = await client.send("cancelled", "x", { handler: "raw" });
  await assert.rejects(async () => {
    for await (const { text } of client.stream(message)) if (text) await client.cancel(message);
  }, /cancelled/);
  await until(() => hasStopped);
});

test("Fail is final, Retry waits, and any other exception is retried and kept private", async () => {
  for (const handler of ["default", "raw"]) {
    const outcome = (error) => {
      handle = () => {
        throw error;
      };
      return client.runJob("x", { handler });
    };
    const [failed, thrown] = [await outcome(new Fail("not for me")), await outcome(new Error("private"))];
    assert.deepEqual([failed.attempts, thrown.attempts], [1, 2]);
    assert.match(failed.error, /not for me/);
    assert.doesNotMatch(thrown.error, /private/);
    assert.equal(errors.splice(0).length, 2);
  }
  handle = () => {
    throw new Retry("busy", { after: 600e3 });
  };
  for await (const event of client.follow(await client.submitJob("x"))) {
    if (event.type !== "requeued") continue;
    assert.ok(Date.parse(event.retry_at) - Date.parse(event.at) >= 599e3);
    return;
  }
  assert.fail("it was not requeued");
});

test("a streaming handler gets a caller's JSON, even if that names the session", async () => {
  handle = ({ text }) => [text];
  const { id } = await client.createSession({ handler: "raw" });
  for (const body of [
    { session: id, seq: 7 },
    { session: "other", seq: 2 },
  ])
    assert.equal((await finish(id, body)).result, JSON.stringify(body));
});

test("a handler may return nothing, but no unknown key", async () => {
  handle = () => {};
  assert.equal((await client.runJob("x")).status, "completed");
  for (const [reply, cause] of [
    [{ answer: 1 }, /"answer" is not one of { result, state, effects }/],
    [7, /not this Number/],
    [{ effects: [{ send: "a", text: "x" }] }, /"text"/],
    [{ effects: [{ timer: "a", after: "1h" }] }, /"after"/],
  ]) {
    handle = () => reply;
    const { status, attempts, error } = await client.runJob("x");
    assert.deepEqual([status, attempts], ["failed", 1]);
    assert.match(error, cause);
  }
});

test("a node with the wrong settings is told which", async () => {
  handle = assert.fail;
  for (const [handler, cause] of Object.entries({
    stranger: /same secret/,
    unsigned: /secret_env/,
    mismatched: /format = "json"/,
    enveloped: /format = "raw"/,
  }))
    assert.match((await client.runJob("x", { handler })).error, cause);
  assert.deepEqual(errors, []);
});

test("a request that is altered, old, too large or of another kind is refused", async () => {
  const hook = streamingWebhook({ secret, maxBytes: 8 }, async function* () {});
  const status = async ({ id = "msg_a-1_1", age = 0, body = "hello", sent = body, headers }) => {
    const time = Math.floor(Date.now() / 1000) - age;
    const signature = createHmac("sha256", key).update(`${id}.${time}.${body}`).digest("base64");
    const signed = { "webhook-id": id, "webhook-timestamp": time, "webhook-signature": `v1,%% v1,${signature}` };
    const all = { ...signed, "onelane-session": "a-1", "onelane-seq": "1", ...headers };
    return (await hook(new Request(server.url, { method: "POST", body: sent, headers: all }))).status;
  };
  const cases = [{}, { sent: "hullo" }, { age: 400 }, { age: -400 }, { body: "123456789" }];
  const others = [{ id: "callback_a-1_1" }, { headers: { "onelane-session": "a-2" } }];
  assert.deepEqual(await Promise.all([...cases, ...others].map(status)), [200, 401, 401, 401, 413, 400, 400]);
  for (const secret of [undefined, "", "whsec_", "not base64!", []])
    assert.throws(() => webhook({ secret }, () => ""), InvalidArgumentError);
});
