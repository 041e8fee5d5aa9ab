// The request's text box, with a mark on each field that caused an error.

import { byId, element, prose } from "./dom.js";
import { locate } from "./source.js";

const [box, mirror, list] = ["request", "mirror", "errors"].map(byId);

export const text = () => box.value;

export function setText(value) {
  box.value = value;
  showErrors([]);
  box.dispatchEvent(new Event("set"));
}

/** Whether the text was typed or set. */
export function onChange(listener) {
  box.addEventListener("input", () => mark([]));
  for (const kind of ["input", "set"]) box.addEventListener(kind, listener);
}

/** Lists the errors of the text `sent`, and marks their places if it has not been edited since. */
export function showErrors(errors, sent = text()) {
  const placed = errors.map((error) => ({ ...error, span: locate(sent, error) }));
  list.replaceChildren(...placed.map((error) => listItem(error, sent)));
  box.setAttribute("aria-invalid", errors.length > 0);
  mark(sent === text() ? placed.filter((error) => error.span) : []);
  for (const part of [mirror.querySelector("mark"), list.firstChild]) part?.scrollIntoView({ block: "nearest" });
}

function listItem({ pointer, detail, span }, sent) {
  const select = () => {
    box.focus();
    if (span && sent === text()) box.setSelectionRange(...span);
  };
  const place = pointer ? [element("button", { type: "button", onclick: select }, pointer)] : [];
  return element("li", {}, ...place, ...prose(detail));
}

function mark(errors) {
  const parts = [];
  let done = 0;
  for (const { span: [start, end] } of errors.sort((a, b) => a.span[0] - b.span[0])) {
    if (start < done) continue;
    parts.push(text().slice(done, start), element("mark", {}, text().slice(start, end)));
    done = end;
  }
  mirror.replaceChildren(...parts, `${text().slice(done)}\n`);
}
