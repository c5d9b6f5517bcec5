// The controller's view (web/dashboard.py) as linked objects, and the part that a choice covers.

import { counted, naturalKey, rate } from "./dom.js";

export const MAX_LINES = 6;
const OTHER_TRAFFIC = { unicast: "unicast_bps", "plain groups": "plain_bps", "routers' feeds": "feeds_bps" };

const expand = (keys, rows) =>
  rows.map((row) => {
    const object = {};
    for (let index = 0; index < keys.length; index++) object[keys[index]] = row[index];
    return object;
  });

export function modelOf(view) {
  const nodes = new Map();
  const add = (name, kind, rest) => nodes.set(name, { name, label: name, kind, hosts: [], trunks: [], ...rest });
  for (const listed of view.switches) add(listed.name, "switch", listed);
  for (const name of view.hosts) add(name, "host");
  const links = expand(view.keys.links, view.links);
  for (const { from, to } of links) for (const name of [from, to]) if (!nodes.has(name)) add(name, "segment");
  const hubs = [...nodes.values()].filter(({ kind }) => kind !== "host");

  for (const link of links) {
    link.ends = [nodes.get(link.from), nodes.get(link.to)];
    link.share = link.capacity_bps ? (link.load_bps + link.unicast_bps) / link.capacity_bps : 0;
    const host = link.ends.find(({ kind }) => kind === "host");
    link.isTrunk = !host;
    if (host) {
      Object.assign(host, { link, hub: link.ends.find((end) => end !== host) });
      host.hub.hosts.push(host);
    } else for (const end of link.ends) end.trunks.push(link);
  }
  const linksById = new Map(links.map((link) => [link.id, link]));
  for (const drain of view.drains) {
    for (const id of drain.links) if (linksById.has(id)) linksById.get(id).drain = drain;
    if (drain.kind === "switch" && nodes.has(drain.name)) nodes.get(drain.name).drain = drain;
  }

  const sessions = new Map(view.sessions.map((session) => [session.name, session]));
  for (const session of view.sessions) {
    session.receivers = expand(view.keys.receivers, session.receivers);
    for (const receiver of session.receivers) {
      Object.assign(receiver, { session, bottleneck: linksById.get(receiver.bottleneck) });
      receiver.heldBy = heldBy(receiver);
    }
  }
  const lineUps = view.line_ups.map(({ name, channels }) => ({ name, channels: Array.from({ length: channels }, (_, k) => `${name}-${k + 1}`) }));
  const lineUpOf = new Map(lineUps.flatMap((lineUp) => lineUp.channels.map((channel) => [channel, lineUp])));
  return { ...view, nodes, hubs, links, linksById, sessions, lineUps, lineUpOf, relabel: labelSwitches(hubs) };
}

// A word for what keeps a receiver from the best that its session has, or "" if nothing does.
function heldBy({ session, at, layer_numbers, reason, limit_bps, isolated_bps, alone_bps, bottleneck }) {
  if (!layer_numbers.length) return "unserved";
  if (!reason) return "";
  if (limit_bps !== null && limit_bps <= isolated_bps * 1.001) return "limit";
  if (alone_bps > isolated_bps) return "sessions";
  if (layer_numbers.at(-1) === session.layers.length) return "";
  if (!bottleneck) return "itself";
  return bottleneck.to === at || bottleneck.from === at ? "own link" : "network";
}

// Gives bridges of one name, and switches without one, labels that are short and that differ.
// Returns a function that puts those labels into a text.
function labelSwitches(hubs) {
  const labels = new Map();
  for (const [bridge, alike] of Map.groupBy(hubs.filter(({ dpid }) => dpid), ({ bridge }) => bridge ?? "")) {
    const byAddress = Map.groupBy(alike, ({ address }) => address);
    let digits = 2;
    while (digits < 16 && new Set(alike.map(({ dpid }) => dpid.slice(-digits))).size < alike.length) digits++;
    for (const hub of alike.filter(({ name, dpid }) => name === dpid || (name === bridge && alike.length > 1))) {
      if (!bridge) hub.label = `0x${hub.dpid.replace(/^0+(?=.)/, "")}`;
      else if (hub.address && byAddress.get(hub.address).length === 1) hub.label = `${bridge}@${hub.address}`;
      else hub.label = `${bridge}·${hub.dpid.slice(-digits)}`;
      labels.set(hub.name, hub.label);
    }
  }
  const bridges = [...labels.keys()].filter((name) => !/^[0-9a-f]{16}$/.test(name)).map((name) => name.replace(/\W/g, "\\$&"));
  const pattern = new RegExp(`\\b(${["[0-9a-f]{16}", ...bridges].join("|")})\\b`, "g");
  return (text) => (labels.size ? text.replace(pattern, (name) => labels.get(name) ?? name) : text).replaceAll(" -> ", " → ").replace(/`(.*?)`/g, "“$1”");
}

