// Drives examples/chat-page in headless Chromium, against a real node on another origin.
//
// CHAT_PAGE names a copy of the example with its dependency installed, and CHROMIUM the browser if it is not `chromium`
// on the PATH. With SCREENSHOTS set to a directory, pictures are saved there.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { fileURLToPath } from "node:url";
import { Client } from "onelane";
import { chromium } from "playwright-core";
import { launch, startNode, TOKEN, until } from "../rig.js";

const EXAMPLE = process.env.CHAT_PAGE ?? fileURLToPath(new URL("../../../../examples/chat-page", import.meta.url));
// The browser finds the example's server under these names, and under the last, one whose tokens soon expire. None is a
// secure origin.
const [LISTED, UNLISTED, BRIEF] = ["http://chat.test", "http://other.test", "http://brief.test"];
const MARKUP = `<img src=x onerror="window.hacked=1"> & <b>Zoë</b> * $(id)`;
const complaints = [];
let node, server, brief, browser, admin;

before(async () => {
  // The example's own settings, but a message that begins with "!" is a script.
  const exec = `m=$(cat); case $m in !*) eval "\${m#!}";; *) printf %s "$m" | "$BOT";; esac`;
  const config = readFileSync(join(EXAMPLE, "onelane.toml"), "utf8")
    .replace("http://127.0.0.1:8080", `${LISTED}", "${BRIEF}`)
    .replace(/^exec = .*$/m, () => `exec = '${exec}'\nretry_backoff = "10ms"`);
  node = await startNode(config, { env: { BOT: join(EXAMPLE, "bot.sh") } });
  admin = new Client(node.url, { token: TOKEN });
  const env = { ONELANE_URL: node.url, ONELANE_TOKEN: TOKEN, PORT: "0" };
  server = await launch(process.execPath, [join(EXAMPLE, "server.js")], { env });
  brief = await launch(process.execPath, [join(EXAMPLE, "server.js")], { env: { ...env, TOKEN_TTL: "4s" } });
  const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  const rules = `--host-resolver-rules=MAP brief.test ${new URL(brief.url).host}, MAP *.test ${new URL(server.url).host}`;
  browser = await chromium.launch({
    executablePath,
    args: ["--disable-quic", "--disable-gpu", "--no-proxy-server", rules],
  });
});

after(async () => {
  await Promise.all([browser?.close(), server?.stop(), brief?.stop(), node?.stop()]);
  assert.deepEqual(complaints, []);
});

/** A new visitor. */
async function visit(t, origin = LISTED) {
  const page = await browser.newPage({ viewport: { width: 900, height: 620 } });
  t.after(() => page.close());
  page.setDefaultTimeout(60000);
  page.on("pageerror", (error) => complaints.push(error));
  page.on("console", (line) => line.text().includes("Content Security Policy") && complaints.push(line.text()));
  page.on("request", (request) => JSON.stringify(request.headers()).includes(TOKEN) && complaints.push(request.url()));
  const granted = page.waitForResponse("**/token");
  await page.goto(origin);
  const grant = await (await granted).json();
  assert.ok(!JSON.stringify(grant).includes(TOKEN));
  return { page, ...grant };
}

async function say(page, text) {
  await page.locator("#send:enabled").waitFor();
  await page.getByRole("textbox").fill(text);
  await page.keyboard.press("Enter");
  await until(async () => (await page.getByRole("textbox").inputValue()) === "");
}

async function shows(page, selector, texts) {
  const read = () => page.locator(selector).allTextContents();
  await until(async () => JSON.stringify(await read()) === JSON.stringify(texts)).catch(() => {});
  assert.deepEqual(await read(), texts);
}

const gate = (name) => `until [ -e ${join(node.directory, name)} ]; do sleep 0.02; done`;
const open = (name) => writeFileSync(join(node.directory, name), "");

/** Runs `call` in the page, with a client that has the visitor's token. An error is given by its name. */
async function inPage(page, call, argument) {
  await page.evaluate(async () => {
    const { Client } = await import("/onelane/index.js");
    const grant = async () => (await fetch("/token", { method: "POST" })).json();
    window.client = new Client((await grant()).urls, { token: async () => (await grant()).token, patience: 0 });
  });
  return page.evaluate(call, argument).catch((error) => /(\w+Error)/.exec(error.message)?.[1] ?? error);
}

