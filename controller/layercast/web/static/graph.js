// The network: a grey pipe per link, with a coloured line inside it for each layer or session
// that it carries.

import { layerDashes, layerVariable, rate } from "./dom.js";

const CROWDED = 40; // nodes; beyond it, labels wait for a zoom and idle hosts are left out
const LINE = 4.4;
export const MAX_LINES = 6;

export class Graph {
  constructor(container, onPick) {
    this.cy = cytoscape({ container, minZoom: 0.05, maxZoom: 2.2, autounselectify: true, boxSelectionEnabled: false });
    this.cy.on("tap", (event) => onPick(event.target === this.cy ? {} : event.target.data()));
    this.cy.on("scrollzoom pinchzoom dragpan", () => (this.steered = true));
    this.cy.on("drag", "node", ({ target }) => this.placeSideways(target.connectedEdges()));
    new ResizeObserver(() => this.cy.resize() && !this.steered && this.fit()).observe(container);
    this.restyle();
  }

  fit() {
    this.steered = false;
    this.cy.fit(undefined, 36);
    this.cy.panBy({ x: 0, y: 14 }); // clear of the legend
  }

  zoom(factor) {
    this.steered = true;
    const renderedPosition = { x: this.cy.width() / 2, y: this.cy.height() / 2 };
    this.cy.zoom({ level: this.cy.zoom() * factor, renderedPosition });
  }

  restyle() {
    const page = getComputedStyle(document.documentElement);
    const colour = (name) => page.getPropertyValue(name).trim();
    const text = {
      "font-family": "Inter, system-ui, sans-serif", "min-zoomed-font-size": 7,
      "text-outline-color": colour("--card"), "text-outline-width": 2.5,
    };
    const rules = {
      node: {
        ...text, label: "data(label)", color: colour("--ink"), "font-size": 13, "text-valign": "bottom",
        "text-margin-y": 5, "text-wrap": "ellipsis", "text-max-width": 120, "border-width": 2,
        "background-color": colour("--card"), "border-color": colour("--quiet"),
      },
      "node.switch": { shape: "round-rectangle", width: "data(width)", height: 30, "text-valign": "center", "text-margin-y": 0, "text-outline-width": 0 },
      "node.segment": { shape: "ellipse", "border-style": "dotted" },
      "node.host": { width: 16, height: 16, color: colour("--quiet") },
      "node.host[?above]": { "text-valign": "top", "text-margin-y": -5 },
      "node.member, node.source": {
        width: 20, height: 20, "font-weight": 600, color: colour("--ink"),
        "background-color": colour("--ink"), "border-color": colour("--card"),
      },
      "node.source": { shape: "diamond", width: 36, height: 36, "background-color": colour("--accent") },
      "node.idle": { "border-color": colour("--busy"), color: colour("--quiet") },
      "node.gone": { "border-style": "dashed", "border-color": colour("--bad") },
      "node.picked": { "outline-width": 4, "outline-color": colour("--accent") },
      edge: { "curve-style": "straight", "source-endpoint": "data(shift)", "target-endpoint": "data(shift)" },
      "edge.pipe": { width: "data(width)", "line-color": colour("--pipe"), "z-index": 1 },
      "edge.pipe.busy": { "line-color": colour("--busy") },
      "edge.pipe.picked": { "underlay-color": colour("--accent"), "underlay-opacity": 0.3, "underlay-padding": 13 },
      "edge.pipe.down": { width: 3, "line-color": colour("--bad"), "line-style": "dashed" },
      "edge.pipe[label]": {
        ...text, label: "data(label)", color: colour("--quiet"), "font-size": 10,
        "text-rotation": "autorotate", "text-margin-x": "data(aside.x)", "text-margin-y": "data(aside.y)",
      },
      "edge.pipe.down[label]": { color: colour("--bad"), "font-weight": 700, "font-size": 12 },
      "edge.layer": { width: 3, events: "no", "z-index": 2 },
      ".faded": { opacity: 0.25 },
    };
    for (let index = 0; index < MAX_LINES; index++) {
      const dashes = layerDashes(index);
      rules[`edge.layer-${index}`] = {
        "line-color": colour(layerVariable(index)),
        ...(dashes.length && { "line-style": "dashed", "line-dash-pattern": dashes }),
      };
    }
    this.cy.style(Object.entries(rules).map(([selector, style]) => ({ selector, style })));
  }