// The sessions that a name covers, and the lines that the graph draws for them.
export function scopeOf(model, name) {
  const session = model.sessions.get(name);
  const lineUp = model.lineUps.find((listed) => listed.name === name);
  const names = !name ? [...model.sessions.keys()] : (lineUp?.channels ?? [name]);
  const sessions = names.map((each) => model.sessions.get(each)).filter(Boolean);
  const receivers = sessions.flatMap((each) => each.receivers);
  const linksOf = (layers) => new Set(layers.flatMap((layer) => layer.arcs.map((arc) => model.links[arc >> 1])));
  const noun = session?.mode === "replicated" ? "Stream" : "Layer";
  let lines;
  if (session) lines = session.layers.map((layer, k) => ({ label: `${noun} ${k + 1}`, detail: rate(layer.rate_bps), links: linksOf([layer]) }));
  else if (sessions.length <= MAX_LINES) lines = sessions.map((each) => ({ label: each.name, links: linksOf(each.layers) }));
  else lines = [{ label: `Any of ${counted(sessions.length, "session")}`, links: linksOf(sessions.flatMap((each) => each.layers)) }];

  // Any link but a viewer's own also holds back those whose layers have been slowed to fit it.
  const holds = new Map();
  for (const { at, bottleneck, heldBy } of receivers) {
    if (bottleneck && (heldBy || bottleneck !== model.nodes.get(at)?.link)) holds.set(bottleneck, (holds.get(bottleneck) ?? 0) + 1);
  }
  const hasEnded = Boolean(name) && !session && !lineUp && !model.lineUpOf.has(name);
  return { name, session, lineUp, sessions, receivers, lines, holds, hasEnded };
}

// Every session and line-up by name, with each line-up's channels after it, in their order.
export function catalogue(model) {
  const entries = [...model.lineUps, ...[...model.sessions.values()].filter(({ name }) => !model.lineUpOf.has(name))];
  return entries.map((entry) => [naturalKey(entry.name), entry]).sort(([a], [b]) => (a < b ? -1 : 1)).map(([, entry]) => entry);
}

// For each of a receiver's layers, the links that lead to it and their nodes, from the source on.
export function waysTo(model, { session, at, layer_numbers }) {
  return layer_numbers.map((number) => {
    const arcs = session.layers[number - 1].arcs.map((arc) => {
      const link = model.links[arc >> 1];
      return { link, tail: link.ends[arc & 1], head: link.ends[1 - (arc & 1)] };
    });
    const into = Map.groupBy(arcs, ({ head }) => head);
    const [nodes, links] = [new Set([model.nodes.get(at)]), new Set()];
    for (const node of nodes) {
      for (const { link, tail } of into.get(node) ?? []) {
        links.add(link);
        nodes.add(tail);
      }
    }
    return { number, links, nodes: [...nodes].filter(Boolean).reverse() };
  });
}

// The objects that the choice picks, as far as they still exist.
export function pickedBy(choice, model, scope) {
  const receivers = choice.viewer ? scope.receivers.filter(({ host }) => host === choice.viewer) : [];
  return {
    receivers,
    ways: receivers.flatMap((receiver) => waysTo(model, receiver)),
    node: model.nodes.get(receivers[0]?.at ?? choice.viewer ?? choice.switch),
    link: model.linksById.get(choice.link),
  };
}

// The names of all that a link carries.
export function carriedBy(model, link) {
  const index = model.links.indexOf(link);
  const sessions = [...model.sessions.values()].filter(({ layers }) => layers.some(({ arcs }) => arcs.includes(2 * index) || arcs.includes(2 * index + 1)));
  const names = sessions.length > MAX_LINES ? [counted(sessions.length, "session")] : sessions.map(({ name }) => name);
  return [...names, ...Object.keys(OTHER_TRAFFIC).filter((name) => link[OTHER_TRAFFIC[name]])];
}

export const linkLabel = ({ ends: [from, to] }) => `${from.label} → ${to.label}`;
