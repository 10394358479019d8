// Drives the status page in headless Chromium, against three real nodes.
//
// ONELANE_BINARY names the binary, and CHROMIUM the browser if it is not `chromium` on the PATH.
// With SCREENSHOTS set to a directory, pictures of the pages are saved there.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

const BINARY = process.env.ONELANE_BINARY ?? "../../target/debug/onelane";
const AGENT = join(BINARY, "../examples/scripted_agent");
const NAMES = ["oslo", "lima", "pune"];
const MARKUP = `<img src=x onerror="window.hacked=1"><script>window.hacked=1</script> & "quotes"`;
const scratch = mkdtempSync(join(tmpdir(), "onelane-"));
const processes = new Map();
const complaints = [];
let browser, page;

const url = (name) => `http://127.0.0.1:${17700 + 2 * NAMES.indexOf(name)}`;
const api = (name, path, method = "GET", body = undefined) =>
  fetch(url(name) + path, { method, body, headers: { authorization: "Bearer write" } });
const card = (title) => page.getByRole("region", { name: title, exact: true });
const row = (title, text) => card(title).getByRole("row").filter({ hasText: text });

async function until(probe) {
  for (const deadline = Date.now() + 60000; !(await probe().catch(() => false)); await sleep(50)) {
    assert.ok(Date.now() < deadline, `gave up waiting for ${probe}`);
  }
}

async function start(name) {
  const peer = `--peer=127.0.0.1:${17701 + 2 * NAMES.indexOf(name)}`;
  const flags = [
    `--name=${name}`,
    `--data=${join(scratch, name)}`,
    `--http=${url(name).slice(7)}`,
    peer,
    "--seed=127.0.0.1:17701",
  ];
  const env = {
    PATH: process.env.PATH,
    ONELANE_TOKEN: "write",
    ONELANE_READ_TOKEN: "read",
    ONELANE_LOG: "error",
  };
  const args = [
    "serve",
    "--stop-with-stdin",
    `--config=${join(scratch, "handlers.toml")}`,
    "--exec=sh",
    "--retry-backoff=1h",
    "--shutdown-grace=0s",
    ...flags,
  ];
  processes.set(name, spawn(BINARY, args, { env, stdio: ["pipe", "ignore", "inherit"] }));
  await until(async () => (await api(name, "/health")).ok);
}

async function kill(name) {
  processes.get(name).kill("SIGKILL");
  await once(processes.get(name), "exit");
  processes.delete(name);
}

async function snap(name) {
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
}

async function signIn(token) {
  await page.getByLabel("Token", { exact: true }).fill(token);
  await page.keyboard.press("Enter");
}

async function send(text) {
  await page.getByRole("textbox", { name: "Message" }).fill(text);
  await page.keyboard.press("Control+Enter");
  await until(async () => (await page.getByRole("textbox", { name: "Message" }).inputValue()) === "");
}

before(async () => {
  writeFileSync(
    join(scratch, "handlers.toml"),
    `[handlers.durable]\nexec = "sh"\nworkspace = "durable"\n[handlers.agent]\nacp = ["${AGENT}", "steers"]\n`,
  );
  for (const name of NAMES) await start(name);
  await until(async () => {
    const { nodes } = await (await api("oslo", "/cluster/nodes")).json();
    return nodes.filter((node) => node.followers.length === 2 && node.directory !== "learner").length === 3;
  });
  for (let number = 0; number < 60; number++)
    await api(NAMES[number % 3], `/sessions/user-${number}/messages`, "POST", "echo hello");
  const executablePath =
    process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  browser = await chromium.launch({ executablePath, args: ["--disable-quic", "--disable-gpu"] });
  page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
  page.setDefaultTimeout(60000);
  page.on("pageerror", (error) => complaints.push(error));
  page.on(
    "console",
    (line) => line.text().includes("Content Security Policy") && complaints.push(line.text()),
  );
  page.on("request", (request) => request.url().includes(url("oslo")) || complaints.push(request.url()));
  page.on("dialog", (dialog) => dialog.accept());
});

