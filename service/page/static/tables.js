// A result's statistics as tables.

import { element } from "./dom.js";

const MOST_ROWS = 2000;
const MOST_UNSCROLLED = 30;

const plain = (value, digits) => String(Number(value.toPrecision(digits)));

/** `value` down to the second digit of its error, which can take many digits far from the origin. */
function number(value, error) {
  if (!(error > 0)) return plain(value, 10);
  const size = Math.floor(Math.log10(Math.max(Math.abs(value), error)));
  const digits = Math.min(size + 2 - Math.floor(Math.log10(error)), 16);
  return size > -7 && size < 12 ? value.toFixed(Math.max(digits - 1 - size, 0)) : value.toExponential(digits - 1);
}

/** Without the parts that are zero in all. They stay text, since a Date would move them to the browser's zone. */
export function dateLabels(dates) {
  const needless = [/T00:00:00$/, /(?<=T\d\d:\d\d):00(?!\.)/].find((part) => dates.every((date) => part.test(date)));
  return dates.map((date) => (needless ? date.replace(needless, "") : date).replace("T", " "));
}

export const sensorsOf = ({ observations, sensors }) => sensors ?? (observations ? [observations] : []);

function titled(title, headings, rows, caption = title) {
  const row = (tag, texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  const body = element("tbody", {}, ...rows.map((texts) => row("td", texts)));
  const grid = element("table", { ariaLabel: title }, element("thead", {}, row("th", headings)), body);
  const className = rows.length > MOST_UNSCROLLED ? "scroll long" : "scroll";
  return [element("h3", {}, caption), element("div", { className, tabIndex: 0 }, grid)];
}

/** A row for each time and name. `cells(k, i)` gives the figures of time k and name i. */
function table(title, headings, times, names, cells) {
  const stride = Math.ceil((times.length * names.length) / MOST_ROWS);
  const shown = [...times.keys()].filter((k) => (times.length - 1 - k) % stride === 0);
  const dated = typeof times[0] === "string";
  const rows = shown.flatMap((k) => names.map((name, i) => [dated ? times[k] : plain(times[k], 14), name, ...cells(k, i)]));
  const caption = stride > 1 ? `${title}, at ${shown.length} of ${times.length} output times` : title;
  return titled(title, [dated ? "date" : "time", ...headings], rows, caption);
}

function moments({ times, states, mean, mean_stderr: stderr, covariance }) {
  return table("Moments", ["state", "mean", "± stderr", "std"], times, states, (k, i) => {
    const std = Math.sqrt(Math.max(covariance[k][i][i], 0));
    const error = stderr[k][i];
    return [number(mean[k][i], error || std / 1e4), number(error, error), number(std, std / 100)];
  });
}

function quantiles({ times, states, quantile_levels: levels, quantiles: values, quantile_stderr: stderr }) {
  if (!levels?.length) return [];
  const headings = ["state", ...levels.map(percent)];
  return table("Quantiles", headings, times, states, (k, i) => {
    const errors = stderr[k].map((row) => row[i]).sort((a, b) => a - b);
    return values[k].map((row) => number(row[i], errors[errors.length >> 1]));
  });
}

function expectations({ times, expectations: estimates }) {
  const names = Object.keys(estimates ?? {});
  if (!names.length) return [];
  return table("Expectations", ["name", "value", "± stderr", "std"], times, names, (k, i) => {
    const { value, stderr, std } = estimates[names[i]];
    return [number(value[k], stderr[k]), number(stderr[k], stderr[k]), std ? number(std[k], std[k] / 100) : ""];
  });
}

function shortfalls({ times, expectations: estimates, quantile_levels: levels }) {
  const named = Object.entries(estimates ?? {}).filter(([, one]) => one.quantiles);
  const rows = named.flatMap(([name, one]) => (levels ?? []).map((level, j) => ({ name, one, level, j })));
  if (!rows.length) return [];
  const headings = ["name", "level", "quantile", "± stderr", "mean below", "mean above"];
  return table("Tails", headings, times, rows.map((row) => row.name), (k, i) => {
    const { one, level, j } = rows[i];
    const error = one.quantile_stderr[k][j];
    const means = [one.mean_below, one.mean_above].map((part) => number(part[k][j], Math.max(error, one.stderr[k])));
    return [percent(level), number(one.quantiles[k][j], error), number(error, error), ...means];
  });
}

function events({ times, events: records, survival, diagnostics }) {
  const names = Object.keys(records ?? {});
  if (!names.length) return [];
  const withError = (value, error) => [number(value, error), number(error, error)];
  const headings = ["name", "probability", "± stderr", "count", "± stderr"];
  const parts = table("Events", headings, times, names, (k, i) => {
    const { probability, probability_stderr, count, count_stderr } = records[names[i]];
    const counts = diagnostics.counted_once?.includes(names[i]) ? ["", ""] : withError(count[k], count_stderr[k]);
    return [...withError(probability[k], probability_stderr[k]), ...counts];
  });
  const left = survival.at(-1);
  return left < 1 ? [...parts, element("p", {}, `Still moving at the last time: ${plain(100 * left, 4)}%`)] : parts;
}

const percent = (share) => `${plain(100 * share, 10)}%`;
const known = (value, error) => (value === null ? "n/a" : number(value, error));
const rounded = (value) => known(value, value / 10);

export const recordedOf = ({ events }) =>
  Object.entries(events ?? {}).flatMap(([name, event]) =>
    Object.entries(event.recorded ?? {}).map(([key, one]) => [`${name}.${key}`, one]),
  );

function recorded(result) {
  const levels = result.quantile_levels ?? [];
  const rows = recordedOf(result).map(([name, { value, stderr, std, quantiles, quantile_stderr }]) => [
    ...[name, known(value, stderr), errorCell(stderr), known(std, std / 100)],
    ...levels.map((_, j) => known(quantiles?.[j] ?? null, quantile_stderr?.[j])),
  ]);
  return rows.length ? titled("Recorded", ["name", "value", "± stderr", "std", ...levels.map(percent)], rows) : [];
}

function regionCells({ center, axes, angle, area }, k, j) {
  if (angle[k] === null) return ["n/a", "", "", ""];
  const place = center[k].map((value) => number(value, Math.min(...axes[k].flat()) / 100)).join(", ");
  return [place, axes[k][j].map(rounded).join(" × "), `${((180 * angle[k]) / Math.PI).toFixed(1)}°`, rounded(area[k][j])];
}

function regions({ times, regions: records }) {
  const headings = ["share", "center", "half axes", "angle", "least area"];
  return Object.entries(records ?? {}).flatMap(([name, one]) => {
    const [title, shares] = [`Region ${name}`, one.levels.map(percent)];
    if (!one.event) return table(title, headings, times, shares, (k, j) => regionCells(one, k, j));
    return titled(title, headings, shares.map((share, j) => [share, ...regionCells(one, 0, j)]), `${title}, at ${one.event}`);
  });
}

function entropies(result) {
  const names = ["entropy", "free_energy"].filter((name) => result[name]);
  if (!names.length) return [];
  return table("Entropy", ["name", "value", "± stderr"], result.times, names.map((name) => name.replace("_", " ")), (k, i) => {
    const error = result[`${names[i]}_stderr`][k];
    return [known(result[names[i]][k], error), errorCell(error)];
  });
}

function slopes({ times, states, sensitivities }) {
  const rows = Object.entries(sensitivities ?? {}).flatMap(([by, { mean, mean_stderr, expectations, events }]) => [
    ...states.map((name, i) => [name, by, { value: mean.map((row) => row[i]), stderr: mean_stderr.map((row) => row[i]) }]),
    ...[expectations, events].flatMap((named) => Object.entries(named ?? {}).map(([name, one]) => [name, by, one])),
  ]);
  if (!rows.length) return [];
  return table("Slopes", ["of", "by", "slope", "± stderr"], times, rows.map(([name]) => name), (k, i) => {
    const [, by, { value, stderr }] = rows[i];
    return [by, number(value[k], stderr[k]), errorCell(stderr[k])];
  });
}

/** The number, mean and standard deviation of some residuals, and the correlation of each with the next. */
function residualCells(scores) {
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const mean = sum(scores) / scores.length;
  const offsets = scores.map((score) => score - mean);
  const squares = sum(offsets.map((offset) => offset ** 2));
  const lag = sum(offsets.slice(1).map((offset, k) => offset * offsets[k])) / squares;
  const figures = [mean, Math.sqrt(squares / (scores.length - 1)), lag];
  const text = (figure, k) => (scores.length > k && Number.isFinite(figure) ? figure.toFixed(2) : "");
  return [scores.length.toLocaleString("en"), ...figures.map(text)];
}

function residuals(result) {
  const rows = sensorsOf(result).flatMap(({ name, labels, residuals: scores, rejected }, index) =>
    (scores?.[0] ?? []).map((_, i) => [
      name ?? `${index}`,
      labels[i],
      ...residualCells(scores.map((row) => row[i]).filter((score) => score !== null)),
      `${rejected?.length ?? ""}`,
    ]),
  );
  const headings = ["sensor", "quantity", "readings", "mean", "std", "lag-1 correlation", "rejected"];
  return rows.length ? titled("Residuals", headings, rows) : [];
}

function estimateCells({ estimate, stderr, interval }, name) {
  const error = stderr[name];
  // An end that is far nearer to 0 than the standard error keeps two digits of its own.
  const figure = (value) => (error > 0 ? number(value, Math.min(error, Math.abs(value) || error)) : plain(value, 4));
  const ends = interval[name].map((end) => (end === null ? "open" : figure(end)));
  return [figure(estimate[name]), errorCell(error), ends.every((end) => end === "open") ? "n/a" : ends.join(" to ")];
}

const errorCell = (error) => (error === null ? "n/a" : number(error, error));

function fitLine({ method, log_likelihood, aic, log_evidence, converged, evaluations }) {
  const posterior = method === "posterior";
  const scores = Object.entries(posterior ? { "log evidence": log_evidence } : { "log likelihood": log_likelihood, AIC: aic });
  const figures = scores.filter(([, value]) => Number.isFinite(value)).map(([name, value]) => `${name} ${value.toFixed(2)}`);
  return (
    `${posterior ? "Posterior" : "Maximum likelihood"}${figures.length ? ": " : ""}${figures.join(", ")}. ` +
    `${converged ? "Converged" : "Not converged"} after ${evaluations.toLocaleString("en")} evaluations.`
  );
}

/** The simulation error is left out if nothing was random. */
function estimates({ fit }) {
  if (!fit) return [];
  const noisy = Object.values(fit.simulation_error).some((error) => error > 0);
  const figures = fit.method === "posterior" ? ["mean", "std"] : ["estimate", "± stderr"];
  const headings = ["parameter", ...figures, "95% interval", ...(noisy ? ["simulation error"] : [])];
  const row = (name) => [name, ...estimateCells(fit, name), ...(noisy ? [errorCell(fit.simulation_error[name])] : [])];
  return [...titled("Estimates", headings, fit.names.map(row)), element("p", {}, fitLine(fit))];
}

/** What the request asked for by name, at its last time. */
function lastValues({ times, dates, events, expectations, log_likelihood, log_likelihood_stderr, fit }) {
  const when = dates ? dateLabels(dates).at(-1) : `t = ${plain(times.at(-1), 14)}`;
  const last = (label, values, errors) => [label, values.at(-1), errors.at(-1)];
  const rows = [
    // A fit has its own line for the likelihood.
    ...(Number.isFinite(log_likelihood) && !fit ? [["log likelihood", log_likelihood, log_likelihood_stderr]] : []),
    ...Object.entries(events ?? {}).map(([name, one]) => last(`chance of ${name} by ${when}`, one.probability, one.probability_stderr)),
    ...Object.entries(expectations ?? {}).map(([name, one]) => last(`${name} at ${when}`, one.value, one.stderr)),
    ...recordedOf({ events }).map(([name, one]) => [name, one.value, one.stderr]),
  ];
  const cells = rows.map(([label, value, error]) => [label, known(value, error), errorCell(error)]);
  return rows.length ? titled("Answers", ["", "value", "± stderr"], cells) : [];
}

export const answers = (result) => [...estimates(result), ...lastValues(result)];

export function tables(result) {
  const shown = result.dates ? { ...result, times: dateLabels(result.dates) } : result;
  return [slopes, events, recorded, regions, moments, quantiles, expectations, shortfalls, entropies, residuals].flatMap((make) => make(shown));
}

export function footnote({ settings, timings, density_error: errors }) {
  const worst = Math.max(...errors.map((error) => error ?? 0));
  // JavaScript rounds a larger seed, and a wrong one would not give these numbers again.
  const seed = Number.isSafeInteger(settings.seed) ? `seed ${settings.seed}, ` : "";
  const steps = settings.step ? `${settings.integrator} with step ${plain(settings.step, 3)}, ` : "";
  return (
    `Method ${settings.method.type}, ${steps}` +
    `${settings.ensemble.toLocaleString("en")} paths, ${seed}${plain(timings.total, 3)} s.` +
    (settings.time_origin ? ` Here t counts ${settings.time_unit}s from ${dateLabels([settings.time_origin])}.` : "") +
    (worst ? ` The log density's mean error is about ${plain(worst, 2)} at the worst time.` : "")
  );
}