test("it chats, keeps text as text, and shows the history after a reload", async (t) => {
  const { page } = await visit(t);
  assert.equal(await page.evaluate(() => crypto.randomUUID), undefined);
  const said = ["Hello! Can you hear me?", MARKUP];
  for (const text of said) await say(page, text);
  const conversation = said.flatMap((text, index) => [text, `That was message ${index + 1}. You said: ${text}`]);
  await shows(page, "#log p:not([aria-busy=true])", conversation);
  await page.reload();
  await shows(page, "#log p", conversation);
  assert.equal(await page.locator("#log p *").count(), 0);
  for (const colorScheme of process.env.SCREENSHOTS ? ["light", "dark"] : []) {
    await page.emulateMedia({ colorScheme });
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `chat-${colorScheme}.png`) });
  }
});

test("a reply is live, goes on after a reload, and starts afresh with a new attempt", async (t) => {
  const { page } = await visit(t);
  await say(page, `!printf "try $ONELANE_ATTEMPT"; ${gate("retry")}; [ $ONELANE_ATTEMPT = 2 ] || exit 75`);
  await shows(page, ".reply[aria-busy=true]", ["try 1"]);
  await page.reload();
  await shows(page, ".reply[aria-busy=true]", ["try 1"]);
  open("retry");
  await shows(page, ".reply[aria-busy=false]", ["try 2"]);
});

test("a reply outlasts its token, and can be stopped", async (t) => {
  const { page } = await visit(t, BRIEF);
  await say(page, `!printf before; ${gate("renewed")}; printf ' after'; sleep 600`);
  await shows(page, ".reply", ["before"]);
  await page.waitForResponse("**/token");
  open("renewed");
  await shows(page, ".reply", ["before after"]);
  await page.getByRole("button", { name: "Stop" }).click();
  await shows(page, ".reply small", ["The message was cancelled."]);
});

test("another user's session is refused", async (t) => {
  const [{ page, session: mine }, { session: theirs }] = [await visit(t), await visit(t)];
  const { session: id } = await admin.send(theirs, "private");
  await say(page, "mine");
  for (const session of [theirs, id]) {
    assert.equal(await inPage(page, (session) => window.client.messages(session).all(), session), "OutOfScopeError");
    assert.equal(await inPage(page, (session) => window.client.send(session, "x"), session), "OutOfScopeError");
  }
  assert.deepEqual(
    (await inPage(page, () => window.client.sessions().all())).map(({ name }) => name),
    [mine],
  );
  assert.equal((await admin.session(theirs)).last_seq, 1);
});

test("the example lists both names of its own address", async (t) => {
  const own = await startNode(
    readFileSync(join(EXAMPLE, "onelane.toml"), "utf8").replace(/^exec = .*$/m, 'exec = "cat"'),
  );
  t.after(own.stop);
  for (const origin of ["http://127.0.0.1:8080", "http://localhost:8080"]) {
    const { headers } = await fetch(`${own.url}/sessions`, { headers: { origin } });
    assert.equal(headers.get("access-control-allow-origin"), origin);
  }
});

test("an origin that is not listed is refused, though its token is good", async (t) => {
  const { page, session } = await visit(t, UNLISTED);
  const blocked = page.waitForEvent("console", (line) => line.text().includes("CORS"));
  assert.equal(await inPage(page, (session) => window.client.send(session, "x"), session), "UnansweredError");
  await blocked;
  await page.getByText(`Is ${UNLISTED} in the node's cors_origins?`).waitFor();
  await assert.rejects(admin.session(session), { code: "not_found" });
});

test("in a browser too, the client keeps attributes, reads headers, and moves files", async (t) => {
  const { page } = await visit(t);
  const { token } = await admin.createToken({ sessions: ["é/*"], can: ["read", "send", "files", "manage"], ttl: "1h" });
  const use = async ([url, token]) => {
    const { Client } = await import("/onelane/index.js");
    const client = new Client(url, { token });
    const message = await client.wait(await client.send("é/1", "!printf done", { attributes: { user: "Zoë 李" } }));
    const { etag } = await client.upload("é/1", "a/b", new Blob(["stream", new Uint8Array(2 << 20)]).stream());
    const part = await client.download("é/1", "a/b", { range: { start: 1, end: 6 } });
    const { value } = await client.setMetadata("é/1", 7, { ifMatch: (await client.metadata("é/1")).etag });
    const seen = [message.attributes.user, (await client.result(message)).text(), await part.text(), value];
    await client.deleteFile("é/1", "a/b", { ifMatch: etag });
    return [...seen, typeof etag];
  };
  assert.deepEqual(await page.evaluate(use, [node.url, token]), ["Zoë 李", "done", "tream", 7, "string"]);
});
