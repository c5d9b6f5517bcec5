// Signing in and out, and staying connected while the page is visible.

import { follow, request, token } from "./connection.js";
import { byId, setText } from "./dom.js";

const RETRY_MS = 1000;

// `onConnected` is told of the lab, and returns the handlers of each stream that is to be followed.
export function stayConnected(onConnected) {
  let [stops, retry, attempt] = [[], undefined, 0];

  function disconnect() {
    attempt++;
    clearTimeout(retry);
    for (const stop of stops.splice(0)) stop();
  }

  function tryAgain(cause = "the controller does not answer") {
    disconnect();
    show("Disconnected", `This is the last known state, because ${cause}. Trying again.`);
    retry = setTimeout(connect, RETRY_MS);
  }

  async function connect(wasJustTyped = false) {
    disconnect();
    // A browser allows only six connections to a server, so a hidden page holds none.
    if (document.hidden) return;
    const own = attempt;
    try {
      const [rights, lab] = await Promise.all([request("access"), request("lab")]);
      if (own !== attempt) return;
      admit(rights, lab);
      stops = Object.entries(onConnected(lab)).map(([path, handlers]) => follow(path, handlers, tryAgain));
    } catch (error) {
      if (own !== attempt) return;
      const isAboutTheToken = error.status === 401 || (error.status === 403 && error.message.includes("token"));
      if (isAboutTheToken) askForToken(error, wasJustTyped);
      else tryAgain(error.message);
    }
  }

  byId("token-form").onsubmit = (event) => {
    event.preventDefault();
    token.set(byId("token").value);
    connect(true);
  };
  byId("sign-out").onclick = () => {
    token.forget();
    location.reload();
  };
  document.addEventListener("visibilitychange", () => connect());
  connect();
}

export function show(state, banner = "") {
  document.body.classList.toggle("offline", state !== "Live");
  setText(byId("connection"), state);
  setText(byId("lost"), banner);
  byId("lost").hidden = !banner;
}

function admit({ role, playlist }, { simulated }) {
  document.body.classList.remove("signed-out");
  document.body.classList.toggle("read-only", role !== "administrator");
  byId("read-only").hidden = role === "administrator";
  byId("simulated").hidden = !simulated;
  byId("playlist").href = playlist;
  byId("sign-out").hidden = !token.get();
  byId("token-form").hidden = true;
  byId("token").value = "";
}

function askForToken(error, wasJustTyped) {
  const outdated = token.get() ? "The controller no longer takes the token that you gave. It may have a new one." : "";
  const wrong = error.status === 401 ? "That token is wrong." : "That token opens only the playlist.";
  setText(byId("token-complaint"), wasJustTyped ? wrong : outdated);
  token.forget();
  show("Signed out");
  document.body.classList.add("signed-out");
  byId("sign-out").hidden = byId("read-only").hidden = true;
  byId("token-form").hidden = false;
  byId("token").select();
}
