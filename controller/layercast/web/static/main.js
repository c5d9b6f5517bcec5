// The page: it draws the controller's latest view as the user's choice asks for.

import { show, stayConnected } from "./access.js";
import { choose, chooseSession, chosen, onChoice, pick } from "./choice.js";
import { byId, element, keep, setText } from "./dom.js";
import { refreshEvents, showEvents } from "./events.js";
import { remember, renderCaption, renderFigures } from "./figures.js";
import { Graph } from "./graph.js";
import { renderInspector } from "./inspector.js";
import * as listings from "./listings.js";
import { catalogue, modelOf, pickedBy, scopeOf } from "./model.js";
import { searchIn } from "./search.js";
import { editSession } from "./session_form.js";
import { Table } from "./table.js";
import { renderVideos, showPictures } from "./videos.js";
import { renderWarnings } from "./warnings.js";

const TABS = { Receivers: listings.receivers, Links: listings.links, Sessions: listings.sessions, Switches: listings.switches, Events: null };

let [model, scope, listing, lab] = [null, null, null, null];
let revealed = ""; // the pick that the graph and the table have last gone to

const table = new Table(byId("table"), byId("rows"), (sort) => choose({ sort }, { isStep: false }));
const graph = new Graph(byId("graph"), ({ node, link }) => {
  if (node?.kind === "host") pick({ viewer: scope.receivers.find(({ at }) => at === node.name)?.host ?? node.name });
  else pick({ switch: node?.name, link: link?.id });
});

function takeView(view) {
  const isFirst = !model;
  [model, scope] = [modelOf(view), null];
  show("Live");
  remember(model);
  searchIn(model);
  const [only, other] = catalogue(model);
  if (isFirst && chosen().session === undefined) choose({ session: only && !other ? only.name : "" }, { isStep: false });
  else render();
}

function render() {
  if (!model) return;
  const choice = chosen();
  if (scope?.name !== (choice.session ?? "")) {
    [scope, listing] = [scopeOf(model, choice.session ?? ""), null];
    renderSessionChoice();
    renderWarnings(model, scope);
    renderCaption(model, scope);
  }
  const picked = pickedBy(choice, model, scope);
  renderFigures(scope, choice.viewer);
  renderInspector(choice, model, scope, picked, lab);
  renderVideos(lab?.measured ?? [], scope, choice.viewer);
  renderTabs(choice, picked);
  graph.show(model, scope, picked);
  const pickedNames = JSON.stringify([choice.viewer, choice.link, choice.switch]);
  if (pickedNames === revealed) return;
  revealed = pickedNames;
  setText(byId("complaint"), "");
  if (!(choice.viewer || choice.link || choice.switch)) return;
  graph.reveal();
  if (!byId("table").hidden) table.scrollToPicked();
  byId("inspector").scrollIntoView({ block: "nearest" });
}

function renderSessionChoice() {
  const option = (value, text = value) => element("option", { value }, text);
  const entries = [{ name: "" }, ...catalogue(model), ...(scope.hasEnded ? [{ name: scope.name, hasEnded: true }] : [])];
  keep(byId("sessions"), entries, ({ name, channels, hasEnded }) => JSON.stringify([name, channels?.length, hasEnded]), ({ name, channels, hasEnded }) => {
    if (channels) return element("optgroup", { label: `Line-up ${name}` }, option(name, `${name}: all channels`), ...channels.map((channel) => option(channel)));
    return option(name, hasEnded ? `${name} (ended)` : name || "All sessions");
  });
  if (byId("sessions").value !== scope.name) byId("sessions").value = scope.name;
  byId("edit-session").hidden = !scope.name || scope.hasEnded;
}

function renderTabs(choice, { link }) {
  const shown = Object.hasOwn(TABS, choice.tab) ? choice.tab : scope.name && !scope.lineUp ? "Receivers" : "Sessions";
  const create = (tab) => element("button", { type: "button", role: "tab", onclick: () => choose({ tab, sort: undefined }) }, tab, element("small"));
  byId("table").hidden = !TABS[shown];
  showEvents(model, TABS[shown] ? null : { session: scope.name, host: choice.viewer ?? "" });
  if (TABS[shown]) {
    if (listing?.name !== shown) listing = { name: shown, ...TABS[shown](model, scope, lab) };
    const isPicked = { Receivers: ({ host }) => host === choice.viewer, Links: (row) => row === link, Sessions: ({ name }) => name === scope.name, Switches: ({ name }) => name === choice.switch };
    table.show(listing, choice.sort, isPicked[shown]);
  }
  keep(byId("tabs"), Object.keys(TABS), String, create, (made, tab) => {
    made.ariaSelected = tab === shown;
    setText(made.lastChild, tab === shown && TABS[tab] ? listing.rows.length.toLocaleString("en") : "");
  });
}

function takeMeasured(measured) {
  const running = (entries) => JSON.stringify(entries.map(({ session, host }) => [session, host]));
  const hasChanged = running(measured) !== running(lab.measured);
  lab.measured = measured;
  if (hasChanged) listing = null;
  if (hasChanged) render();
  else if (scope) renderVideos(measured, scope, chosen().viewer);
}

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
function applyTheme() {
  document.documentElement.dataset.theme = localStorage.getItem("theme") ?? (prefersDark.matches ? "dark" : "light");
  graph.redraw();
}
prefersDark.onchange = applyTheme;
byId("theme").onclick = () => {
  localStorage.setItem("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  applyTheme();
};
applyTheme();

byId("sessions").onchange = ({ target }) => chooseSession(target.value);
byId("new-session").onclick = () => model && editSession(model);
byId("edit-session").onclick = () => model && editSession(model, model.lineUpOf.get(scope.name)?.name ?? scope.name);
byId("zoom-in").onclick = () => graph.zoom(1.5);
byId("zoom-out").onclick = () => graph.zoom(1 / 1.5);
byId("fit").onclick = () => graph.fit();
document.addEventListener("keydown", (event) => {
  if (event.target.closest("input, textarea, select, dialog")) return;
  if (event.key === "Escape") pick();
  if (event.key !== "/") return;
  event.preventDefault();
  byId("search").focus();
});
// By a double click's second half, a button may have become its own opposite, as Leave does Join.
document.addEventListener("click", (event) => {
  if (event.detail < 2 || !event.target.closest("button:not(.repeats)")) return;
  event.preventDefault();
  event.stopPropagation();
}, { capture: true });

onChoice(render);
stayConnected(({ running }) => {
  lab = running ? { measured: [] } : null;
  refreshEvents();
  const dashboard = { status: takeView, news: refreshEvents };
  return lab ? { dashboard, "lab/stream": { measured: takeMeasured, pictures: showPictures } } : { dashboard };
});
