// What is shown, and what each control does.

import { HISTORY_MS, drawHistory, drawRates } from "./charts.js";
import { follow, request } from "./connection.js";
import { byId, counted, element, keep, layerColour, layerDashes, naturally, rate, setText, shape } from "./dom.js";
import { Graph, MAX_LINES, linksOf, linksToward } from "./graph.js";
import { drawingOfAll, renderOverview } from "./overview.js";
import { renderVideos, showPictures } from "./videos.js";

const MAX_ROWS = 300;
const ALL_SESSIONS = ""; // which no session can be named
const state = { status: null, sessionName: null, picked: {}, inLab: false, measured: [], history: new Map() };
const showsAll = () => state.sessionName === ALL_SESSIONS && state.status?.sessions.length > 1;
const session = () => (showsAll() ? undefined : (state.status?.sessions.find(({ name }) => name === state.sessionName) ?? state.status?.sessions[0]));
const chosenLink = () => linksOf(state.status).find(({ id }) => id === byId("links").value);

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
const applyTheme = () => (document.documentElement.dataset.theme = localStorage.getItem("theme") ?? (prefersDark.matches ? "dark" : "light"));
applyTheme();

const graph = new Graph(byId("graph"), ({ node, link }) =>
  pick({ link, host: session()?.receivers.find(({ at }) => at === node)?.host }),
);

function pick(picked) {
  state.picked = picked.host && picked.host === state.picked.host ? {} : picked;
  if (picked.link) byId("links").value = picked.link;
  render();
}

function choose(sessionName) {
  state.sessionName = sessionName;
  pick({});
}

function render() {
  const { status, picked } = state;
  if (!status) return;
  const shown = session();
  const links = linksOf(status);
  const routing = shown && `${shown.routing}${shown.multipath ? " multipath" : ""} routing`;
  const origin = shown ? `${shown.name} from ${shown.source} · ${routing} · ` : `${counted(status.sessions.length, "session")}, `;
  setText(byId("summary"), `${origin}${counted(status.switches.length, "switch", "switches")}, ${counted(links.length, "link")}`);
  byId("empty").hidden = status.switches.length > 0;
  byId("session-choice").hidden = status.sessions.length < 2;
  const choices = [ALL_SESSIONS, ...status.sessions.map(({ name }) => name)];
  keep(byId("sessions"), choices, String, (name) => element("option", { value: name }, name || "All sessions"));
  byId("sessions").value = shown?.name ?? ALL_SESSIONS;
  const stored = ["replaced", "deleted"].flatMap((how) => status.stored[how].map((name) => `the policy file's session ${name} is ${how} by a stored change`));
  keep(byId("warnings"), [...status.warnings, ...stored, ...(shown?.notes ?? [])], String, (text) => element("li", {}, text));
  const drawing = showsAll() ? drawingOfAll(status) : drawingOf(shown);
  graph.show(status, drawing, picked);
  renderLegend(drawing);
  renderLinks(links);
  renderTiles();
  for (const card of document.querySelectorAll("[data-view]")) card.hidden = card.dataset.view !== (showsAll() ? "all" : "one");
  if (showsAll()) renderOverview(status, picked.link, choose, (link) => pick({ link }));
  else renderSession(shown);
}

function drawingOf(shown) {
  const word = shown?.mode === "replicated" ? "Stream" : "Layer";
  const lines = (shown?.layers ?? []).map(({ links, rate_bps }, index) => ({ label: `${word} ${index + 1}`, detail: rate(rate_bps), links }));
  return { lines, sources: [shown?.source], receivers: shown?.receivers ?? [] };
}

function renderSession(shown) {
  setText(byId("fairness"), shown?.fairness?.toFixed(3) ?? "–");
  setText(byId("throughput"), shown ? rate(shown.throughput_bps) : "–");
  setText(byId("audience"), String(shown?.receivers.length ?? "–"));
  drawRates(byId("rates"), shown, state.picked.host);
  drawHistory(byId("history"), state.history.get(shown?.name) ?? [], Date.now());
  renderReceivers(shown);
  renderWhy(shown);
}

function renderLegend({ lines }) {
  const entries = lines.slice(0, MAX_LINES).map(({ label, detail = "" }, index) => {
    const line = shape("path", { d: "M0 4h30", stroke: layerColour(index), "stroke-width": 3.5, "stroke-dasharray": layerDashes(index).join(" ") });
    return element("li", {}, shape("svg", { "aria-hidden": true }, line), `${label} `, element("span", { className: "quiet" }, detail));
  });
  byId("legend").replaceChildren(...entries);
}

function renderLinks(links) {
  keep(byId("links"), links, ({ id }) => id, ({ id }) => element("option", { value: id }, id));
  const link = chosenLink();
  byId("link-form").hidden = !link;
  if (!link) return;
  const unicast = link.unicast_bps ? ` and ${rate(link.unicast_bps)} of unicast` : "";
  const measured = link.measured_bps == null ? "" : `; it carries ${rate(link.measured_bps)}`;
  const facts = `${rate(link.load_bps)}${unicast} of ${rate(link.capacity_bps)} (${link.capacity_source}), ${link.delay_ms} ms${measured}`;
  setText(byId("link-facts"), link.up ? facts : "down");
  setText(byId("cut"), link.up ? "Cut" : "Restore");
  byId("link-controls").hidden = !state.inLab;
}

