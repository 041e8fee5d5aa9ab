// The list of requests: the examples, and each text that was typed in this tab.

import { json } from "./api.js";
import { byId, element } from "./dom.js";
import * as editor from "./editor.js";
import { layOut } from "./source.js";

const FIRST_EXAMPLE = "double_well";
const SAVED = "proxflow-requests";
const list = byId("example");
const { drafts, picked } = stored((storage) => JSON.parse(storage.getItem(SAVED))) ?? { drafts: {}, picked: FIRST_EXAMPLE };
let descriptions = {};

/** Drafts outlive a reload, where the browser allows it. The key is never stored. */
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

const option = (name) => element("option", { value: name }, name);
let current = null; // The name of what is in the editor. The list runs ahead of it while an example is fetched.

function select(name) {
  list.value = current = name;
  byId("about").textContent = descriptions[name] ?? "";
  stored((storage) => storage.setItem(SAVED, JSON.stringify({ drafts, picked: name })));
}

function newDraft() {
  const count = Object.keys(drafts).length;
  const name = count ? `your own ${count + 1}` : "your own";
  list.prepend(option(name));
  return name;
}

function keep(name, text) {
  drafts[name] = text;
  select(name);
}

async function pick(name) {
  const text = drafts[name] ?? layOut(await json(`v1/examples/${encodeURIComponent(name)}`));
  if (list.value !== name) return; // Something else was picked or typed meanwhile.
  select(name);
  editor.setText(text);
}

/** Fills the list, and shows `text`, or else what was there before a reload. */
export async function start(text) {
  const { examples, descriptions: lines } = await json("v1/examples");
  descriptions = lines;
  list.append(...examples.map(option));
  if (current) return;
  if (text) keep(Object.keys(drafts).find((name) => drafts[name] === text) ?? newDraft(), text);
  else list.value = picked in drafts || examples.includes(picked) ? picked : FIRST_EXAMPLE;
  await pick(list.value);
}

export function onPick(listener, onFailure) {
  list.onchange = () => pick(list.value).then(listener, onFailure);
}

list.append(...Object.keys(drafts).reverse().map(option));
// An edit to an example begins a new draft, so that it replaces none.
byId("request").addEventListener("input", () => keep(current in drafts ? current : newDraft(), editor.text()));
