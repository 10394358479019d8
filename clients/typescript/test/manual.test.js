// The manual's examples, against the package's declarations. INSTALLED names a directory that has the package installed.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { fileURLToPath } from "node:url";
import { Client } from "onelane";
import ts from "typescript";
import { launch, METHODS, startNode, TOKEN } from "./rig.js";

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const manual = readFileSync(path("../../../docs/typescript.md"), "utf8");
const examplesOf = (text) => [...text.matchAll(/^```ts\n(.*?)^```/gms)].map((match) => match[1]);
const examples = examplesOf(manual);
const directory = mkdtempSync(join(process.env.INSTALLED ?? path("../dist"), "manual-"));
mkdirSync(join(directory, "node_modules"));
symlinkSync(path("../node_modules/@hono"), join(directory, "node_modules/@hono"), "junction");

after(() => rmSync(directory, { recursive: true }));

test("the examples type-check, with Node's types alone", () => {
  const files = examples.map((example, index) => {
    const file = join(directory, `${index}.mts`);
    const prelude = 'import { Client } from "onelane"; declare const client: Client;\n';
    writeFileSync(file, example.includes("import { Client }") ? example : prelude + example);
    return file;
  });
  const node = { lib: ["lib.es2022.d.ts"], types: ["node"], typeRoots: [path("../node_modules/@types")] };
  const options = { ...node, strict: true, module: ts.ModuleKind.NodeNext, target: ts.ScriptTarget.ES2022 };
  const program = ts.createProgram(files, options);
  const ours = program
    .getSourceFiles()
    .filter(({ fileName }) => /\/(dist|manual-\w+)\//.test(fileName) && !fileName.includes("@hono"));
  const faults = ours.flatMap((file) => [
    ...program.getSyntacticDiagnostics(file),
    ...program.getSemanticDiagnostics(file),
  ]);
  assert.equal(ts.formatDiagnostics(faults, ts.createCompilerHost(options)), "");
  assert.ok(files.length > 5 && ours.length > files.length);
});

test("the first example, which is also the README's, prints the reply", async (t) => {
  assert.deepEqual(examplesOf(readFileSync(path("../README.md"), "utf8")), [examples[0]]);
  const node = await startNode('[handlers.default]\nexec = "tr a-z A-Z"', { env: { ONELANE_TOKEN: undefined } });
  t.after(node.stop);
  const file = join(directory, "first.mjs");
  writeFileSync(file, examples[0].replace("http://127.0.0.1:7400", node.url));
  assert.equal(execFileSync(process.execPath, [file], { encoding: "utf8", timeout: 60000 }), "HELLO");
});

test("the webhook example serves both its handlers", async (t) => {
  const [file, env] = [join(directory, "bot.mjs"), { WEBHOOK_SECRET: "c2VjcmV0" }];
  const announce = '.on("listening", function () { console.log(`http://127.0.0.1:${this.address().port}`); });';
  writeFileSync(
    file,
    examples
      .at(-1)
      .replace("port: 8000", "port: 0")
      .replace(/;\n$/, () => announce),
  );
  const bot = await launch(process.execPath, [file], { env });
  t.after(bot.stop);
  const config = /^```toml\n(.*?)^```/ms.exec(manual)[1].replaceAll("http://127.0.0.1:8000", bot.url);
  const node = await startNode(config, { env });
  t.after(node.stop);
  const client = new Client(node.url, { token: TOKEN });
  for (const reply of ["turn 1", "turn 2"])
    assert.equal((await client.wait(await client.send("s", "x"))).result, reply);
  assert.equal((await client.runJob("abc", { handler: "spell" })).result, "abc");
});

test("every method is in the manual", () => {
  assert.deepEqual(
    METHODS.filter((name) => !manual.includes(`\`${name}\``)),
    [],
  );
});
