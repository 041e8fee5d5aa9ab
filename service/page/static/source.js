// The request as text: laying it out, and finding a field in it.

const WIDTH = 58;
const TOKEN = /"(?:[^"\\]|\\.)*"|[{}[\]]|[^\s,:{}[\]"]+/g;

/** JSON with short values on one line, as a person would write it. */
export function layOut(value, indent = "", lead = 0) {
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const list = Array.isArray(value);
  const [open, close] = list ? "[]" : "{}";
  const entries = Object.entries(value).map(([name, entry]) => {
    const label = list ? "" : `${JSON.stringify(name)}: `;
    return label + layOut(entry, `${indent}  `, label.length);
  });
  const line = open + entries.join(", ") + close;
  const numbers = list && value.every((entry) => typeof entry === "number");
  if (numbers || (indent && indent.length + lead + line.length <= WIDTH)) return line;
  return `${open}\n${entries.map((entry) => `${indent}  ${entry}`).join(",\n")}\n${indent}${close}`;
}

/** A valid request, with the seed that the service chose if it had none. */
export function withSeed(text, seed) {
  if ((JSON.parse(text).seed ?? null) !== null) return text;
  const span = locate(text, { pointer: "/seed" });
  if (span) return `${text.slice(0, span[0])}"seed": ${seed}${text.slice(span[1])}`;
  return text.replace(/\{(\s*)/, `{$1"seed": ${seed},$1`);
}

/** The [start, end] in `text` of a field error, or null if it is about the whole request. */
export function locate(text, { pointer, detail }) {
  if (!pointer) return syntaxError(text, detail);
  const path = pointer.split("/").slice(1).map((part) => part.replaceAll("~1", "/").replaceAll("~0", "~"));
  const tokens = [...text.matchAll(TOKEN)];
  let field = null;
  // A field that is missing is shown at the object that lacks it.
  for (const part of path) {
    const child = childOf(tokens, field?.value ?? 0, part);
    if (!child) break;
    field = child;
  }
  if (!field) return null;
  const last = tokens[skip(tokens, field.value) - 1];
  const span = [tokens[field.first].index, last.index + last[0].length];
  const lineEnd = text.indexOf("\n", span[0]);
  return lineEnd >= 0 && lineEnd < span[1] ? [span[0], lineEnd] : span;
}

function syntaxError(text, detail) {
  const [, line, column] = detail.match(/line (\d+), column (\d+)/) ?? [];
  if (!line) return null;
  const lines = text.split("\n");
  const before = [...lines.slice(0, line - 1), [...(lines[line - 1] ?? "")].slice(0, column - 1).join("")];
  const start = Math.min(before.join("\n").length, text.trimEnd().length - 1);
  return [start, start + Math.max(text.slice(start).match(/^[^\s,:]*/)[0].length, 1)];
}

/** The indices of a child's first token and of its value, in the object or list that opens at `parent`. */
function childOf(tokens, parent, name) {
  const named = tokens[parent]?.[0] === "{";
  if (!named && tokens[parent]?.[0] !== "[") return null;
  for (let first = parent + 1, count = 0; tokens[first] && !"]}".includes(tokens[first][0]); count++) {
    const value = named ? first + 1 : first;
    if ((named ? JSON.parse(tokens[first][0]) : String(count)) === name) return { first, value };
    first = skip(tokens, value);
  }
  return null;
}

/** The index of the token after the value that begins at `index`. */
function skip(tokens, index) {
  let depth = 0;
  do {
    const token = tokens[index++][0];
    depth += "[{".includes(token) - "]}".includes(token);
  } while (depth > 0 && index < tokens.length);
  return index;
}
