// The address names the job on show. It also holds the request, which the service forgets when the job ends.
// Both stand after the #, which a browser sends to no server.

const LONGEST = 30_000;

const piped = (data, stream) => new Response(new Blob([data]).stream().pipeThrough(stream));

async function pack(text) {
  const bytes = new Uint8Array(await piped(text, new CompressionStream("deflate")).arrayBuffer());
  return bytes.length > LONGEST ? "" : btoa(String.fromCharCode(...bytes));
}

async function unpack(packed) {
  const bytes = Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0));
  return piped(bytes, new DecompressionStream("deflate")).text();
}

/** A request that is too long for a link still outlives a reload, in the tab's history. */
export async function remember({ id, text }) {
  const request = text === null ? "" : await pack(text);
  history.replaceState({ text }, "", `#${new URLSearchParams({ job: id, request })}`);
}

/** The job that the address names, if any. Its text is null if the link was cut, or never held it. */
export async function recall() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const id = fields.get("job");
  if (!/^[\w-]+$/.test(id ?? "")) return null;
  if (history.state) return { id, text: history.state.text, isNew: false };
  return { id, text: await unpack(fields.get("request")).catch(() => null), isNew: true };
}