  // `drawing` has the `lines`, each with its `links`, and the `sources` and `receivers` to mark.
  show(status, drawing, picked) {
    const wanted = elementsOf(status, drawing, picked);
    const added = [];
    this.cy.batch(() => {
      this.cy.elements().filter((old) => !wanted.has(old.id())).remove();
      for (const [id, { data, classes }] of wanted) {
        const old = this.cy.getElementById(id);
        const look = JSON.stringify([data, classes]);
        if (old.empty()) added.push(this.cy.add({ data: { ...data, id, look, shift: "0px 0px", aside: { x: 0, y: 0 } }, position: { x: added.length, y: 0 }, classes }));
        else if (old.data("look") !== look) old.data({ ...data, look }).classes(classes);
      }
    });
    const nodes = added.filter((made) => made.isNode());
    if (nodes.some((node) => node.hasClass("switch")) || added.some((made) => made.hasClass("trunk"))) this.arrange();
    else for (const node of nodes) this.fanOutHosts(node.neighborhood("node.switch"));
    this.placeSideways(this.cy.edges());
  }

  // The layout starts from random positions, so it gets a seeded generator: one network, one picture.
  arrange() {
    const random = Math.random;
    let seed = 11;
    Math.random = () => (seed = (seed * 16807) % 2147483647) / 2147483647;
    const byId = (a, b) => a.id().localeCompare(b.id());
    const switches = this.cy.nodes(".switch").sort(byId);
    try {
      this.cy.collection([...switches, ...this.cy.edges(".trunk").sort(byId)])
        .layout({ name: "fcose", quality: "proof", animate: false, fit: false, idealEdgeLength: () => 105, nodeRepulsion: () => 16000 })
        .run();
    } finally {
      Math.random = random;
    }
    const box = switches.boundingBox();
    const turn = box.h > box.w;
    const stretch = Math.min(1.5, Math.max(1, (this.cy.width() / this.cy.height()) * Math.min(box.h / box.w, box.w / box.h)));
    switches.positions((node) => {
      const { x, y } = node.position();
      return { x: (turn ? y : x) * stretch, y: turn ? x : y };
    });
    switches.forEach((hub) => this.fanOutHosts(hub));
    this.fit();
  }

  // Spreads a switch's hosts over the widest angle that its links to other switches leave free.
  fanOutHosts(hub) {
    if (hub.empty()) return;
    const { x, y } = hub.position();
    const angles = hub.neighborhood("node.switch").map((far) => Math.atan2(far.position("y") - y, far.position("x") - x)).sort((a, b) => a - b);
    const gaps = angles.map((angle, index) => [angle, (angles[index + 1] ?? angles[0] + 2 * Math.PI) - angle]);
    const [start, width] = gaps.sort((a, b) => b[1] - a[1])[0] ?? [0, 2 * Math.PI];
    const hosts = hub.neighborhood("node.host").sort((a, b) => a.id().localeCompare(b.id()));
    const step = Math.min(1.0, width / (hosts.length + 1));
    const reach = Math.max(112, 26 / step);
    hosts.forEach((host, index) => {
      const angle = start + width / 2 + step * (index - (hosts.length - 1) / 2);
      host.position({ x: x + reach * Math.cos(angle) * 1.15, y: y + reach * Math.sin(angle) });
    });
  }

  // Lines run side by side, and labels beside them, at whatever angle their link has.
  placeSideways(edges) {
    this.cy.batch(() =>
      edges.forEach((edge) => {
        const [from, to] = [edge.source().position(), edge.target().position()];
        const angle = Math.atan((to.y - from.y) / (to.x - from.x)) || 0;
        const at = (distance) => ({ x: distance * Math.sin(angle), y: -distance * Math.cos(angle) });
        const { x, y } = at(edge.data("offset"));
        const placed = JSON.stringify([angle, edge.data("offset"), edge.data("width")]);
        if (placed === edge.data("placed")) return;
        for (const host of edge.connectedNodes(".host")) host.data("above", 2 * host.position("y") < from.y + to.y - 30);
        edge.data({ placed, shift: `${x.toFixed(2)}px ${y.toFixed(2)}px`, aside: at((edge.data("width") ?? 0) / 2 + 8) });
      }),
    );
  }
}