after(async () => {
  await browser?.close();
  await Promise.all([...processes.keys()].map(kill));
  rmSync(scratch, { recursive: true });
  assert.deepEqual(complaints, []);
});

test("it asks for the token, and a token for reading can only read", async () => {
  await page.goto(`${url("oslo")}/#/sessions/user-0`);
  await signIn("wrong");
  await page.getByText("The node refused that token.").waitFor();
  await signIn("read");
  await row("History", "completed").waitFor();
  await page.getByRole("textbox", { name: "Message" }).fill("true");
  await page.getByRole("button", { name: "Send" }).click();
  await page.getByText("This token may only read.").waitFor();
  await page.evaluate(() => sessionStorage.clear());
  await page.goto(url("oslo"));
  await signIn("write");
});

test("a node that is killed turns down, and up again when it restarts", async () => {
  await page.getByText("3 of 3").waitFor();
  await kill("pune");
  await row("Nodes", "pune").getByText("down").waitFor();
  await page.getByRole("cell", { name: "lima sees pune down" }).waitFor();
  await card("Recent joins and losses")
    .getByRole("listitem")
    .filter({ hasText: "downpune" })
    .first()
    .waitFor();
  await row("Nodes", "oslo").getByRole("cell", { name: "20", exact: true }).waitFor();
  await snap("node-down");
  await start("pune");
  await page.getByText("3 of 3").waitFor();
  await row("Nodes", "oslo").getByRole("cell", { name: "0", exact: true }).waitFor();
});

test("the page says so when its own node freezes", async () => {
  processes.get("oslo").kill("SIGSTOP");
  await page.getByText("no answer from this node").waitFor();
  processes.get("oslo").kill("SIGCONT");
  await page.getByText("live", { exact: true }).waitFor();
  await page.getByText("3 of 3").waitFor();
});

test("a double click sends one message", async () => {
  await page.goto(`${url("oslo")}/#/sessions/user-3`);
  await page.getByRole("textbox", { name: "Message" }).fill("echo once");
  await page.getByRole("button", { name: "Send" }).dblclick();
  await row("History", "echo once").getByText("completed").waitFor();
  assert.equal((await (await api("oslo", "/sessions/user-3")).json()).last_seq, 2);
});

test("sessions are filtered and paged, by keyboard alone", async () => {
  await page.getByRole("link", { name: "Sessions" }).press("Enter");
  await page.getByRole("link", { name: "user-59" }).waitFor();
  assert.equal(await page.getByRole("row").count(), 51);
  await page.getByRole("button", { name: "Older" }).press("Enter");
  await page.getByRole("link", { name: "user-0" }).waitFor();
  await page.getByRole("searchbox", { name: "Name, title or id" }).pressSequentially("USER-41");
  await until(async () => (await page.getByRole("row").count()) === 2);
  const link = page.getByRole("link", { name: "user-41" });
  await link.focus();
  // The focus survives the refreshes that come meanwhile.
  for (let count = 0; count < 2; count++) await page.waitForResponse(/\/sessions\?/);
  await page.keyboard.press("Enter");
  await page.getByRole("heading", { name: "user-41" }).waitFor();
});

test("a message streams as it runs, and those behind it say why they wait", async () => {
  await send("echo first; until [ -e go ]; do sleep 0.05; done; echo second");
  await card("Output").getByText("first").waitFor();
  await send("echo busy >&2; exit 75");
  await row("Queue", "Behind 1 earlier message").waitFor();
  assert.equal(await page.getByRole("log").textContent(), "first\n");
  await snap("session");
  await api("oslo", "/sessions/user-41/files/go", "PUT", "contents");
  await row("History", "first second").waitFor();
  await row("Queue", /Retries in .*: busy/).waitFor();
  await page.getByRole("button", { name: "Cancel 3" }).click();
  await page.getByRole("button", { name: "Retry 3" }).click();
  await page.getByRole("button", { name: "Cancel 4" }).click();
  await card("Queue").getByText("Nothing is waiting.").waitFor();
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    card("Files").getByRole("link", { name: "go" }).click(),
  ]);
  assert.equal(readFileSync(await download.path(), "utf8"), "contents");
});

