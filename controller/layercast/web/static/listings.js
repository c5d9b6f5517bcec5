// The rows and columns of the four tables, each in the order that is most useful at first.

import { chooseSession, pick } from "./choice.js";
import { element, layerColour, percent, rate, setText, sum } from "./dom.js";
import { act } from "./inspector.js";
import { catalogue, linkLabel } from "./model.js";
import { sortedBy } from "./table.js";

// A cell keeps its button, so that the focus survives an update.
function button(cell, text, properties) {
  const made = cell.firstChild ?? cell.appendChild(element("button", { type: "button" }));
  setText(Object.assign(made, properties), text);
}

const named = (title, value, onclick) => ({ title, value, fill: (cell, row) => button(cell, value(row), { className: "name", title: value(row), onclick: () => onclick(row) }) });

const number = (title, width, value, format = String, className = "") => ({
  title, width, className: `number ${className}`, value: (row) => value(row) ?? -1,
  fill: (cell, row) => setText(cell, value(row) === undefined ? "" : format(value(row))),
});

const word = (title, width, value, toneOf, className = "") => ({
  title, width, className, value,
  fill: (cell, row) => cell.replaceChildren(element("span", { className: toneOf(value(row)), title: value(row) }, value(row))),
});

export function receivers(model, scope, lab) {
  const rows = [...scope.receivers];
  for (const session of scope.sessions) {
    const absent = new Map();
    const isOffered = lab && scope.session;
    for (const host of isOffered ? model.hosts : []) if (host !== session.source && !model.relay_hosts.includes(host)) absent.set(host, "");
    for (const host of session.refused ?? []) absent.set(host, "refused");
    for (const host of session.cut_off ?? []) absent.set(host, "cut off");
    for (const { host } of lab?.measured.filter((entry) => entry.session === session.name) ?? []) {
      if (model.nodes.get(host)?.link.up === false) absent.set(host, "cut off");
    }
    for (const { host } of absent.size ? session.receivers : []) absent.delete(host);
    for (const [host, heldBy] of absent) rows.push({ host, session, heldBy, isAbsent: true });
  }
  const isRunning = ({ host, session, isAbsent }) => !isAbsent || lab.measured.some((entry) => entry.host === host && entry.session === session.name);
  const toggle = (cell, row) => {
    const verb = isRunning(row) ? "Leave" : "Join";
    button(cell, verb, { className: "changes", ariaLabel: `${row.host}: ${verb}`, onclick: () => act("lab/events", "POST", { [verb.toLowerCase()]: row.host, session: row.session.name }) });
  };
  const gets = ({ session, rate_bps }) => (session.on_air === false && rate_bps ? 0 : rate_bps);
  const columns = [
    named("Host", ({ host }) => host, ({ host }) => pick({ viewer: host })),
    !scope.session && word("Session", 70, ({ session }) => session.name, () => ""),
    { title: scope.session?.mode === "replicated" ? "Stream" : "Layers", width: 58, value: ({ layer_numbers }) => layer_numbers?.at(-1) ?? 0, fill: fillLayers },
    number("Gets", 80, gets, (bps) => (bps ? rate(bps) : "nothing")),
    scope.session && number("Could get", 80, ({ isolated_bps }) => isolated_bps, rate, "wide"),
    word("Held back", 84, ({ heldBy }) => heldBy, (why) => (["unserved", "cut off", "refused"].includes(why) ? "bad" : "held"), "after-number"),
    lab && scope.session && { title: "Action", width: 62, className: "number", fill: toggle },
  ];
  return {
    rows: sortedBy(rows, ({ host }) => host), columns: columns.filter(Boolean),
    keyOf: ({ host, at, session }) => JSON.stringify([session.name, host, at === host ? null : at]),
    classOf: ({ isAbsent, heldBy }) => (isAbsent && !heldBy ? "absent" : ""),
  };
}

