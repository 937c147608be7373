// Questions that must be answered before anything else happens.

import { token } from "./api.js";
import { code, h, note, show } from "./dom.js";

/** @typedef {import("./dom.js").Content} Content */

/** @type {(form: HTMLElement) => HTMLDialogElement} */
function open(form) {
  const dialog = h("dialog", {}, form);
  dialog.onclose = () => dialog.remove();
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * Runs `act` once the operator has typed `word`. A refusal is shown, and the dialog stays.
 * @type {(question: {title: string, text: Content, word: string, act: () => Promise<unknown>}) => Promise<void>}
 */
export function confirm({ title, text, word, act }) {
  const go = h("button", { class: "danger", disabled: true }, title);
  const typed = h("input", { autocomplete: "off", autofocus: true, spellcheck: "false" });
  typed.oninput = () => (go.disabled = typed.value.trim().toLowerCase() !== word);
  const refusal = h("div", { role: "alert" });
  const cancel = h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const form = h(
    "form",
    {},
    h("h2", {}, title),
    text,
    h("label", {}, h("span", {}, "Type ", code(word), " to go on"), typed),
    refusal,
    h("div", { class: "buttons" }, cancel, go),
  );
  form.onsubmit = async (event) => {
    event.preventDefault();
    go.disabled = true;
    try {
      await act();
      dialog.close();
    } catch (failure) {
      show(refusal, note("bad", failure.message));
      go.disabled = false;
    }
  };
  const dialog = open(form);
  return new Promise((closed) => dialog.addEventListener("close", () => closed()));
}

/** Takes the place of the page until a token is given. @type {(refusal: string, given: () => void) => HTMLElement} */
export function tokenForm(refusal, given) {
  const typed = h("input", {
    id: "token",
    type: "password",
    required: true,
    // Anything else cannot go in a header.
    pattern: "\\s*[!-~]+\\s*",
    autocomplete: "current-password",
  });
  const form = h(
    "form",
    { class: "card narrow" },
    h("h2", {}, "This cluster asks for a token"),
    refusal && note("bad", refusal),
    h("p", {}, code("betroth token create"), " makes one. It is kept until you close this tab."),
    h("label", {}, "Token", typed),
    h("div", { class: "buttons" }, h("button", { class: "primary" }, "Sign in")),
  );
  form.onsubmit = (event) => {
    event.preventDefault();
    token.set(typed.value.trim());
    given();
  };
  return form;
}
