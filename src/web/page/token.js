// Makes a scoped token for one session.

import { hasToken, post } from "./api.js";
import { action, h } from "./dom.js";

/** The form is hidden until it has a session, and on a node that needs no token. */
export function tokenForm() {
  let id = "";
  const rights = /** @type {HTMLSelectElement} */ (
    h(
      "select",
      { "aria-label": "What the token can do" },
      h("option", { value: "read" }, "To read"),
      h("option", { value: "read send" }, "To read and send"),
    )
  );
  const made = /** @type {HTMLInputElement} */ (
    h("input", { readonly: true, hidden: true, "aria-label": "The new token" })
  );
  const onsubmit = action(async () => {
    const scope = { sessions: [id], can: rights.value.split(" ") };
    const answer = await (await post("tokens", JSON.stringify(scope))).json();
    [made.value, made.hidden] = [answer.token, false];
    made.select();
    return "It holds for this session, for an hour.";
  });
  const element = h("form", { class: "row", onsubmit, hidden: true }, rights, h("button", {}, "Make a token"), made);
  const offer = (/** @type {string} */ session) => void ([id, element.hidden] = [session, !hasToken()]);
  return { element, offer };
}
