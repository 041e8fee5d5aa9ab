// Which states and which time a plot shows.

import { byId, element } from "./dom.js";
import { dateLabels } from "./tables.js";

const phone = matchMedia("(max-width: 600px)");
const [first, second, time] = ["first", "second", "time"].map(byId);
const USES = { cloud: [first, second, time], density: [first, second, time], marginals: [first, time], moments: [first] };

/** A choice outlives a new run, if that still has it. */
export function offer({ states, times, dates }) {
  const labels = dates && dateLabels(dates);
  for (const [select, usual, values] of [[first, "all", states], [second, "nothing", states], [time, "several", times]]) {
    const before = select.value;
    const options = values.map((value, k) => element("option", { value }, (select === time && labels?.[k]) || `${value}`));
    select.replaceChildren(element("option", { value: "" }, usual), ...options);
    select.value = options.some((option) => option.value === before) ? before : "";
  }
}

export function forget() {
  for (const select of [first, second, time]) select.value = "";
}

/** Shows the controls that this kind of plot can use, and returns what they ask for. */
export function query(kind) {
  const useful = (select) => select.length > 2 && (select !== second || first.value !== "");
  const used = (USES[kind] ?? []).filter(useful);
  for (const select of [first, second, time]) select.parentElement.hidden = !used.includes(select);
  const chosen = (select) => (used.includes(select) ? select.value : "");
  const states = [...new Set([first, second].map(chosen))].filter(Boolean).join();
  const asked = Object.entries({ kind, states, times: chosen(time), narrow: phone.matches });
  return `${new URLSearchParams(asked.filter(([, value]) => value))}`;
}

export function onChange(listener) {
  for (const source of [first, second, time, phone]) source.addEventListener("change", listener);
}
