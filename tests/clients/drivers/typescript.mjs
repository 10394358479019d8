// The TypeScript client's driver; see ../README.md.
//
// Its argument is a directory in which the package `onelane` is installed. By default it uses the checkout's build.

import { createReadStream, createWriteStream } from "node:fs";
import { createRequire } from "node:module";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { pipeline } from "node:stream/promises";
import { fileURLToPath, pathToFileURL } from "node:url";

const home = resolve(process.argv[2] ?? fileURLToPath(new URL("../../../clients/typescript", import.meta.url)));
const onelane = await import(pathToFileURL(createRequire(join(home, "package.json")).resolve("onelane")).href);

let client;

const say = (line) => process.stdout.write(`${JSON.stringify(line)}\n`);
const ref = ({ session, seq, job }) => (job === undefined ? { session, seq } : { id: job });
const outgoing = ({ text, base64, content_type, attributes, key, handler, on_busy }) => [
  text ?? Buffer.from(base64, "base64"),
  { contentType: content_type, attributes, key, handler, onBusy: on_busy },
];

/** The request's arguments but for `names`, as options: they have the options' own names. */
const rest = (given, ...names) =>
  Object.fromEntries(Object.entries(given).filter(([name]) => name !== "op" && !names.includes(name)));

const operations = {
  connect({ urls, token, patience }) {
    client = new onelane.Client(urls, { token, patience: patience * 1000 });
  },
  create_session: (given) => client.createSession(rest(given)),
  session: ({ session }) => client.session(session),
  sessions: (given) => client.sessions(rest(given)).all(),
  rename_session: ({ session, title }) => client.renameSession(session, title),
  move_session: ({ session, to }) => client.moveSession(session, to),
  delete_session: ({ session }) => client.deleteSession(session),
  state: async (given) => (await client.state(given.session, rest(given, "session"))).text(),
  send: (given) => client.send(given.session, ...outgoing(given)),
  submit_job: (given) => client.submitJob(...outgoing(given)),
  run_job: (given) => client.runJob(...outgoing(given)),
  message: (given) => client.message(ref(given)),
  wait: (given) => client.wait(ref(given)),
  async follow(given) {
    for await (const { type, attempt, text, id } of client.follow(ref(given)))
      say({ item: { event: type, attempt, ...{ output: { text }, question: { id } }[type] } });
    return client.wait(ref(given));
  },
  result: async (given) => Buffer.from((await client.result(ref(given))).bytes).toString("base64"),
  cancel: (given) => client.cancel(ref(given)),
  retry: (given) => client.retry(ref(given)),
  messages: (given) => client.messages(given.session, rest(given, "session")).all(),
  jobs: (given) => client.jobs(rest(given)).all(),
  delete_job: ({ job }) => client.deleteJob(job),
  upload: ({ session, path, source }) => client.upload(session, path, () => createReadStream(source)),
  async download({ session, path, at, target }) {
    await pipeline((await client.download(session, path, { at })).body, createWriteStream(target));
  },
  files: (given) => client.files(given.session, rest(given, "session")).all(),
  delete_file: ({ session, path }) => client.deleteFile(session, path),
  changes: (given) => client.changes(given.session, given.seq, rest(given, "session", "seq")).all(),
  fork: (given) => client.fork(given.session, rest(given, "session")),
  rewind: ({ session, to }) => client.rewind(session, to),
  questions: ({ session }) => client.questions(session),
  answer: ({ session, question, option }) => client.answer(session, question, option),
  set_timer: ({ session, name, handler, key, ...timer }) =>
    client.setTimer(session, name, rest(timer), { handler, key }),
  timer: ({ session, name }) => client.timer(session, name),
  timers: ({ session }) => client.timers(session),
  delete_timer: ({ session, name }) => client.deleteTimer(session, name),
  create_token: (given) => client.createToken(rest(given)),
  nodes: () => client.nodes(),
};

function describe(error) {
  if (error instanceof onelane.ProblemError)
    return { kind: "problem", status: error.status, code: error.constructor.code ?? "no type of its own" };
  if (error instanceof onelane.UnreachableError) return { kind: "unreachable" };
  if (error instanceof onelane.UnansweredError) return { kind: "unanswered" };
  return { kind: error instanceof onelane.InvalidArgumentError ? "invalid" : "other" };
}

for await (const line of createInterface({ input: process.stdin })) {
  try {
    const request = JSON.parse(line);
    say({ ok: (await operations[request.op](request)) ?? null });
  } catch (error) {
    say({ error: { ...describe(error), detail: String(error) } });
  }
}
