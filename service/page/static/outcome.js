// The result's side of the page: warnings, plots, tables and downloads, or the reason why there are none.

import { call } from "./api.js";
import * as choices from "./choices.js";
import { byId, element, prose } from "./dom.js";
import { answers, footnote, recordedOf, sensorsOf, tables } from "./tables.js";

const kinds = [...byId("kinds").children];
let shown = null; // The job on show: its id, the key that owns it, and its plots by their queries.
let chosen = {}; // For each sort of result, the kind of plot that the user last asked for.

export function clear(placeholder = "") {
  for (const plot of shown?.plots.values() ?? []) plot.then(URL.revokeObjectURL, () => {});
  shown = null;
  byId("plot").removeAttribute("src");
  byId("empty").textContent = placeholder;
  for (const id of ["result", "downloads", "failure"]) byId(id).hidden = true;
}

export function showFailure({ title = "Something went wrong", message }) {
  byId("failure").replaceChildren(element("strong", {}, `${title}.`), " ", ...prose(message));
  byId("failure").hidden = false;
}

export function showResult({ id, result }, key) {
  clear();
  shown = { id, key, plots: new Map() };
  const warning = ({ code, message }) =>
    element("p", { className: "notice" }, element("strong", {}, code), " ", ...prose(message));
  byId("warnings").replaceChildren(...result.warnings.map(warning));
  byId("answers").replaceChildren(...answers(result));
  byId("fit-csv").hidden = !result.fit;
  byId("tables").replaceChildren(...tables(result));
  byId("settings").textContent = footnote(result);
  byId("result").hidden = byId("downloads").hidden = false;
  const sensors = sensorsOf(result);
  const lacks = { fit: !result.fit, events: !result.events, residuals: !sensors.some((sensor) => sensor.residuals) };
  Object.assign(lacks, { recorded: !recordedOf(result).length, regions: !result.regions, entropy: !result.entropy });
  lacks.examples = !Object.values(result.events ?? {}).some((one) => one.examples);
  for (const button of kinds) button.hidden = lacks[button.value] ?? false;
  choices.offer(result);
  const usual = sensors.length ? "moments" : result.events ? "events" : result.quantile_levels?.length ? "moments" : "density";
  const first = result.fit ? "fit" : result.regions ? "regions" : lacks.examples ? usual : "examples";
  shown.sort = JSON.stringify([result.states, first, lacks]);
  showPlot(chosen[shown.sort] ?? first);
}

/** Another request starts from its own first plot. */
export function forgetChoices() {
  chosen = {};
  choices.forget();
}

/** Fetched by script, because a plain link could not carry the key. */
async function fetchFile({ id, key }, path) {
  return URL.createObjectURL(await (await call(`v1/jobs/${id}/${path}`, { key })).blob());
}

async function showPlot(kind) {
  const job = shown;
  const query = choices.query(kind);
  Object.assign(job, { kind, query });
  const wanted = () => job === shown && job.query === query;
  for (const button of kinds) button.setAttribute("aria-pressed", button.value === kind);
  byId("figure").setAttribute("aria-busy", true);
  byId("failure").hidden = true;
  if (!job.plots.has(query)) job.plots.set(query, fetchFile(job, `plot?${query}`));
  try {
    const url = await job.plots.get(query);
    if (!wanted()) return;
    byId("figure").href = url;
    Object.assign(byId("plot"), { src: url, alt: `The ${kind} plot` });
  } catch (error) {
    job.plots.delete(query);
    if (!wanted()) return;
    byId("plot").removeAttribute("src");
    showFailure(error);
  }
  byId("figure").setAttribute("aria-busy", false);
}

async function download(format, table) {
  const name = `${shown.id}${table ? `-${table}` : ""}.${format}`;
  const href = await fetchFile(shown, `result?format=${format}${table ? `&table=${table}` : ""}`);
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

choices.onChange(() => shown && showPlot(shown.kind));
for (const button of kinds) button.onclick = () => showPlot((chosen[shown.sort] = button.value));
for (const button of byId("downloads").querySelectorAll("button")) {
  button.onclick = () => download(button.value, button.dataset.table).catch(showFailure);
}