export const utilisation = (link) => (link.capacity_bps === 0 ? -1 : (link.load_bps + link.unicast_bps) / (link.capacity_bps ?? 1e18));

// Each link once, as its busier direction.
export function linksOf(status) {
  const links = new Map();
  for (const link of status.links) {
    const known = links.get(link.id);
    if (!known || utilisation(link) > known.share) links.set(link.id, { ...link, share: utilisation(link), ends: known?.ends ?? [link.from, link.to] });
  }
  return [...links.values()];
}

// The links of a layer that lead to `node`, from the node back to the source.
export function linksToward(layer, node) {
  const into = Map.groupBy(layer.links, (link) => link.to);
  const reached = new Set([node]);
  const found = [];
  for (const at of reached) {
    for (const link of into.get(at) ?? []) {
      found.push(link);
      reached.add(link.from);
    }
  }
  return found;
}

function elementsOf(status, drawing, picked) {
  const elements = new Map();
  const hosts = new Set(status.hosts);
  const members = new Set(drawing.receivers.map((receiver) => receiver.at));
  const crowded = status.switches.length + hosts.size > CROWDED;
  const receiver = drawing.receivers.find(({ host }) => host === picked.host);
  const layers = drawing.lines.slice(0, MAX_LINES);
  const lit = layers.map((layer, index) => (receiver?.layer_numbers.includes(index + 1) ? linksToward(layer, receiver.at) : []));
  const litIds = lit.map((links) => new Set(links.map((link) => link.id)));
  const litNodes = new Set([receiver?.at, ...lit.flat().map((link) => link.from)]);
  const carried = layers.map((layer) => new Set(layer.links.map((link) => link.id)));
  const onTrees = new Set(layers.flatMap((layer) => layer.links.map((link) => link.to)));
  const add = (id, data, flags) => elements.set(id, { data, classes: Object.keys(flags).filter((name) => flags[name]) });
  const addNode = (name, flags) =>
    add(`node ${name}`, { label: name, width: Math.min(134, 18 + 7 * name.length), ...(flags.host && { node: name }) }, { ...flags, faded: receiver && !litNodes.has(name), picked: name === receiver?.at });

  for (const { name, connected } of status.switches) addNode(name, { switch: true, gone: !connected, idle: crowded && onTrees.size && !onTrees.has(name) });
  for (const { node } of status.segments ?? []) if (node) addNode(node, { switch: true, segment: true });
  for (const name of hosts) {
    const flags = { host: true, member: members.has(name), source: drawing.sources.includes(name) };
    if (!crowded || flags.member || flags.source) addNode(name, flags);
  }
  const parallel = new Map();
  for (const link of linksOf(status)) {
    const [source, target] = link.ends.map((end) => `node ${end}`).sort();
    if (!elements.has(source) || !elements.has(target)) continue;
    const rank = parallel.get(`${source}\n${target}`) ?? 0;
    parallel.set(`${source}\n${target}`, rank + 1);
    const bend = 15 * Math.ceil(rank / 2) * (rank % 2 ? 1 : -1);
    const lines = [...layers.keys()].filter((index) => carried[index].has(link.id));
    const load = link.load_bps + link.unicast_bps;
    const capacity = link.capacity_bps === null ? "" : rate(link.capacity_bps).replace(/ (.)b\/s/, "$1");
    const loaded = load && capacity ? `${Math.round(100 * link.share)}% of ${capacity}` : capacity;
    const label = !link.up ? "✕ down" : crowded && !load ? "" : loaded;
    const data = { source, target, link: link.id, label, offset: bend, width: lines.length ? LINE * lines.length + 5 : 5 };
    add(`pipe ${link.id}`, data, {
      pipe: true, trunk: !link.ends.some((end) => hosts.has(end)), down: !link.up, busy: link.share > 0.85,
      picked: link.id === picked.link, faded: receiver && link.up && !litIds.some((ids) => ids.has(link.id)),
    });
    lines.forEach((index, position) => {
      const offset = bend + LINE * (position - (lines.length - 1) / 2);
      const flags = { layer: true, [`layer-${index}`]: true, faded: receiver && !litIds[index].has(link.id) };
      add(`layer ${index} ${link.id}`, { source, target, offset }, flags);
    });
  }
  return elements;
}
