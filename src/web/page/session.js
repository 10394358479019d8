// One session or job: its queue, history, output and files, and what can be done to it.

import { agendaCards } from "./agenda.js";
import { get, post } from "./api.js";
import { action, ago, badge, card, clip, facts, h, show, table } from "./dom.js";
import { filesCard } from "./files.js";
import { bodyOf, outcomeOf, outputCard, reasonFor, sendForm } from "./messages.js";
import { timelineCard } from "./timeline.js";
import { tokenForm } from "./token.js";

/** @typedef {import("./api.js").Session} Session */
/** @typedef {import("./api.js").Message} Message */
/** @typedef {import("./api.js").Member} Member */

const PAGE_SIZE = 20;

/** @param {Session} session */
export function heading(session) {
  const warnings = [
    session.stale && `Node ${session.owner} is down. This comes from a copy, and may be behind.`,
    session.workspace_lost && "A change of owner has left its workspace behind.",
    session.name_taken && "Its name belongs to another session, so it answers only to its id.",
  ];
  return [
    h(
      "div",
      {},
      h("h1", {}, session.title ?? session.name ?? session.id),
      h("code", { class: "muted" }, session.id),
    ),
    ...warnings.map((warning) => h("p", { class: "banner stale", hidden: !warning }, warning)),
  ];
}

/** @param {Session} session */
function details(session) {
  const origin = session.forked_from;
  return facts("facts", {
    Name: session.name ?? "–",
    Owner: session.owner,
    Handler: session.handler,
    "On owner loss": session.on_owner_loss,
    Workspace: session.workspace,
    ...(origin && {
      "Forked from": h("a", { href: `#/sessions/${origin.session}` }, `message ${origin.seq} of another`),
    }),
    Copies: session.copies,
    Epoch: session.epoch,
    Created: ago(session.created_at),
  });
}

/** @param {string} path */
function moveForm(path) {
  const target = /** @type {HTMLSelectElement} */ (
    h("select", { required: true, "aria-label": "Node to move to" })
  );
  const state = h("span", { class: "muted", role: "status" });
  const onsubmit = action(async () => {
    const to = target.value;
    state.textContent = "It moves once its running attempt has ended.";
    await post(`${path}/move`, JSON.stringify({ to })).finally(() => state.replaceChildren());
    return `It is on node ${to} now.`;
  });
  const offer = (/** @type {Member[]} */ nodes) =>
    show(target, ...nodes.map(({ name }) => h("option", { "data-key": name }, name)));
  return { element: h("form", { class: "row", onsubmit }, target, h("button", {}, "Move"), state), offer };
}

/**
 * @param {string} key Its id or name, as in a path.
 * @param {boolean} isJob
 * @param {AbortSignal} leaving
 * @returns {import("./api.js").View}
 */
export function sessionView(key, isJob, leaving) {
  const path = `sessions/${key}`;
  const [top, about, queue, history] = [
    h("div", { class: "stack" }),
    h("div"),
    h("div"),
    h("div", { class: "stack" }),
  ];
  const [output, files, move] = [outputCard(path, leaving), filesCard(path), moveForm(path)];
  const [timeline, agenda, token] = [timelineCard(path), agendaCards(path), tokenForm()];
  /** The newest seq of the page of history, and the message whose output is shown. 0 keeps up. */
  let [newest, chosen] = [0, 0];
  const list = async (/** @type {string} */ query) =>
    /** @type {import("./api.js").Page<Message>} */ (await get(`${path}/messages?${query}`)).items;

  /**
   * @param {string} label
   * @param {Message} message
   * @param {() => Promise<unknown>} work
   */
  const button = (label, message, work) =>
    h(
      "button",
      { onclick: action(async () => void (await work())), "aria-label": `${label} ${message.seq}` },
      label,
    );
  const canRetry = (/** @type {Message} */ { status }) => !isJob && status !== "completed";

  /** @type {Parameters<typeof table<Message>>[2]} */
  const pastRow = (message) => [
    message.seq,
    message.seq,
    badge(message.status),
    bodyOf(message),
    outcomeOf(message),
    [
      button("Output", message, async () => (chosen = message.seq)),
      canRetry(message) &&
        button("Retry", message, () =>
          post(`${path}/messages/${message.seq}/retry`).then(() => (chosen = 0)),
        ),
    ],
  ];

  const refresh = async () => {
    /** @type {[Session, {nodes: Member[]}]} */
    const [session, { nodes }] = await Promise.all([get(path), get("cluster/nodes")]);
    show(top, ...heading(session));
    show(about, details(session));
    move.offer(nodes.filter((node) => node.status === "up" && node.name !== session.owner));
    token.offer(session.id);
    const [running, waiting] = await Promise.all([
      list("status=processing"),
      list(`status=pending&limit=${PAGE_SIZE}`),
      files.refresh(),
    ]);
    const unfinished = [...running, ...waiting.filter(({ seq }) => seq !== running[0]?.seq)];
    // Behind a long queue, the history's first page ends where that begins.
    const latest = Math.min(session.last_seq, (unfinished[0]?.seq ?? Infinity) + Math.floor(PAGE_SIZE / 2));
    const last = newest || latest;
    const page = await list(`cursor=${Math.max(0, last - PAGE_SIZE)}&limit=${PAGE_SIZE}`);
    const past = page.filter((message) => message.finished_at && message.seq <= last).reverse();
    if (session.last_seq) output.watch(chosen || (unfinished[0]?.seq ?? session.last_seq));

    const owner = nodes.find((node) => node.name === session.owner);
    /** @type {Parameters<typeof table<Message>>[2]} */
    const queueRow = (message) => [
      message.seq,
      message.seq,
      badge(message.status),
      bodyOf(message),
      clip(reasonFor(message, session, owner)),
      button("Cancel", message, () => post(`${path}/messages/${message.seq}/cancel`)),
    ];
    const more = session.pending - unfinished.length;
    show(
      queue,
      table(["Seq", "Status", "Message", "Why", ""], unfinished, queueRow, "Nothing is waiting."),
      waiting.length === PAGE_SIZE &&
        more > 0 &&
        h("p", { class: "muted" }, `and ${more.toLocaleString()} more`),
    );
    const turnTo = (/** @type {number} */ seq) => action(async () => void (newest = seq >= latest ? 0 : seq));
    show(
      history,
      table(["Seq", "Status", "Message", "Outcome", ""], past, pastRow, "Nothing has finished."),
      latest > PAGE_SIZE &&
        h(
          "div",
          { class: "row" },
          h("button", { disabled: !newest, onclick: turnTo(last + PAGE_SIZE) }, "Newer"),
          h("button", { disabled: last <= PAGE_SIZE, onclick: turnTo(last - PAGE_SIZE) }, "Older"),
        ),
    );
    await Promise.all([timeline.refresh(session.workspace === "durable" && !isJob, past), agenda.refresh()]);
  };

  const left = h(
    "div",
    { class: "stack" },
    !isJob && h("p", {}, h("a", { href: `#/${path}/conversation` }, "Open as a conversation")),
    !isJob && sendForm(`${path}/messages`, () => ([newest, chosen] = [0, 0])),
    card("Queue", queue),
    agenda.cards,
    card("History", history),
    timeline.element,
  );
  const right = h(
    "div",
    { class: "stack" },
    output.element,
    card("Details", h("div", { class: "stack" }, about, move.element, token.element)),
    files.element,
  );
  return { element: h("div", { class: "stack" }, top, h("div", { class: "columns" }, left, right)), refresh };
}
