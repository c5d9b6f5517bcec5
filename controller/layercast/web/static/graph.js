// The graph's canvas: which part of the network is in view, and the gestures that move it.

import { arrange, arrangeHosts, boundsOf } from "./layout.js";
import { fontOf, paint } from "./paint.js";
import { sceneOf } from "./scene.js";

const PADDING = 38;
const LONGEST_LINK = 260; // in pixels, when the whole network is in view
const TAP = 6; // A pointer that has moved further than this has dragged.

// The nodes that a scope gives a look of their own, and what each scene would have to work out.
function marksOf(model, { sessions, receivers }) {
  const nodesOf = (names) => new Set(names.map((name) => model.nodes.get(name)).filter(Boolean));
  const sources = nodesOf(sessions.map(({ source }) => source));
  const viewers = nodesOf(receivers.map(({ at }) => at));
  const withoutLayers = receivers.filter(({ layer_numbers }) => !layer_numbers.length).map(({ at }) => at);
  const unserved = nodesOf([...withoutLayers, ...sessions.flatMap(({ cut_off }) => cut_off ?? [])]);
  const busy = new Set([...sources, ...viewers, ...unserved].map(({ hub }) => hub));
  return { sources, viewers, unserved, busy, trunks: model.links.filter(({ isTrunk }) => isTrunk), spots: Object.create(null) };
}

export class Graph {
  points = new Map();
  centre = { x: 0, y: 0 };
  scale = 100;

  constructor(canvas, onPick) {
    Object.assign(this, { canvas, onPick, pen: canvas.getContext("2d") });
    new ResizeObserver(() => (this.isSteered ? this.redraw() : this.fit())).observe(canvas);
    this.followPointers();
  }

  show(model, scope, picked) {
    if (model !== this.shown?.model) this.placeSwitches(model);
    const marks = scope === this.shown?.scope ? this.shown.marks : marksOf(model, scope);
    this.shown = { model, scope, picked, marks };
    if (this.isSteered) this.redraw();
    else this.fit();
  }

  placeSwitches({ hubs, links }) {
    const shape = JSON.stringify([hubs.map(({ name }) => name), links.filter(({ isTrunk }) => isTrunk).map(({ id }) => id)]);
    if (shape !== this.shape) this.points = hubs.length ? arrange(hubs, this.canvas.clientWidth / this.canvas.clientHeight || 1) : new Map();
    this.shape = shape;
  }

  fit() {
    this.isSteered = false;
    if (this.points.size) {
      const { hubs } = this.shown.model;
      this.frame([...this.points.values(), ...(hubs.length > 50 ? [] : hubs.flatMap((hub) => arrangeHosts(hub, this.points)))], LONGEST_LINK);
    }
    this.redraw();
  }

  frame(points, largestScale) {
    const { left, top, width, height } = boundsOf(points);
    this.centre = { x: left + width / 2, y: top + height / 2 };
    const fitting = Math.min((this.canvas.clientWidth - 2 * PADDING) / width, (this.canvas.clientHeight - 2 * PADDING) / height);
    this.scale = Math.max(1, Math.min(largestScale, fitting));
  }

  // Goes to what is picked, unless all of that can be seen already.
  reveal() {
    const { node, link, ways } = this.shown.picked;
    const nodes = [node, ...(link?.ends ?? []), ...ways.flatMap((way) => way.nodes)].filter(Boolean);
    const [places, hosts] = [this.canvas.scene?.isCrowded ? [] : this.scene().nodes, nodes.length === 1 ? node.hosts : []];
    const isSeen = (each) => places.some((place) => place.node === each && (place.text || each.kind === "host"));
    if ([...nodes, ...hosts].every(isSeen)) return;
    const hubs = [...new Set(nodes.map((each) => each.hub ?? each))].filter(({ name }) => this.points.has(name));
    const around = ({ x, y, nearest }) => [-1, 1].map((side) => ({ x: x + 0.7 * side * nearest, y: y + 0.7 * side * nearest }));
    if (hubs.length) this.frame(hubs.flatMap(({ name }) => around(this.points.get(name))), Infinity);
    this.isSteered = true;
    this.redraw();
  }

