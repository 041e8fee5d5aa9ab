// Calls to the service. Paths are relative, so that the page also works under a gateway's prefix.

/** An RFC 9457 problem, or a failure to get one. */
export class Problem extends Error {
  constructor({ type = "", title, detail, status = 0, errors }) {
    super(detail);
    Object.assign(this, { code: type.split(":").pop(), title, detail, status, errors: errors ?? [] });
  }

  /** Whether the same call may work in a moment. */
  get passing() {
    return [0, 502, 503, 504].includes(this.status);
  }
}

/** The reply to a call that succeeded. Any other is thrown as a Problem. */
export async function call(path, { key = "", headers = {}, ...options } = {}) {
  if (!/^[!-~]*$/.test(key)) {
    throw new Problem({ type: "unauthorized", status: 401, detail: "An API key is ASCII with no spaces." });
  }
  if (key) headers = { ...headers, Authorization: `Bearer ${key}` };
  const reply = await fetch(path, { headers, cache: "no-store", ...options }).catch(() => {
    throw new Problem({ title: "No reply", detail: "The service cannot be reached. Is it running?" });
  });
  if (reply.ok) return reply;
  const unexplained = { title: `HTTP ${reply.status}`, detail: "The reply gave no reason.", status: reply.status };
  throw new Problem({ ...unexplained, ...(await reply.json().catch(() => ({}))) });
}

export const json = async (path, options) => (await call(path, options)).json();

export const pause = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));

/** A command for a POSIX shell. It names the key's variable, so that sharing it does not share the key. */
export function curlCommand(text, keyed) {
  const lines = text.trim().split("\n");
  let end = "EOF";
  while (lines.includes(end)) end += "_";
  const url = new URL("v1/jobs", document.baseURI).href.replaceAll("'", "%27");
  return [
    `curl -sS '${url}' \\`,
    ...(keyed ? ['  -H "Authorization: Bearer $PROXFLOW_API_KEY" \\'] : []),
    "  -H 'Content-Type: application/json' -H 'Prefer: wait=60' \\",
    `  --data-binary @- <<'${end}'`,
    ...lines,
    `${end}\n`,
  ].join("\n");
}
