// One conversation, straight with the nodes. What anyone has written goes into the page only as text.

import { AlreadyFinishedError, Client, MessageFailedError, NotFoundError, OnelaneError } from "/onelane/index.js";

/** @import { Message } from "/onelane/index.js" */

const log = /** @type {HTMLElement} */ (document.querySelector("#log"));
const notice = /** @type {HTMLElement} */ (document.querySelector("#notice"));
const form = /** @type {HTMLFormElement} */ (document.querySelector("form"));
const input = /** @type {HTMLTextAreaElement} */ (document.querySelector("textarea"));
const send = /** @type {HTMLButtonElement} */ (document.querySelector("#send"));
const stop = /** @type {HTMLButtonElement} */ (document.querySelector("#stop"));

/** A session answers in order, so one stream at a time is enough. A browser allows only six. */
let replies = Promise.resolve();
/** @type {{ text: string, key: string | undefined } | undefined} A message that may or may not have arrived. */
let doubtful;

/** @returns {Promise<{ token: string, urls: string[], session: string }>} */
async function signIn() {
  const response = await fetch("/token", { method: "POST" });
  if (!response.ok) throw new Error(`Signing in failed with status ${response.status}.`);
  return response.json();
}

/** @param {unknown} error */
function complain(error) {
  notice.textContent = error instanceof Error ? error.message : String(error);
}

/**
 * @param {string} className
 * @param {string} textContent
 * @returns {HTMLElement}
 */
function addBubble(className, textContent) {
  return log.appendChild(Object.assign(document.createElement("p"), { className, textContent, dir: "auto" }));
}

/**
 * @param {Client} client
 * @param {Message} message
 * @param {HTMLElement} bubble
 */
async function streamReply(client, message, bubble) {
  stop.hidden = false;
  stop.onclick = () =>
    client.cancel(message).catch((error) => error instanceof AlreadyFinishedError || complain(error));
  try {
    for await (const { text, restarted } of client.stream(message)) {
      if (restarted) bubble.replaceChildren();
      bubble.append(text);
    }
  } catch (error) {
    const textContent = error instanceof MessageFailedError ? error.message : "Reload to see the rest.";
    bubble.append(Object.assign(document.createElement("small"), { textContent }));
    if (!(error instanceof MessageFailedError)) complain(error);
  }
  stop.hidden = true;
  bubble.ariaBusy = "false";
}

/**
 * @param {Client} client
 * @param {Message} message
 */
async function show(client, message) {
  addBubble("said", message.body ?? (await client.body(message)).text());
  const bubble = addBubble("reply", message.result ?? "");
  if (typeof message.result === "string") return;
  bubble.ariaBusy = "true";
  replies = replies.then(() => streamReply(client, message, bubble));
}

/**
 * @param {Client} client
 * @param {string} session
 */
async function submit(client, session) {
  const text = input.value;
  send.disabled = input.readOnly = true;
  notice.textContent = "";
  try {
    // Under its old key, a message that had arrived after all is not added twice.
    await show(client, await client.send(session, text, { key: doubtful?.text === text ? doubtful.key : undefined }));
    input.value = "";
    doubtful = undefined;
    log.scrollIntoView(false);
  } catch (error) {
    if (error instanceof OnelaneError) doubtful = { text, key: error.key };
    complain(error);
  }
  send.disabled = input.readOnly = false;
}

async function start() {
  const { token, urls, session } = await signIn();
  const unused = [token];
  // The client asks again whenever its token has expired, also in the middle of a reply.
  const client = new Client(urls, { token: async () => unused.pop() ?? (await signIn()).token });
  try {
    for await (const message of client.messages(session)) await show(client, message);
  } catch (error) {
    // The first message creates the session.
    if (!(error instanceof NotFoundError)) throw error;
  }
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    void submit(client, session);
  });
  send.disabled = false;
  input.focus();
}

input.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  send.click();
});

start().catch(complain);