  // Zooms around a point, which is given in pixels from the middle, and then moves by `shift`.
  zoom(factor, around = { x: 0, y: 0 }, shift = { x: 0, y: 0 }) {
    const scale = Math.min(1e5, Math.max(1, this.scale * factor));
    for (const axis of ["x", "y"]) this.centre[axis] += around[axis] / this.scale - (around[axis] + shift[axis]) / scale;
    Object.assign(this, { scale, isSteered: true });
    this.redraw();
  }

  scene() {
    const { centre, scale, pen, canvas: { clientWidth: width, clientHeight: height } } = this;
    const project = ({ x, y }) => ({ x: (x - centre.x) * scale + width / 2, y: (y - centre.y) * scale + height / 2 });
    const widthOf = (text, size) => Object.assign(pen, { font: fontOf(size, 500) }).measureText(text).width;
    return sceneOf(this.shown, this.points, { width, height, scale, project }, widthOf);
  }

  redraw() {
    this.request ??= requestAnimationFrame(() => {
      const { canvas, pen } = this;
      this.request = null;
      if (!this.shown) return;
      Object.assign(canvas, { width: canvas.clientWidth * devicePixelRatio, height: canvas.clientHeight * devicePixelRatio });
      pen.scale(devicePixelRatio, devicePixelRatio);
      paint(pen, (canvas.scene = this.scene()), this.shown);
    });
  }

  // Returns the node or the link under a pointer.
  at({ offsetX: x, offsetY: y }) {
    const { nodes = [], links = [] } = this.canvas.scene ?? {};
    const nearest = (items, distance, most) => items.map((item) => [distance(item), item]).filter(([d]) => d <= most).sort(([a], [b]) => a - b)[0]?.[1];
    const toLink = ({ x1, y1, x2, y2 }) => {
      const along = Math.min(1, Math.max(0, ((x - x1) * (x2 - x1) + (y - y1) * (y2 - y1)) / ((x2 - x1) ** 2 + (y2 - y1) ** 2)));
      return Math.hypot(x1 + along * (x2 - x1) - x, y1 + along * (y2 - y1) - y);
    };
    const toNode = (place) => Math.max(Math.abs(place.x - x) - place.width / 2, Math.abs(place.y - y) - place.height / 2);
    return nearest(nodes, toNode, 5) ?? nearest(links.filter(({ isThin }) => !isThin), toLink, 10) ?? {};
  }

  // A mouse drags and its wheel zooms. On a touch screen one finger scrolls the page, and two steer.
  followPointers() {
    const { canvas } = this;
    const pointers = new Map();
    const fromMiddle = ({ offsetX, offsetY }) => ({ x: offsetX - canvas.clientWidth / 2, y: offsetY - canvas.clientHeight / 2 });
    const grip = () => {
      const [one, other = one] = pointers.values();
      return { x: (one.x + other.x) / 2, y: (one.y + other.y) / 2, span: Math.hypot(one.x - other.x, one.y - other.y) || 1 };
    };
    let moved = 0;
    canvas.onpointerdown = (event) => {
      if (!pointers.size) moved = 0;
      pointers.set(event.pointerId, fromMiddle(event));
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (!pointers.has(event.pointerId)) {
        const { node, link } = this.at(event);
        canvas.title = node?.label ?? "";
        canvas.style.cursor = node || link ? "pointer" : "grab";
        return;
      }
      const before = grip();
      pointers.set(event.pointerId, fromMiddle(event));
      const after = grip();
      const shift = { x: after.x - before.x, y: after.y - before.y };
      moved += Math.hypot(shift.x, shift.y);
      if (moved > TAP && (event.pointerType !== "touch" || pointers.size > 1)) this.zoom(after.span / before.span, before, shift);
    };
    canvas.onpointerup = canvas.onpointercancel = ({ pointerId }) => pointers.delete(pointerId);
    canvas.onclick = (event) => moved <= TAP && this.onPick(this.at(event));
    canvas.addEventListener("touchmove", (event) => event.touches.length > 1 && event.preventDefault(), { passive: false });
    const onWheel = (event) => {
      const pageScrolls = document.documentElement.scrollHeight > innerHeight;
      if (pageScrolls && !event.ctrlKey) return;
      event.preventDefault();
      this.zoom(1.002 ** (-event.deltaY * (event.deltaMode ? 30 : 1)), fromMiddle(event));
    };
    canvas.addEventListener("wheel", onWheel, { passive: false });
  }
}
