// The client against a real node, and against that node's description of its API.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { fileURLToPath } from "node:url";
import * as onelane from "onelane";
import ts from "typescript";
import { collect, json, listen, problem, scripted, startNode, TOKEN } from "./rig.js";

const calls = [];
let node, receiver, client, description;

before(async () => {
  receiver = await listen((_request, response) => json({})(response));
  node = await startNode(`
    max_file = "4MiB"
    [handlers.default]
    exec = "sh"
    workspace = "durable"
    retry_backoff = "10ms"
    [callbacks.told]
    url = "${receiver.url}"`);
  const recording = (url, init) => {
    calls.push({ method: init.method, path: new URL(url).pathname, headers: new Headers(init.headers) });
    return fetch(url, init);
  };
  client = new onelane.Client(node.url, { token: TOKEN, fetch: recording });
  description = await client.openapi();
});

after(() => Promise.all([node?.stop(), receiver.stop()]));

const has = (object, fields) => assert.deepEqual(object, { ...object, ...fields });
const column = async (listing, name) => (await listing.all()).map((item) => item[name]);
const textOf = async (pieces) => (await collect(pieces)).map(({ text }) => text).join("");

async function useSessions(name) {
  const { id } = await client.createSession({ name, metadata: { a: 1 } });
  has(await client.renameSession(name, "Título"), { id, title: "Título" });
  has(await client.moveSession(name, "solo"), { id, owner: "solo" });
  assert.deepEqual(await column(client.sessions({ search: "Título" }), "name"), [name]);
  const { value, etag } = await client.metadata(name);
  assert.deepEqual(value, { a: 1 });
  has(await client.setMetadata(name, null, { ifMatch: etag }), { value: null });
  await assert.rejects(client.setMetadata(name, 2, { ifMatch: etag }), onelane.PreconditionFailedError);
}

async function useMessages(name) {
  const script = 'printf one | tee made "$ONELANE_STATE_FILE"';
  const message = await client.send(name, script, { callback: "told" });
  has(await client.wait(message), { status: "completed", body_content_type: "text/plain; charset=utf-8" });
  const contents = [await client.body(message), await client.result(message), await client.state(name)];
  assert.deepEqual(
    contents.map((content) => content.text()),
    [script, "one", "one"],
  );
  has(await client.resendCallback(message), { seq: 1 });
  has(await client.deliveries(name), { dead: [] });
  const endless = await client.send(name, "sleep 60");
  has(await client.message(endless, { wait: 50 }), { finished_at: null });
  await client.cancel(endless);
  await assert.rejects(collect(client.stream(endless)), { name: "MessageFailedError", message: /cancelled/ });
  await assert.rejects(client.result(endless), onelane.MessageFailedError);
  await client.wait(await client.cancel(await client.retry(endless)));
  assert.deepEqual(await column(client.messages(name, { status: "cancelled" }), "seq"), [2, 3]);
  assert.deepEqual(await client.questions(name), []);
  await assert.rejects(client.answer(name, "q1-0000000000000000", "yes"), { message: /question/ });
  for await (const event of client.events(name)) if (event.type === "cancelled") break;
}

async function useFiles(name) {
  const { etag } = await client.upload(name, "d/é ?.txt", new Uint8Array([0, 97, 98, 99]).subarray(1));
  assert.equal(await (await client.download(name, "d/é ?.txt", { range: { start: 1, end: 2 } })).text(), "b");
  await assert.rejects(client.upload(name, "made", "x", { ifNoneMatch: "*" }), onelane.PreconditionFailedError);
  await assert.rejects(client.upload(name, "large", new Uint8Array(16 << 20)), onelane.TooLargeError);
  await client.deleteFile(name, "d/é ?.txt", { ifMatch: etag });
  const form = new FormData();
  form.append("file", new Blob(["formed"]), "form.txt");
  has((await client.uploadForm(name, form))[0], { path: "form.txt", size: 6 });
  assert.deepEqual(await column(client.files(name), "path"), ["form.txt", "made"]);
  assert.deepEqual(await column(client.changes(name, 1), "change"), ["added"]);
  assert.equal((await client.fork(name, { at: 1 })).forked_from.seq, 1);
  await client.rewind(name, 1);
  assert.deepEqual(await column(client.files(name), "path"), ["made"]);
}

async function useTimers(name) {
  has(await client.setTimer(name, "a/b", { every: 3600e3, body: new Uint8Array([255]) }), { body_base64: "/w==" });
  await client.setTimer(name, "a/b", { at: new Date("2100-01-01Z"), body: { n: 1 } });
  has(await client.timer(name, "a/b"), { next_at: "2100-01-01T00:00:00.000Z", content_type: "application/json" });
  await client.deleteTimer(name, "a/b");
  assert.deepEqual(await client.timers(name), []);
}

