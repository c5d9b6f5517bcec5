// The way to the controller: its event stream, and plain requests.

const SILENCE_MS = 6000; // it sends a heartbeat every two seconds

const token = () => sessionStorage.getItem("token") ?? "";

export async function request(path, body) {
  const response = await fetch(`api/v1/${path}`, {
    method: body ? "POST" : "GET",
    headers: token() ? { Authorization: `Bearer ${token()}` } : {},
    body: body && JSON.stringify(body),
  });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

// Follows a stream while the page is visible, since a browser allows only six connections to a server.
// Returns a function that stops following.
export function follow(path, handlers, onLost = () => {}, query = {}) {
  let source, watchdog;
  const close = () => {
    clearTimeout(watchdog);
    source?.close();
  };
  const lose = () => {
    close();
    onLost();
    watchdog = setTimeout(open, 1000);
  };
  const expectMore = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(lose, SILENCE_MS);
  };
  function open() {
    close();
    if (document.hidden) return;
    const parameters = String(new URLSearchParams(token() ? { ...query, token: token() } : query));
    source = new EventSource(`api/v1/${path}${parameters && `?${parameters}`}`);
    source.onerror = lose;
    for (const [kind, handle] of Object.entries({ heartbeat: () => {}, ...handlers })) {
      source.addEventListener(kind, (event) => {
        expectMore();
        handle(JSON.parse(event.data));
      });
    }
    expectMore();
  }
  document.addEventListener("visibilitychange", open);
  open();
  return () => {
    document.removeEventListener("visibilitychange", open);
    close();
  };
}
