// Likely mistakes, and arguments that are easily taken for one.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Client, MessageFailedError } from "onelane";
import { Retry, streamingWebhook, webhook } from "onelane/webhook";
import { collect, json, METHODS, scripted, startNode, TOKEN } from "./rig.js";

const MESSAGE = { session: "s", seq: 1 };

async function refused(call, message) {
  const run = async () => {
    const value = await call();
    if (value?.[Symbol.asyncIterator]) await collect(value);
  };
  await assert.rejects(run, { name: "InvalidArgumentError", message }, String(call));
}

test("every method refuses an unknown option, and options that are no object", async (t) => {
  const { url, requests } = await scripted(t, json({}, 400));
  const client = new Client(url);
  const takesMessage = /^(message|wait|stream|follow|body|result|cancel|retry|resendCallback)$/;
  for (const name of METHODS) {
    // The options come last, and only those of `createToken` have no default.
    const count = name === "createToken" ? 0 : client[name].length;
    const before = takesMessage.test(name) ? [MESSAGE] : Array(count).fill("a");
    await refused(() => client[name](...before, { mistake: 1 }), /"mistake" is not one of {.* signal }/);
    for (const options of ["zz", 5, null, [], AbortSignal.abort()])
      await refused(() => client[name](...before, options), /An object with any of/);
  }
  assert.ok(METHODS.length > 50);
  assert.deepEqual(requests, []);
});

test("a mistake is named, and nothing is sent", async (t) => {
  const { url, requests } = await scripted(t, json({}, 400));
  const client = new Client(url);
  for (const [call, message] of [
    [() => client.createToken({ sessions: ["*"], can: ["send"], handler: "slow" }), /"handler" .* handlers/],
    [() => client.send("s", "x", { on_busy: "reject" }), /"on_busy" .* onBusy/],
    [() => client.setTimer("s", "t", { after: "1h" }), /"after"/],
    [() => client.download("s", "f", { range: { from: 1 } }), /"from"/],
    [() => client.stream(Promise.resolve(MESSAGE)), /Is an await missing/],
    [() => client.wait("a"), /what send gave.* not this String/],
    [() => client.retry("a"), /what send gave/],
    [() => new Client(url, { tokn: "t" }), /"tokn"/],
    [() => new Client(url, { token: Promise.resolve("t") }), /Is an await missing/],
    [() => new Client(url, { token: () => undefined }).nodes(), /A token is a string/],
    [() => webhook({ secret: null, max_bytes: 1 }, () => ""), /"max_bytes"/],
    [() => streamingWebhook({ secret: null, type: "a/b" }, () => []), /"type"/],
    [() => new Retry("busy", { wait: 1 }), /"wait"/],
  ])
    await refused(call, message);
  assert.deepEqual(requests, []);
});

test("what createToken gave is a token, and a result is waited for", async (t) => {
  const node = await startNode('[handlers.default]\nexec = "sleep 0.3; grep good"');
  t.after(node.stop);
  const issue = () => new Client(node.url, { token: TOKEN }).createToken({ sessions: ["s"], can: ["read", "send"] });
  for (const token of [await issue(), issue]) {
    const client = new Client(node.url, { token });
    assert.equal((await client.result(await client.send("s", "good"))).text(), "good\n");
    await assert.rejects(client.result(await client.send("s", "bad")), MessageFailedError);
  }
});
