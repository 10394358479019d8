// Serves the page, and gives each visitor a token for their own sessions. The full token stays here, and no message
// passes through: the page calls the nodes itself.

import { createHash, randomBytes } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { extname, join, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { Client } from "onelane";

/** @import { IncomingMessage, ServerResponse } from "node:http" */

const { ONELANE_URL = "http://127.0.0.1:7400", ONELANE_TOKEN, TOKEN_TTL = "10m", PORT = "8080" } = process.env;
if (!ONELANE_TOKEN) {
  console.error("Set ONELANE_TOKEN to the cluster's token.");
  process.exit(2);
}
const urls = ONELANE_URL.split(",");
const client = new Client(urls, { token: ONELANE_TOKEN });
const policy = `default-src 'self'; connect-src 'self' ${urls.map((url) => new URL(url).origin).join(" ")}`;

/** @type {Record<string, string>} */
const TYPES = { ".html": "text/html", ".css": "text/css", ".js": "text/javascript" };
/** @type {Map<string, { type: string, content: Buffer }>} */
const files = new Map();

/**
 * @param {string} prefix
 * @param {URL} url
 */
function publish(prefix, url) {
  const directory = fileURLToPath(url);
  for (const name of readdirSync(directory, { recursive: true, encoding: "utf8" })) {
    const type = TYPES[extname(name)];
    const path = prefix + name.replaceAll(sep, "/").replace(/^index\.html$/, "");
    if (type) files.set(path, { type: `${type}; charset=utf-8`, content: readFileSync(join(directory, name)) });
  }
}

publish("/", new URL("public", import.meta.url));
publish("/onelane/", new URL(".", import.meta.resolve("onelane")));

/**
 * Your own sign-in goes here. In its place each browser gets a random cookie, whose hash is the user's id. An id goes
 * into a pattern, so it must have no `*` and no `:`.
 *
 * @param {IncomingMessage} request
 * @param {ServerResponse} response
 * @returns {string}
 */
function identify(request, response) {
  const known = /(?:^|; )visitor=([0-9a-f]{32})(?:;|$)/.exec(request.headers.cookie ?? "")?.[1];
  const visitor = known ?? randomBytes(16).toString("hex");
  if (!known) response.setHeader("set-cookie", `visitor=${visitor}; HttpOnly; SameSite=Strict; Max-Age=31536000`);
  return createHash("sha256").update(visitor).digest("hex").slice(0, 24);
}

/**
 * @param {IncomingMessage} request
 * @param {ServerResponse} response
 */
async function grant(request, response) {
  const user = identify(request, response);
  const { token } = await client.createToken({
    sessions: [`user:${user}:*`],
    can: ["read", "send"],
    handlers: ["default"],
    ttl: TOKEN_TTL,
  });
  response.writeHead(200, { "content-type": "application/json", "cache-control": "no-store" });
  response.end(JSON.stringify({ token, urls, session: `user:${user}:chat` }));
}

const server = createServer((request, response) => {
  const file = files.get(request.url?.split("?")[0] ?? "");
  if (request.method === "POST" && request.url === "/token") {
    grant(request, response).catch((error) => {
      console.error(`No token could be made: ${error}`);
      response.writeHead(503).end();
    });
  } else if (file) {
    response.writeHead(200, { "content-type": file.type, "content-security-policy": policy }).end(file.content);
  } else {
    response.writeHead(404).end();
  }
});

server.listen(Number(PORT), "127.0.0.1", () => {
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  console.log(`Open http://127.0.0.1:${port}`);
});