function renderReceivers(shown) {
  const members = new Map(shown?.receivers.map((receiver) => [receiver.host, receiver]));
  const others = state.inLab && shown ? state.status.hosts.filter((host) => host !== shown.source) : [];
  const hosts = [...new Set([...others, ...members.keys()])].sort(naturally).slice(0, MAX_ROWS);
  const create = (host) => {
    const toggle = () => act({ [session().receivers.some((r) => r.host === host) ? "leave" : "join"]: host, session: session().name });
    const name = element("button", { type: "button", className: "host", onclick: () => pick({ host }) }, host);
    const numbers = [0, 1].map(() => element("td", { className: "number" }));
    return element("tr", {}, element("td", {}, name), element("td"), ...numbers, element("td", {}, element("button", { type: "button", onclick: toggle })));
  };
  keep(byId("receivers"), hosts, String, create, (row, host) => {
    const receiver = members.get(host);
    const [name, layers, gets, could, action] = row.children;
    row.className = !receiver ? "absent" : host === state.picked.host ? "picked" : "";
    name.firstChild.ariaPressed = host === state.picked.host;
    const pips = (receiver ? shown.layers.slice(0, 6) : []).map((_, index) => {
      const pip = element("span", { className: "pip" });
      if (receiver.layer_numbers.includes(index + 1)) pip.style.background = pip.style.borderColor = layerColour(index);
      return pip;
    });
    layers.replaceChildren(...pips, element("span", { className: "unseen" }, String(receiver?.layers ?? "not joined")));
    setText(gets, receiver ? rate(receiver.rate_bps) : "");
    setText(could, receiver ? rate(receiver.isolated_bps) : "");
    setText(action.firstChild, receiver ? "Leave" : "Join");
    action.firstChild.ariaLabel = `${host}: ${action.firstChild.textContent}`;
    action.firstChild.hidden = !state.inLab;
  });
}

function renderWhy(shown) {
  const receiver = shown?.receivers.find(({ host }) => host === state.picked.host);
  byId("why").className = receiver ? "picked" : "";
  if (!receiver) return setText(byId("why"), "Pick a receiver to see its paths, and why it gets what it gets.");
  const because = receiver.reason ? `, because ${receiver.reason.replace("->", "→")}` : ": all that it asks for";
  const paths = receiver.layer_numbers.map((number) =>
    [...new Set([receiver.at, ...linksToward(shown.layers[number - 1], receiver.at).map((link) => link.from)])].reverse().join(" › "),
  );
  const ways = shown.coding ? [] : new Set(paths);
  setText(byId("why"), [`${receiver.host} gets ${counted(receiver.layers, "layer")}${because}.`, ...ways].join("\n"));
}

function renderTiles() {
  renderVideos(state.measured, session()?.name, state.picked.host, (host) => pick({ host }));
}

async function act(event) {
  setText(byId("complaint"), "");
  await request("lab/events", event).catch((error) => setText(byId("complaint"), error.message));
}

function log(text) {
  const list = byId("log");
  list.prepend(element("li", {}, element("time", {}, new Date().toTimeString().slice(0, 8)), text));
  while (list.children.length > 100) list.lastChild.remove();
}

function setConnected(connected) {
  document.body.classList.toggle("offline", !connected);
  setText(byId("connection"), connected ? "Live" : "Disconnected");
  byId("lost").hidden = connected || !byId("token-form").hidden;
}

async function lookForLab() {
  try {
    const { running, simulated } = await request("lab");
    byId("simulated").hidden = !simulated;
    if (running && !state.inLab) {
      state.inLab = true;
      const measured = (entries) => {
        state.measured = entries;
        renderTiles();
      };
      follow("lab/stream", { measured, pictures: showPictures });
      render();
    }
  } catch (error) {
    byId("token-form").hidden = error.status !== 401;
    setConnected(false);
  }
}

function remember(status) {
  const now = Date.now();
  const points = ({ name, fairness }) => {
    const known = state.history.get(name) ?? [];
    const recent = known.filter((_, index) => (known[index + 1]?.[0] ?? now) > now - HISTORY_MS);
    const steady = status.settled || now - (recent.at(-1)?.[0] ?? 0) > 2000;
    return fairness === null || !steady ? recent : [...recent, [now, fairness]];
  };
  state.history = new Map(status.sessions.map((listed) => [listed.name, points(listed)]));
}

byId("sessions").onchange = ({ target }) => choose(target.value);
byId("links").onchange = ({ target }) => pick({ link: target.value });
byId("cut").onclick = () => act({ [chosenLink().up ? "fail" : "restore"]: chosenLink().id });
byId("link-form").onsubmit = (event) => {
  event.preventDefault();
  act({ link: chosenLink().id, capacity: byId("capacity").value });
};
byId("token-form").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value);
  location.reload();
};
byId("zoom-in").onclick = () => graph.zoom(1.3);
byId("zoom-out").onclick = () => graph.zoom(1 / 1.3);
byId("fit").onclick = () => graph.fit();
byId("theme").onclick = () => {
  localStorage.setItem("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  prefersDark.onchange();
};
prefersDark.onchange = () => {
  applyTheme();
  graph.restyle();
};
document.addEventListener("keydown", ({ key }) => key === "Escape" && pick({}));
setInterval(() => drawHistory(byId("history"), state.history.get(session()?.name) ?? [], Date.now()), 1000);

lookForLab();
follow(
  "events",
  {
    status(status) {
      if (document.body.classList.contains("offline")) lookForLab();
      setConnected(true);
      state.status = status;
      remember(status);
      render();
    },
    join: ({ host, session: name }) => log(`${host} joins ${name}`),
    leave: ({ host, session: name }) => log(`${host} leaves ${name}`),
    layers: ({ host, layers }) => log(`${host} now gets ${counted(layers, "layer")}`),
    rates: ({ session: name, rates_bps }) => rates_bps.length && log(`${name} has layers of ${rates_bps.map(rate).join(" + ")}`),
    link: ({ id, up, capacity_bps }) => log(up ? `${id} is up at ${rate(capacity_bps)}` : `${id} is down`),
  },
  () => setConnected(false),
);
