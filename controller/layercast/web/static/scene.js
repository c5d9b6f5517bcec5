// What the graph shows at one zoom, in pixels.
//
// Each node and label claims its box, and is shown only if that is free. So nothing is drawn on
// anything else, and detail appears as the user looks closer: a switch is a dot until its name fits,
// and its hosts are folded into it until they all fit.

import { percent, rate } from "./dom.js";
import { arrangeHosts } from "./layout.js";
import { MAX_LINES } from "./model.js";

const CROWD = 50; // With more switches in view than this, links are thin lines.
const CELL = 32;
const MARGIN = 30;
const LEAST_REACH = 24; // between a switch and its hosts
export const LINE = 4.4;

class Claims {
  cells = new Map();

  *cellsUnder({ x, y, width, height }) {
    for (let column = Math.floor((x - width / 2) / CELL); column <= (x + width / 2) / CELL; column++) {
      for (let row = Math.floor((y - height / 2) / CELL); row <= (y + height / 2) / CELL; row++) yield 4096 * column + row;
    }
  }

  isFree(box, owner) {
    for (const cell of this.cellsUnder(box)) if (this.cells.get(cell)?.some((other) => other !== owner && overlap(box, other))) return false;
    return true;
  }

  take(box) {
    for (const cell of this.cellsUnder(box)) {
      if (!this.cells.has(cell)) this.cells.set(cell, []);
      this.cells.get(cell).push(box);
    }
    return box;
  }
}

const overlap = (a, b) => 2 * Math.abs(a.x - b.x) < a.width + b.width && 2 * Math.abs(a.y - b.y) < a.height + b.height;
const shortened = (text) => (text.length > 20 ? `${text.slice(0, 9)}…${text.slice(-10)}` : text);

