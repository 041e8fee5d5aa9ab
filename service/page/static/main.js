// The request's side of the page: examples, running a job and following it.

import { Problem, call, curlCommand, json, patiently, pause } from "./api.js";
import { byId, element } from "./dom.js";
import * as editor from "./editor.js";
import * as outcome from "./outcome.js";
import { layOut } from "./source.js";

const FIRST_EXAMPLE = "double_well";
const DRAFT = "proxflow-request";
let running = null; // The job that is being followed: its id once it has one, and its key.
let solvedText = null;
let descriptions = {};

const key = () => byId("key").value.trim();
const say = (message) => (byId("status").textContent = message);

async function run() {
  if (running) return;
  const text = editor.text();
  begin({ id: null, key: key() });
  try {
    const job = await follow(await json("v1/jobs", { method: "POST", body: text, key: running.key }));
    if (job.status === "failed") throw new Problem(job.error);
    say(`Job ${job.id} ${job.status === "canceled" ? "was canceled" : job.status}.`);
    if (job.result) show(job, text);
    else outcome.clear("The job was canceled.");
  } catch (error) {
    explain(error, text);
  }
  setRunning(null);
}

function begin(job) {
  setRunning(job);
  editor.showErrors([]);
  showKeyError("");
  outcome.clear("Running…");
  byId("progress").removeAttribute("value");
  say("Submitting…");
}

function setRunning(job) {
  running = job;
  byId("run").disabled = job !== null;
  byId("progress").hidden = job === null;
  byId("cancel").hidden = !job?.id;
}

/** The job once it has ended, with its result if it has one. */
async function follow(job) {
  setRunning({ ...running, id: job.id });
  const options = { key: running.key, headers: { Prefer: "wait=0.3" } };
  do {
    if (job.progress > 0) byId("progress").value = job.progress;
    say(job.status === "queued" ? "Waiting for a worker…" : `Running: ${Math.floor(100 * job.progress)}%`);
    const reply = patiently(`v1/jobs/${job.id}`, options, () => say("The service is away. Trying again…"));
    [job] = await Promise.all([reply, pause(50)]);
  } while (["queued", "running"].includes(job.status));
  return job;
}

function show(job, text) {
  solvedText = text;
  outcome.showResult(job, running.key);
  refresh();
  // On a narrow screen the result is below the request, and out of sight.
  if (byId("outcome").getBoundingClientRect().top > innerHeight / 2) byId("outcome").scrollIntoView();
}

function explain(error, text) {
  say(running.id ? `Job ${running.id} gave no result.` : "");
  if (error.code === "unauthorized") {
    outcome.clear("The request was not run.");
    showKeyError(running.key ? error.detail : "This service needs an API key.");
    byId("key").focus();
  } else if (error.errors?.length) {
    outcome.clear("Correct the request, then run it again.");
    editor.showErrors(error.errors, text);
  } else {
    outcome.clear();
    outcome.showFailure(error);
    byId("failure").scrollIntoView({ block: "nearest" });
  }
}

function showKeyError(message) {
  byId("key-error").textContent = message;
  byId("key").setAttribute("aria-invalid", message !== "");
}

function cancel() {
  if (!running?.id) return;
  const options = { method: "POST", key: running.key, keepalive: true };
  call(`v1/jobs/${running.id}/cancel`, options).catch(outcome.showFailure);
}

function refresh() {
  byId("curl").textContent = curlCommand(editor.text(), key() !== "");
  byId("stale").hidden = editor.text() === solvedText;
  byId("copy").textContent = "Copy curl";
}

async function copy() {
  try {
    await navigator.clipboard.writeText(byId("curl").textContent);
    byId("copy").textContent = "Copied";
  } catch {
    // Browsers keep the clipboard from a page that came over plain HTTP from another machine.
    byId("curl").parentElement.open = true;
    getSelection().selectAllChildren(byId("curl"));
    byId("copy").textContent = document.execCommand("copy") ? "Copied" : "Selected";
  }
}

async function loadExample(name) {
  const before = editor.text();
  const request = await json(`v1/examples/${encodeURIComponent(name)}`);
  if (byId("example").value !== name || editor.text() !== before) return;
  editor.setText(layOut(request));
  byId("example").value = name;
  byId("about").textContent = descriptions[name] ?? "";
  draft((storage) => storage.removeItem(DRAFT));
}

/** An edited request outlives a reload, where the browser allows it. The key is never stored. */
function draft(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

async function start() {
  const saved = draft((storage) => storage.getItem(DRAFT));
  const { examples, descriptions: lines } = await json("v1/examples");
  descriptions = lines;
  const own = element("option", { value: "", hidden: true }, "your own");
  byId("example").append(own, ...examples.map((name) => element("option", { value: name }, name)));
  if (editor.text()) return editor.setText(editor.text());
  if (saved) return editor.setText(saved);
  byId("example").value = FIRST_EXAMPLE;
  await loadExample(FIRST_EXAMPLE);
}

editor.onChange(() => {
  byId("example").value = byId("about").textContent = "";
  draft((storage) => storage.setItem(DRAFT, editor.text()));
  refresh();
});
byId("example").onchange = ({ target }) => loadExample(target.value).catch(outcome.showFailure);
byId("key").oninput = refresh;
byId("cancel").onclick = cancel;
byId("copy").onclick = copy;
byId("form").onsubmit = (event) => {
  event.preventDefault();
  run();
};
byId("request").onkeydown = (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("form").requestSubmit();
};
// Nobody could see the result of a job whose page has gone.
addEventListener("pagehide", cancel);
start().catch(outcome.showFailure);
