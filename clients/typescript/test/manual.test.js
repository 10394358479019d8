// The manual's examples, against the package's declarations. INSTALLED names a directory that has the package installed.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { fileURLToPath } from "node:url";
import { Client } from "onelane";
import ts from "typescript";
import { startNode } from "./rig.js";

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const manual = readFileSync(path("../../../docs/typescript.md"), "utf8");
const examplesOf = (text) => [...text.matchAll(/^```ts\n(.*?)^```/gms)].map((match) => match[1]);
const examples = examplesOf(manual);
const directory = mkdtempSync(join(process.env.INSTALLED ?? path("../dist"), "manual-"));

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
  const ours = program.getSourceFiles().filter(({ fileName }) => /\/(dist|manual-\w+)\//.test(fileName));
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

test("every method is in the manual", () => {
  const helpers = ["constructor", "object", "content", "list", "remove", "create", "poll"];
  const methods = (type) =>
    type.prototype ? [...Object.getOwnPropertyNames(type.prototype), ...methods(Object.getPrototypeOf(type))] : [];
  assert.deepEqual(
    methods(Client).filter((name) => !helpers.includes(name) && !manual.includes(`\`${name}\``)),
    [],
  );
});
