// One search for viewers, hosts, sessions, channels, switches and links.

import { pick } from "./choice.js";
import { byId, counted, element } from "./dom.js";
import { linkLabel } from "./model.js";

const MOST_SHOWN = 10;
const [input, list] = [byId("search"), byId("found")];
let [model, index, found, active] = [null, null, [], 0];

export function searchIn(latest) {
  [model, index] = [latest, null];
}

// An entry's `words` are what finds it, and its `choice` is what shows it.
function entriesOf({ sessions, lineUps, lineUpOf, nodes, links }) {
  const entries = [];
  const add = (label, detail, choice, ...others) => entries.push({ label, detail, choice, words: `\n${[label, ...others].join("\n")}\n`.toLowerCase() });
  const addSession = (name, detail) => add(name, detail, { session: name, tab: undefined, sort: undefined });
  for (const { name, channels } of lineUps) addSession(name, `line-up of ${counted(channels.length, "channel")}`);
  for (const name of sessions.keys()) if (!lineUpOf.has(name)) addSession(name, "session");
  for (const [name, lineUp] of lineUpOf) addSession(name, `${sessions.has(name) ? "channel" : "idle channel"} of ${lineUp.name}`);
  for (const { name, label, kind, dpid, address } of nodes.values()) if (kind !== "host") add(label, kind, { switch: name, tab: "Switches" }, name, dpid, address);
  const listed = new Set();
  for (const { name: session, receivers, cut_off, refused } of sessions.values()) {
    const addViewer = (viewer, detail, address) => listed.add(viewer) && add(viewer, `${detail} ${session}`, { session, viewer, tab: "Receivers" }, address);
    for (const { host, address } of receivers) addViewer(host, "viewer of", address);
    for (const host of cut_off ?? []) addViewer(host, "cut off from");
    for (const host of refused ?? []) addViewer(host, "kept out of");
  }
  for (const { name, kind, hub } of nodes.values()) if (kind === "host" && !listed.has(name)) add(name, `host on ${hub.label}`, { viewer: name });
  for (const link of links) {
    const [from, to] = link.ends.map(({ label }) => label);
    add(linkLabel(link), "link", { link: link.id, tab: "Links" }, link.id, `${from}-${to}`, `${to}-${from}`);
  }
  return entries;
}

// Whole names come first, then those that start with the text, and then those that hold all its words.
function matches(text) {
  index ??= entriesOf(model);
  const words = text.split(/\s+/);
  const ranks = [[], [], []];
  for (const entry of index) {
    if (words.every((word) => entry.words.includes(word))) ranks[entry.words.includes(`\n${text}\n`) ? 0 : entry.words.includes(`\n${text}`) ? 1 : 2].push(entry);
  }
  return ranks.flat();
}

function render(isOpen) {
  list.hidden = !isOpen;
  input.ariaExpanded = isOpen;
  const option = (entry, place) =>
    element("li", { id: `found-${place}`, role: "option", ariaSelected: place === active, onclick: () => go(entry) }, element("b", {}, entry.label), element("span", { className: "quiet" }, entry.detail));
  const more = found.length - MOST_SHOWN;
  const note = more > 0 ? `and ${more.toLocaleString("en")} more; type on to narrow it` : found.length ? "" : "Nothing has that name.";
  list.replaceChildren(...found.slice(0, MOST_SHOWN).map(option), ...(note && [element("li", { className: "quiet", role: "presentation" }, note)]));
  input.setAttribute("aria-activedescendant", isOpen && found.length ? `found-${active}` : "");
}

function go({ choice }) {
  input.value = "";
  input.blur();
  pick(choice);
}

input.oninput = input.onfocus = () => {
  const text = input.value.trim().toLowerCase();
  [found, active] = [text && model ? matches(text) : [], 0];
  render(Boolean(text && model));
};
input.onblur = () => render(false);
list.onmousedown = (event) => event.preventDefault(); // The input keeps the focus until the click.
input.onkeydown = (event) => {
  const [step, count] = [{ ArrowDown: 1, ArrowUp: -1 }[event.key], Math.min(MOST_SHOWN, found.length)];
  if (event.key === "Enter" && count) go(found[active]);
  if (!step || !count) return;
  event.preventDefault();
  active = (active + step + count) % count;
  render(true);
};
