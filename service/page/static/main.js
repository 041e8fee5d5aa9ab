// The request's side of the page: running a job and following it.

import * as address from "./address.js";
import { Problem, call, curlCommand, json, pause } from "./api.js";
import { byId } from "./dom.js";
import * as editor from "./editor.js";
import * as outcome from "./outcome.js";
import * as requests from "./requests.js";
import { withSeed } from "./source.js";

let running = null; // The job that is being followed: its text, its key, and its id once it has one.
let locked = null; // The address's job, while it waits for a key.
let solved = null; // The text and the seed of the result on show.

const key = () => byId("key").value.trim();
const say = (message) => (byId("status").textContent = message);

/** Follows the job with this id, or else a new one. The last result stays until the service accepts that. */
async function run({ id = null, text }) {
  if (running) return;
  begin({ id, text, key: key() });
  try {
    running.id ??= (await json("v1/jobs", { method: "POST", body: text, key: running.key })).id;
    await address.remember(running);
    const job = await follow();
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
  locked = null;
  setRunning(job);
  editor.showErrors([]);
  showKeyError("");
  byId("failure").hidden = true;
  byId("progress").removeAttribute("value");
  say(job.id ? "Fetching the job…" : "Submitting…");
}

function setRunning(job) {
  running = job;
  byId("run").disabled = job !== null;
  byId("progress").hidden = job === null;
  byId("cancel").hidden = !job?.id;
}

/** The job once it has ended, with its result if it has one. It outlasts any outage, unless the user gives up. */
async function follow() {
  setRunning(running);
  solved = null;
  outcome.clear("Running…");
  for (;;) {
    try {
      const reply = json(`v1/jobs/${running.id}`, { key: running.key, headers: { Prefer: "wait=0.3" } });
      const [job] = await Promise.all([reply, pause(50)]);
      if (!["queued", "running"].includes(job.status)) return job;
      showProgress(job);
    } catch (error) {
      if (error.passing === false || running.givenUp) throw error;
      say("The service is away. Trying again…");
      await pause(1000);
    }
  }
}

function showProgress({ status, progress, attempts }) {
  const queued = status === "queued";
  if (progress > 0 && !queued) byId("progress").value = progress;
  else byId("progress").removeAttribute("value");
  const again = attempts > (queued ? 0 : 1) ? "Its worker was lost, so the job starts again. " : "";
  say(again + (queued ? "Waiting for a worker…" : `Running: ${Math.floor(100 * progress)}%`));
}

function show(job, text) {
  solved = { text, seed: job.result.settings.seed };
  outcome.showResult(job, running.key);
  refresh();
  // On a narrow screen the result is below the request, and out of sight.
  if (byId("outcome").getBoundingClientRect().top > innerHeight / 2) byId("outcome").scrollIntoView();
}

function explain(error, text) {
  say(running.id ? `Job ${running.id} ${running.givenUp ? "may still run. Reload to see it." : "gave no result."}` : "");
  const placeholder = (words) => solved || outcome.clear(words);
  if (error.code === "unauthorized") {
    locked = running.id && running;
    say("");
    placeholder(locked ? "Enter the key that ran this job." : "The request was not run.");
    showKeyError(running.key ? error.detail : "This service needs an API key.");
    byId("key").focus();
  } else if (error.errors?.length) {
    placeholder("Correct the request, then run it again.");
    editor.showErrors(error.errors, text ?? "");
  } else {
    placeholder("");
    outcome.showFailure(error);
    byId("failure").scrollIntoView({ block: "nearest" });
  }
}

function showKeyError(message) {
  byId("key-error").textContent = message;
  byId("key").setAttribute("aria-invalid", message !== "");
}

function cancel() {
  const job = running;
  call(`v1/jobs/${job.id}/cancel`, { method: "POST", key: job.key }).catch((error) => {
    job.givenUp = error.passing;
    outcome.showFailure(error);
  });
}

function refresh() {
  const isSolved = editor.text() === solved?.text;
  byId("curl").textContent = curlCommand(isSolved ? withSeed(solved.text, solved.seed) : editor.text(), key() !== "");
  byId("stale").hidden = isSolved;
  byId("stale").textContent =
    solved?.text === null
      ? "The link did not hold this result's request, so it is not the one on show."
      : "The request has changed since this result. Run it again.";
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

async function start() {
  const job = await address.recall();
  await requests.start(job?.isNew && job.text);
  if (job) await run(job);
}

editor.onChange(() => {
  locked = null;
  refresh();
});
requests.onPick(outcome.forgetChoices, outcome.showFailure);
byId("key").oninput = refresh;
byId("cancel").onclick = cancel;
byId("copy").onclick = copy;
byId("form").onsubmit = (event) => {
  event.preventDefault();
  run(locked ?? { text: editor.text() });
};
byId("request").onkeydown = (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("form").requestSubmit();
};
addEventListener("hashchange", () => location.reload());
start().catch(outcome.showFailure);