function fillLayers(cell, { session, layer_numbers }) {
  if (!layer_numbers) return cell.replaceChildren();
  const isSpelt = session.mode === "replicated" || session.layers.length > 3;
  const pips = (isSpelt ? layer_numbers.slice(-1) : session.layers.map((_, index) => index + 1)).map((layer) => {
    const colour = layerColour(layer - 1);
    return element("span", { className: "pip", style: layer_numbers.includes(layer) ? `background: ${colour}; border-color: ${colour}` : "" });
  });
  const text = session.mode === "replicated" ? layer_numbers.join() : `${layer_numbers.length}/${session.layers.length}`;
  cell.replaceChildren(...pips, element("span", { className: isSpelt ? "" : "unseen" }, text));
}

export function links(model, scope) {
  const holds = (link) => scope.holds.get(link) ?? 0;
  const isUsed = (link) => !scope.name || !link.up || holds(link) || scope.lines.some((line) => line.links.has(link));
  // A host's port that holds back only that host is of less interest than any shared link.
  const shared = (link) => (link.isTrunk || holds(link) > 1 ? 1 + holds(link) : 0);
  const rows = model.links.filter(isUsed).sort((a, b) => shared(b) - shared(a) || holds(b) - holds(a) || b.share - a.share);
  const load = (link) => {
    if (!link.up) return "down";
    if (link.drain) return link.drain.state === "safe" ? "drained" : "draining";
    return link.capacity_bps ? `${percent(link.share)} of ${rate(link.capacity_bps)}` : rate(link.load_bps + link.unicast_bps);
  };
  const columns = [
    named("Link", linkLabel, ({ id }) => pick({ link: id })),
    number("Holds back", 84, (link) => holds(link) || undefined, String, "held"),
    { ...number("Load", 128, ({ share }) => share), fill: (cell, link) => setText(cell, load(link)) },
    number("Measured", 84, ({ measured_bps }) => measured_bps ?? undefined, rate, "wide"),
  ];
  return { rows, columns, keyOf: ({ id }) => id };
}

export function sessions(model, scope) {
  const rowOf = (name, running, rest) => ({ name, running, viewers: running.flatMap((session) => session.receivers), ...rest });
  const open = (names) => names.map((name) => model.sessions.get(name)).filter(Boolean);
  const rows = (scope.lineUp ? [scope.lineUp] : catalogue(model)).flatMap(({ name, channels }) => [
    rowOf(name, open(channels ?? [name]), { channels }),
    ...(channels ?? []).map((channel) => rowOf(channel, open([channel]), { isChannel: true })),
  ]);
  const state = ({ channels, running }) => {
    const offAir = running.filter(({ on_air }) => on_air === false).length;
    if (channels) return offAir ? `${offAir} off air` : `${running.length} of ${channels.length} open`;
    return offAir ? "off air" : running.length ? "on air" : "idle";
  };
  const least = (key) => ({ viewers }) => (viewers.length ? viewers.reduce((lowest, viewer) => Math.min(lowest, viewer[key]), Infinity) : undefined);
  const columns = [
    named("Name", ({ name }) => name, ({ name }) => chooseSession(name)),
    word("State", 104, state, (text) => (text.endsWith("off air") ? "bad" : text === "on air" ? "good" : "quiet")),
    number("Viewers", 62, ({ viewers }) => viewers.length),
    number("Slowest", 80, least("rate_bps"), rate, "wide"),
    number("Held back", 76, ({ viewers }) => sum(viewers.map(({ heldBy }) => Boolean(heldBy))) || undefined, String, "held"),
  ];
  return { rows, columns, keyOf: ({ name }) => name, classOf: ({ isChannel, running }) => `${isChannel ? "channel" : ""} ${isChannel && !running.length ? "absent" : ""}` };
}

export function switches(model) {
  const state = ({ connected, drain }) => (drain ? (drain.state === "safe" ? "drained" : "draining") : connected ? "connected" : "no contact");
  const columns = [
    named("Switch", ({ label }) => label, ({ name }) => pick({ switch: name })),
    word("Address", 120, ({ address }) => address ?? "", () => "quiet", "wide"),
    word("State", 86, state, (text) => ({ connected: "quiet", "no contact": "bad" })[text] ?? "held"),
    number("Hosts", 52, ({ hosts }) => hosts.length),
    number("Entries", 62, ({ entries }) => entries),
  ];
  return { rows: sortedBy(model.hubs.filter(({ dpid }) => dpid), ({ label }) => label), columns, keyOf: ({ name }) => name };
}