// `view` has the frame's size, its `scale`, and `project`, which turns a point into pixels.
export function sceneOf({ model, scope, picked, marks }, points, view, widthOf) {
  const claims = new Claims();
  const isInView = ({ x, y }, margin) => x > -margin && y > -margin && x < view.width + margin && y < view.height + margin;
  const lit = new Set([picked.node, ...picked.ways.flatMap((way) => way.nodes), ...(picked.link?.ends ?? [])].filter(Boolean));
  const isWanted = (node) => lit.has(node) || (marks.sources.has(node) && marks.sources.size <= MAX_LINES);
  const wantedHubs = new Set([...lit, ...marks.sources].filter(isWanted).map((node) => node.hub ?? node));
  const hasWanted = (hub) => wantedHubs.has(hub);

  const places = new Map();
  const hubs = [];
  for (const node of model.hubs) {
    const point = points.get(node.name);
    // Two squares of this size cannot touch, even if they stand diagonally.
    const size = Math.min(12, 0.7 * point.nearest * view.scale) * (marks.busy.has(node) ? 1 : 0.6);
    const place = { node, ...view.project(point), width: size, height: size, reach: (point.nearest * view.scale) / 2 };
    places.set(node, place);
    if (isInView(place, MARGIN)) hubs.push(claims.take(place));
  }
  const isCrowded = hubs.length > CROWD;
  hubs.sort((a, b) => hasWanted(b.node) - hasWanted(a.node));

  function name(place, folded) {
    const text = shortened(place.node.label);
    const count = folded ? String(folded) : "";
    const box = { ...place, width: widthOf(text, 13) + 16 + (folded ? widthOf(count, 11) + 12 : 0), height: 26 };
    if (claims.isFree(box, place)) claims.take(Object.assign(place, box, { text, count }));
  }

  const hosts = [];
  function unfold({ node: hub }, shown) {
    const spots = (marks.spots[hub.name] ??= arrangeHosts(hub, points));
    const fan = hub.hosts.map((node, index) => ({ node, ...view.project(spots[index]), ...(marks.sources.has(node) ? { width: 26, height: 26 } : { width: 17, height: 17 }) }));
    const kept = fan.filter(({ node }) => shown(node));
    if (!kept.every((place, index) => claims.isFree(place) && !kept.slice(0, index).some((other) => overlap(place, other)))) return false;
    for (const place of kept) places.set(place.node, claims.take(place));
    hosts.push(...kept);
    return true;
  }

  for (const place of hubs) if (hasWanted(place.node) || (!isCrowded && place.reach > 14)) name(place, 0);
  for (const place of hubs.filter(({ node }) => node.hosts.length)) {
    const hasRoom = !isCrowded && place.reach > LEAST_REACH;
    if (hasRoom && unfold(place, () => true)) continue;
    if (hasWanted(place.node)) unfold(place, isWanted);
    place.folded = place.node.hosts.filter((host) => !places.has(host));
    if (place.text) name(place, place.folded.length);
  }

  const labels = [];
  function label(text, size, spots, rest) {
    const [width, height] = [widthOf(text, size) + 4, size + 2];
    for (const { x, y, angle = 0 } of spots(width)) {
      // A slanted label claims a row of small boxes.
      const steps = Math.ceil(width / height);
      const along = (step) => (width - height) * (step / Math.max(1, steps - 1) - 0.5);
      const boxes = Array.from({ length: steps }, (_, step) => ({ x: x + along(step) * Math.cos(angle), y: y + along(step) * Math.sin(angle), width: height, height }));
      if (!boxes.every((box) => isInView(box, -height / 2) && claims.isFree(box))) continue;
      for (const box of boxes) claims.take(box);
      return labels.push({ text, size, x, y, angle, ...rest });
    }
  }
  for (const { node, x, y, height } of hosts.sort((a, b) => isWanted(b.node) - isWanted(a.node))) {
    const from = places.get(node.hub);
    const [down, right, gap] = [y > from.y - 15 ? 1 : -1, x > from.x ? 1 : -1, height / 2 + 8];
    label(shortened(node.label), 12.5, (width) => [{ x, y: y + down * gap }, { x: x + (right * (width + height + 2)) / 2, y }, { x, y: y - down * gap }], { node });
  }

  const links = [];
  const parallel = new Map();
  for (const link of [...marks.trunks, ...hosts.map(({ node }) => node.link)]) {
    const [from, to] = (link.from < link.to ? link.ends : link.ends.toReversed()).map((end) => places.get(end));
    const litLines = picked.ways.filter((way) => way.links.has(link)).map((way) => (scope.session ? way.number - 1 : 0));
    const isLit = litLines.length > 0 || link === picked.link || link.ends.includes(picked.node);
    // In a large network, the links that merely pass by would hide those of the switches in view.
    const endsInView = isInView(from, MARGIN) + isInView(to, MARGIN);
    if (!endsInView && !isLit && model.hubs.length > CROWD) continue;
    const pair = `${from.node.name}\n${to.node.name}`;
    const rank = parallel.get(pair) ?? 0;
    parallel.set(pair, rank + 1);
    const angle = Math.atan((to.y - from.y) / (to.x - from.x)) || 0;
    const isThin = !isLit && (isCrowded || (endsInView < 2 && model.hubs.length > CROWD));
    const aside = (isThin ? 3 : 17) * Math.ceil(rank / 2) * (rank % 2 ? 1 : -1);
    const [dx, dy] = [Math.sin(angle), -Math.cos(angle)];
    const lines = scope.lines.slice(0, MAX_LINES).flatMap((line, index) => (line.links.has(link) ? [index] : []));
    const shown = { link, x1: from.x + aside * dx, y1: from.y + aside * dy, x2: to.x + aside * dx, y2: to.y + aside * dy, dx, dy, lines, litLines, isLit, isThin };
    links.push(shown);
    const text = isThin ? "" : linkText(link);
    const beside = (side) => ({ x: (shown.x1 + shown.x2) / 2 + side * dx, y: (shown.y1 + shown.y2) / 2 + side * dy, angle });
    const clear = (LINE * lines.length + 5) / 2 + 7;
    if (text) label(text, 10, () => [beside(clear), beside(-clear)], { link, isLit });
  }
  return { nodes: [...hubs, ...hosts], links, labels, lit, isCrowded };
}

function linkText({ up, drain, loss, capacity_bps, share }) {
  if (!up) return "✕ down";
  if (drain) return drain.state === "safe" ? "drained" : "draining";
  if (loss) return `loses ${percent(loss)}`;
  const capacity = capacity_bps === null ? "" : rate(capacity_bps).replace(/ (.)b\/s/, "$1");
  return share ? `${percent(share)} of ${capacity}` : capacity;
}