async function useJobs() {
  const job = await client.runJob("printf done", { callback: "told" });
  has(await client.job(job.id), { result: "done" });
  assert.deepEqual([(await client.body(job)).text(), (await client.result(job)).text()], ["printf done", "done"]);
  await assert.rejects(client.cancel(job), onelane.AlreadyFinishedError);
  has(await client.resendCallback(job), { id: job.id });
  has(await client.jobDeliveries(job.id), { dead: [] });
  for (const options of [{ since: 3600e3 }, { since: new Date(0), local: true }])
    assert.deepEqual(await column(client.jobs(options), "id"), [job.id]);
  await client.deleteJob(job.id);
  assert.equal(await textOf(client.streamJob("printf live")), "live");
}

async function useCluster() {
  has((await client.nodes())[0], { name: "solo", level: await client.level() });
  for (const answer of [client.clusterStatus(), client.health(), client.live(), client.verify()])
    has(await answer, { node: "solo" });
  has(await client.verification({ wait: Infinity }), { running: false, damage: [] });
  assert.match(await client.metrics(), /^# HELP/m);
  assert.match(await (await client.backup()).text(), /ustar/);
  has(await client.stopSafety("solo"), { name: "solo" });
  has(await client.rebalance({ dryRun: true, pinned: true }), { pinned: true, moves: [] });
  has(await client.rebalanceProgress({ wait: 1000 }), { running: false });
  await client.cancelRebalance();
  has(await client.drainProgress("solo"), { draining: false });
  await client.cancelDrain("solo");
  for (const method of ["drainNode", "removalRisks", "removeNode"])
    await assert.rejects(client[method]("stranger"), { message: /node.*stranger/i }, method);
  const { token } = await client.createToken({ sessions: ["x"], can: ["read"], ttl: 60000 });
  await assert.rejects(new onelane.Client(node.url, { token }).session("y"), onelane.OutOfScopeError);
}

test("every route but the status page has a method that works, and every write has a key", async () => {
  const name = "team/%2E ../é";
  for (const use of [useSessions, useMessages, useFiles, useTimers, useJobs, useCluster]) await use(name);
  await client.deleteSession(name);
  const routes = Object.entries(description.paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`),
  );
  const isCalled = (route) => {
    const pattern = new RegExp(`^${route.replace(/\{\w+\}/g, "[^/]+")}$`);
    return calls.some(({ method, path }) => pattern.test(`${method} ${path}`));
  };
  assert.deepEqual(
    routes.filter((route) => !isCalled(route)),
    ["GET /"],
  );
  assert.deepEqual(
    calls.filter(({ method, headers }) => method !== "GET" && !headers.has("idempotency-key")),
    [],
  );
});

test("every problem code has an error of its own", async (t) => {
  const { Code } = description.components.schemas;
  // That one never leaves a node.
  const codes = Code.enum.filter((code) => code !== "not_owner");
  const types = Object.values(onelane).filter((type) => type.code);
  assert.deepEqual(types.map(({ code }) => code).sort(), codes.sort());
  const refusing = await scripted(t, (response, { url }) => problem(400, url.split("/")[2])(response));
  for (const type of types) {
    const error = await new onelane.Client(refusing.url).session(type.code).catch((error) => error);
    assert.deepEqual([error.constructor, error.name, error.code], [type, type.name, type.code]);
  }
});

test("the types have the fields that the node describes", () => {
  const entry = fileURLToPath(new URL("../src/index.ts", import.meta.url));
  const program = ts.createProgram([entry], { module: ts.ModuleKind.NodeNext, noLib: true, types: [] });
  const checker = program.getTypeChecker();
  const exported = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry)));
  const compared = exported.filter((symbol) => {
    const schema = description.components.schemas[{ FileInfo: "File", NodeInfo: "Node" }[symbol.name] ?? symbol.name];
    if (!schema?.properties) return false;
    const fields = checker.getDeclaredTypeOfSymbol(symbol).getProperties();
    assert.deepEqual(fields.map(({ name }) => name).sort(), Object.keys(schema.properties).sort(), symbol.name);
    return true;
  });
  assert.ok(compared.length >= 20, `only ${compared.length} types were found in the description`);
});

test("a failure is thrown, and a collected message's reply is that of the one it joins", async () => {
  const failed = { outcome: { status: "failed", error: "no luck", error_code: "handler" } };
  await assert.rejects(collect(client.stream(await client.send("replies", "printf 'no luck' >&2; exit 1"))), failed);
  const blocker = await client.send("replies", "sleep 60");
  await client.send("replies", "printf a", { onBusy: "collect" });
  const second = await client.send("replies", "printf b", { onBusy: "collect" });
  await client.cancel(blocker);
  assert.equal(await textOf(client.stream(second)), "ab");
});
