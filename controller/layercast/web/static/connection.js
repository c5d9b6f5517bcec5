// The way to the controller. The token goes in a header, and never in an address.

const SILENCE_MS = 6000; // The controller sends a heartbeat every two seconds.

export const token = {
  get: () => sessionStorage.getItem("token") ?? "",
  set: (text) => sessionStorage.setItem("token", text.trim()),
  forget: () => sessionStorage.removeItem("token"),
};

export const route = (...parts) => parts.map(encodeURIComponent).join("/");

// A header holds bytes, so a letter beyond ASCII has to be given as those of its UTF-8.
const asBytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));

async function send(path, options) {
  const headers = token.get() ? { Authorization: `Bearer ${asBytes(token.get())}` } : {};
  const response = await fetch(`api/v1/${path}`, { headers, ...options }).catch(() => {
    throw new Error("the controller does not answer");
  });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  throw Object.assign(new Error(error ?? "the controller does not answer"), { status: response.status });
}

// The body is text, or data to be sent as JSON.
export async function request(path, method = "GET", body = undefined) {
  const response = await send(path, { method, body: typeof body === "object" ? JSON.stringify(body) : body });
  return response.status === 204 ? null : response.json();
}

// Follows server-sent events until they end or fall silent. Returns a function that stops following.
export function follow(path, handlers, onLost) {
  const aborter = new AbortController();
  let watchdog;
  const stop = () => {
    clearTimeout(watchdog);
    aborter.abort();
  };
  const lose = () => {
    if (aborter.signal.aborted) return;
    stop();
    onLost();
  };
  const expectMore = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(lose, SILENCE_MS);
  };

  async function read() {
    expectMore();
    const reader = (await send(path, { signal: aborter.signal })).body.pipeThrough(new TextDecoderStream()).getReader();
    let [unread, kind] = ["", ""];
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      unread += chunk.value;
      const lines = chunk.value.includes("\n") ? unread.split("\n") : [unread];
      unread = lines.pop();
      for (const line of lines) {
        if (line.startsWith("event: ")) kind = line.slice(7);
        else if (line.startsWith("data: ")) deliver(handlers[kind], line.slice(6));
      }
      expectMore();
    }
  }
  read().then(lose, lose);
  return stop;
}

// A fault in a handler is the page's own, and must not look like a lost connection.
function deliver(handler, data) {
  try {
    handler?.(JSON.parse(data));
  } catch (error) {
    reportError(error);
  }
}