test("markup in a title, a name, a message, its output and a file's name stays text", async () => {
  const { id } = await (
    await api("lima", "/sessions", "POST", JSON.stringify({ title: MARKUP, name: MARKUP }))
  ).json();
  await api("lima", `/sessions/${id}/files/${encodeURIComponent("<b>bold")}`, "PUT", "");
  await page.goto(`${url("oslo")}/#/sessions`);
  await page.getByRole("link", { name: MARKUP }).click();
  await page.getByRole("heading", { name: MARKUP }).waitFor();
  await send(`echo '${MARKUP}'`);
  await card("Output").getByText(MARKUP).waitFor();
  await card("Files").getByText("<b>bold").waitFor();
  assert.equal(await page.locator("main img, main script").count(), 0);
  assert.equal(await page.evaluate(() => window.hacked), undefined);
});

test("the timeline shows what each message changed, and forks and rewinds from there", async () => {
  const names = [`<img src=x onerror="window.hacked=1">`, "100% a?b#c&d", "zoë/ünï"];
  const write = (text) => names.map((name) => `printf '${text}' > '${name}'`).join("; ");
  for (const script of [
    `mkdir zoë; ${write("one\\ntwo\\n")}; echo gone > old`,
    `${write("one\\n<b>2</b>\\n")}; rm old; printf '\\0' > binary; touch "$(printf 'bad\\377')"`,
  ])
    await api("lima", "/sessions/files/messages?handler=durable&wait=60s", "POST", script);
  await page.goto(`${url("oslo")}/#/sessions/files`);
  const step = (seq) => card("Timeline").getByRole("group", { name: `Message ${seq}`, exact: true });
  const open = (name) => step(2).getByRole("button", { name, exact: true });
  for (const name of names) {
    await open(name).click();
    await until(async () => (await open(name).getAttribute("aria-expanded")) === "true");
    assert.equal(await step(2).getByLabel("Difference").innerText(), "  one\n- two\n+ <b>2</b>");
  }
  await snap("timeline");
  await open("binary").click();
  await step(2).getByText("It is not text.").waitFor();
  await open("bad\ufffd").waitFor();
  assert.equal(await page.evaluate(() => window.hacked), undefined);

  await step(1).getByRole("button", { name: "Rewind" }).click();
  await row("Files", "old").waitFor();
  await step(2).getByRole("button", { name: "Fork" }).click();
  await card("Details").getByText("message 2 of another").waitFor();
  await row("Files", "binary").waitFor();
});

test("a session is moved, a job is run, and a node is drained", async () => {
  await page.getByLabel("Node to move to").selectOption("pune");
  await page.getByRole("button", { name: "Move" }).click();
  await card("Details").getByRole("definition").filter({ hasText: "pune" }).waitFor();
  await page.getByRole("link", { name: "Jobs" }).click();
  await page.getByRole("textbox", { name: "Message" }).fill("echo $((6 * 7))");
  await page.keyboard.press("Enter");
  await page.getByRole("log").getByText("42").waitFor();
  await page.getByRole("link", { name: "Cluster" }).click();
  await page.getByRole("button", { name: "Drain pune" }).click();
  await row("Nodes", "pune").getByText("drained").waitFor();
  await page.getByRole("button", { name: "Stop draining pune" }).click();
  await row("Nodes", "pune").getByText("up", { exact: true }).waitFor();
});

test("the cluster's page says what is moving, and which nodes can be stopped", async () => {
  await row("Nodes", "lima").getByText("yes", { exact: true }).waitFor();
  const status = await (await api("oslo", "/cluster/status")).json();
  status.takeovers = [{ node: "lima", heirs: ["oslo", "pune"], obstacle: null }];
  Object.assign(status, { lent: { pune: 7 }, rebalancing: true, stop_obstacles: { oslo: [MARKUP] } });
  status.nodes[0].zone_trouble = "Two copies share a zone.";
  await page.route("**/cluster/status", (route) => route.fulfill({ json: status }));
  for (const text of ["moving to oslo and pune", "node pune once it runs: 7", "A rebalance", "share a zone"])
    await page.getByText(text).waitFor();
  assert.equal(await row("Nodes", "oslo").getByText("no", { exact: true }).getAttribute("title"), MARKUP);
  await page.unroute("**/cluster/status");
});

