// A real node, and stand-ins for one, on free loopback ports. ONELANE_BINARY names the binary.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Client } from "onelane";

const BINARY = process.env.ONELANE_BINARY ?? fileURLToPath(new URL("../../../target/debug/onelane", import.meta.url));
export const TOKEN = "the-full-token";

const HELPERS = ["constructor", "object", "content", "list", "remove", "create", "poll"];
const methods = (type) =>
  type.prototype ? [...Object.getOwnPropertyNames(type.prototype), ...methods(Object.getPrototypeOf(type))] : [];
export const METHODS = methods(Client).filter((name) => !HELPERS.includes(name));

export async function until(probe) {
  for (const deadline = Date.now() + 60000; !(await probe()); await sleep(20))
    assert.ok(Date.now() < deadline, `gave up waiting for ${probe}`);
}

export async function collect(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

/** Starts a program, and returns once it has printed the URL that it serves. */
export async function launch(program, args, { env, cwd } = {}) {
  const child = spawn(program, args, { cwd, env: { PATH: process.env.PATH, ...env } });
  const closed = once(child, "close");
  let log = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (log += text));
  const address = () => /http:\/\/127\.0\.0\.1:\d+(?=\s)/.exec(log)?.[0];
  await until(() => address() ?? assert.equal(child.exitCode, null, log));
  return { url: address(), stop: () => (child.kill("SIGKILL"), closed) };
}

export async function startNode(config, { env, cwd } = {}) {
  const directory = mkdtempSync(join(tmpdir(), "onelane-"));
  writeFileSync(join(directory, "onelane.toml"), config);
  const flags = ["--name=solo", "--http=127.0.0.1:0", "--peer=127.0.0.1:0", "--stop-with-stdin"];
  const files = [`--data=${join(directory, "data")}`, `--config=${join(directory, "onelane.toml")}`];
  const node = await launch(BINARY, ["serve", ...flags, ...files], { cwd, env: { ONELANE_TOKEN: TOKEN, ...env } });
  await until(async () => (await fetch(`${node.url}/health`)).ok);
  const stop = async () => {
    await node.stop();
    rmSync(directory, { recursive: true, maxRetries: 5 });
  };
  return { url: node.url, directory, stop };
}

export async function listen(listener) {
  const server = createServer(listener).listen(0, "127.0.0.1");
  await once(server, "listening");
  const stop = () => new Promise((resolve) => server.close(resolve).closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}`, stop };
}

/** A server that gives each request the next of `steps`, and the last one from then on. */
export async function scripted(t, ...steps) {
  const requests = [];
  const { url, stop } = await listen(async (request, response) => {
    const step = steps[requests.length] ?? steps.at(-1);
    const seen = { method: request.method, url: request.url, headers: request.headers, at: performance.now() };
    requests.push(seen);
    seen.closed = once(response, "close");
    seen.body = String(Buffer.concat(await collect(request).catch(() => [])));
    step(response, seen);
  });
  t.after(stop);
  return { url, requests };
}

/** An address that has just been given up. */
export async function nowhere() {
  const { url, stop } = await listen();
  await stop();
  return url;
}

export const json =
  (value, status = 200, headers = {}) =>
  (response) =>
    response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(value));
export const problem = (status, code, more = {}, headers = {}) =>
  json({ status, code, title: code, detail: `It is ${code}.`, ...more }, status, headers);
export const hangUp = (response) => response.destroy();
export const silence = () => {};
