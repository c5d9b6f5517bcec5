// The view of all sessions: what each one delivers, and which links they fill.

import { byId, counted, element, keep, rate, setText } from "./dom.js";
import { MAX_LINES, utilisation } from "./graph.js";

const BUSIEST = 8;
const OTHER_TRAFFIC = { unicast: "unicast_bps", "plain groups": "plain_bps", "routers' feeds": "feeds_bps" };
const directionOf = (link) => JSON.stringify([link.id, link.from]);
const linksUsedBy = (session) => session.layers.flatMap((layer) => layer.links);
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const least = (numbers) => numbers.reduce((lowest, number) => Math.min(lowest, number), Infinity);

// What the graph draws: a line for each session, or one for all if there are too many to tell apart.
export function drawingOfAll({ sessions }) {
  const lines = sessions.map((session) => ({ label: session.name, links: linksUsedBy(session) }));
  return {
    lines: lines.length <= MAX_LINES ? lines : [{ label: "Any session", links: lines.flatMap((line) => line.links) }],
    sources: sessions.map((session) => session.source),
    receivers: sessions.flatMap((session) => session.receivers),
  };
}

export function renderOverview(status, pickedLink, onSession, onLink) {
  const rates = status.sessions.flatMap((session) => session.receivers.map((receiver) => receiver.rate_bps));
  setText(byId("all-slowest"), rates.length ? rate(least(rates)) : "–");
  setText(byId("all-throughput"), rate(sum(rates)));
  setText(byId("all-audience"), String(rates.length));
  renderBusiest(status, pickedLink, onLink);
  renderSessions(status.sessions, onSession);
}

function renderBusiest(status, pickedLink, onLink) {
  const busiest = status.links
    .filter((link) => link.up && link.load_bps + link.unicast_bps > 0)
    .sort((a, b) => utilisation(b) - utilisation(a))
    .slice(0, BUSIEST);
  const users = new Map(busiest.map((link) => [directionOf(link), new Set()]));
  for (const session of status.sessions) {
    for (const link of linksUsedBy(session)) users.get(directionOf(link))?.add(session.name);
  }
  const create = (link) =>
    row(`${link.from} → ${link.to}`, () => onLink(link.id), element("td", {}, element("progress")), element("td", { className: "number" }), element("td"));
  keep(byId("busiest"), busiest, directionOf, create, (made, link) => {
    const [, bar, load, carried] = made.children;
    const names = [...users.get(directionOf(link)), ...Object.keys(OTHER_TRAFFIC).filter((name) => link[OTHER_TRAFFIC[name]])];
    made.className = link.id === pickedLink ? "picked" : "";
    bar.firstChild.value = utilisation(link);
    setText(load, link.capacity_bps ? `${Math.round(100 * utilisation(link))}% of ${rate(link.capacity_bps)}` : rate(link.load_bps + link.unicast_bps));
    setText(carried, names.length > 2 ? counted(names.length, "stream") : names.join(", "));
    carried.title = names.join(", ");
  });
}

function renderSessions(sessions, onSession) {
  const create = ({ name }) => row(name, () => onSession(name), ...[0, 1, 2, 3].map(() => element("td", { className: "number" })));
  keep(byId("all-sessions"), sessions, ({ name }) => name, create, (made, { receivers }) => {
    const [, audience, ...figures] = made.children;
    const heldBack = receivers.filter((receiver) => receiver.alone_bps > receiver.isolated_bps);
    const slowest = (key) => (receivers.length ? rate(least(receivers.map((receiver) => receiver[key]))) : "");
    setText(audience, String(receivers.length));
    [slowest("rate_bps"), slowest("alone_bps"), String(heldBack.length)].forEach((text, index) => setText(figures[index], text));
  });
}

function row(name, onclick, ...cells) {
  return element("tr", {}, element("td", {}, element("button", { type: "button", className: "host", title: name, onclick }, name)), ...cells);
}