test("a conversation streams, shows tools, asks its questions, and is steered and stopped", async () => {
  for (let number = 0; number < 22; number++)
    await api("lima", "/sessions/talk/messages?handler=agent&wait=60s", "POST", `say old ${number}`);
  await page.goto(`${url("oslo")}/#/sessions/talk`);
  await page.getByRole("link", { name: "Open as a conversation" }).click();
  const turn = (seq) => page.getByRole("article", { name: `Message ${seq}`, exact: true });
  await turn(3).getByText("say old 2").waitFor();
  assert.equal(await turn(2).count(), 0);

  await send(`show ${MARKUP}`);
  await turn(23).locator(".answer").getByText(MARKUP).waitFor();
  await turn(23).locator("summary").getByText("completed").click();
  for (const part of [".said", ".thought", "li", "summary", "pre"])
    await turn(23).locator(part).getByText(MARKUP).waitFor();

  await send(`ask ${MARKUP}`);
  await card("Question").getByText(MARKUP, { exact: true }).waitFor();
  await snap("conversation");
  await card("Question").getByRole("button", { name: "Reject" }).click();
  await turn(24).getByText("chose nay").waitFor();
  await card("Question").waitFor({ state: "detached" });

  await send("wait");
  await turn(25).getByText("waiting").waitFor();
  await send("left");
  await turn(25).getByText("waiting, left").waitFor();
  await turn(26).getByText("Part of message 25.").waitFor();
  await page.locator("[data-key='25']").getByText("Stop this turn").click();
  await turn(25).getByText("Cancelled.").waitFor();
  assert.equal(await page.evaluate(() => window.hacked), undefined);
});

test("timers and deliveries are shown as text, and a timer is deleted", async () => {
  const effects = [
    { timer: MARKUP, every: "1h" },
    { send: `${MARKUP}!`, handler: "nobody" },
  ];
  const lines = effects.map((effect) => JSON.stringify(effect)).join("\n");
  const script = `cat >> $ONELANE_EFFECTS_FILE <<'END'\n${lines}\nEND`;
  await api("oslo", "/sessions/planner/messages?wait=30s", "POST", script);
  await page.goto(`${url("oslo")}/#/sessions/planner`);
  await row("Deliveries", MARKUP).getByText("dead").waitFor();
  await row("Timers", MARKUP).getByText("Every 1h").waitFor();
  await snap("agenda");
  await card("Timers").getByRole("button").click();
  await card("Timers").waitFor({ state: "hidden" });
  assert.equal(await page.evaluate(() => window.hacked), undefined);
});

test("a token is made for the session that is shown", async () => {
  await page.goto(`${url("oslo")}/#/sessions/planner`);
  await page.getByRole("button", { name: "Make a token" }).click();
  await page.getByLabel("The new token").waitFor();
  const token = await page.getByLabel("The new token").inputValue();
  const statusOf = async (name) => (await fetch(`${url("oslo")}/sessions/${name}?access_token=${token}`)).status;
  assert.deepEqual([await statusOf("planner"), await statusOf("talk")], [200, 403]);
});

test("every page fits a narrow screen, and follows a dark theme", async () => {
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await page.emulateMedia({ colorScheme: "dark" });
  assert.notEqual(await background(), light);
  await snap("dark");
  await page.setViewportSize({ width: 360, height: 740 });
  for (const address of ["", "sessions", "jobs", "sessions/user-41"]) {
    await page.goto(`${url("oslo")}/#/${address}`);
    await page.getByRole("table").first().waitFor();
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), address);
    await snap(`narrow-${address.replace("/", "-")}`);
  }
});
