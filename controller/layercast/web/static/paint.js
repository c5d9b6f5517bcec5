// Painting a scene: a grey pipe for each link, with a coloured line inside it for each layer or
// session that it carries.

import { layerDashes, layerVariable } from "./dom.js";
import { LINE } from "./scene.js";

const FADED = 0.22;

export const fontOf = (size, weight = 400) => `${weight} ${size}px Inter, system-ui, sans-serif`;

export function paint(pen, scene, { scope, picked, marks }) {
  const style = getComputedStyle(document.documentElement);
  const colours = {};
  const colour = (name) => (colours[name] ??= style.getPropertyValue(name));
  const isFocused = picked.ways.length > 0 || (scene.isCrowded && scene.lit.size > 0);

  function stroke({ x1, y1, x2, y2, dx, dy }, name, width, alpha, dashes = [], aside = 0) {
    Object.assign(pen, { strokeStyle: colour(name), lineWidth: width, globalAlpha: alpha });
    pen.setLineDash(dashes);
    pen.beginPath();
    pen.moveTo(x1 + aside * dx, y1 + aside * dy);
    pen.lineTo(x2 + aside * dx, y2 + aside * dy);
    pen.stroke();
  }

  // The more lines cross each other, the lighter each one is.
  const lightness = (links) => Math.min(0.9, 13 / Math.sqrt(links.length)) * (isFocused ? 0.35 : 1);
  const [inUse, idle] = [lightness(scene.links.filter(({ lines }) => lines.length)), 0.7 * lightness(scene.links)];
  for (const shown of scene.links.toSorted((a, b) => a.isLit - b.isLit || b.isThin - a.isThin || a.lines.length - b.lines.length)) {
    const { link, lines, litLines, isLit, isThin } = shown;
    const alpha = isFocused && !isLit ? FADED : 1;
    if (link === picked.link) stroke(shown, "--accent", LINE * lines.length + 18, 0.3);
    if (!link.up) stroke(shown, "--bad", 2.5, 1, [6, 4]);
    else if (link.drain && !lines.length) stroke(shown, "--accent", 2.5, 1, [2, 4]);
    else if (isThin) stroke(shown, lines.length ? layerVariable(lines.at(-1)) : "--busy", 1, lines.length ? inUse : idle);
    else {
      stroke(shown, link.loss ? "--bad" : link.share > 0.85 ? "--busy" : "--pipe", LINE * lines.length + 5, link.loss ? 0.4 * alpha : alpha);
      lines.forEach((index, position) => {
        const isOthers = scope.session && litLines.length && !litLines.includes(index);
        stroke(shown, layerVariable(index), 3, isOthers ? FADED : alpha, layerDashes(index), LINE * (position - (lines.length - 1) / 2));
      });
    }
  }

  Object.assign(pen, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  const alphaOf = (node) => (isFocused && !scene.lit.has(node) ? 0.4 : 1);
  for (const place of scene.nodes) {
    pen.globalAlpha = alphaOf(place.node);
    paintNode(pen, place, { colour, marks, isPicked: place.node === picked.node || place.folded?.includes(picked.node) });
  }
  pen.setLineDash([]);
  for (const { text, size, x, y, angle, node, link, isLit } of scene.labels) {
    const isMarked = marks.viewers.has(node) || marks.sources.has(node);
    const isAmiss = link && (!link.up || link.loss > 0);
    pen.save();
    pen.translate(x, y);
    pen.rotate(angle);
    Object.assign(pen, { font: fontOf(size, isMarked ? 600 : 400), lineWidth: 3, strokeStyle: colour("--card") });
    pen.fillStyle = colour(isAmiss ? "--bad" : isMarked ? "--ink" : "--quiet");
    pen.globalAlpha = node ? alphaOf(node) : isFocused && !isLit ? FADED : 1;
    pen.strokeText(text, 0, 0);
    pen.fillText(text, 0, 0);
    pen.restore();
  }
}

// A switch that is only a dot takes the look of the most notable host that is folded into it.
function paintNode(pen, { node, x, y, width, height, text, count, folded = [] }, { colour, marks, isPicked }) {
  const standsFor = text ? [] : [node, ...folded];
  const among = (marked) => standsFor.some((each) => marked.has(each));
  const isSource = among(marks.sources);
  const fill = isSource ? "--accent" : among(marks.unserved) ? "--bad" : among(marks.viewers) ? (node.kind === "host" ? "--ink" : "--quiet") : "--card";
  const isAmiss = node.connected === false || folded.some((host) => marks.unserved.has(host));
  pen.beginPath();
  if (isSource) for (const [dx, dy] of [[0, -1], [1, 0], [0, 1], [-1, 0]]) pen.lineTo(x + (dx * width) / 2, y + (dy * height) / 2);
  else pen.roundRect(x - width / 2 + 0.75, y - height / 2 + 0.75, width - 1.5, height - 1.5, node.kind === "switch" ? Math.min(7, width / 4) : height / 2);
  pen.closePath();
  if (isPicked) {
    pen.setLineDash([]);
    Object.assign(pen, { strokeStyle: colour("--accent"), lineWidth: 8 });
    pen.stroke();
  }
  // A faded node still hides the links behind it.
  const alpha = pen.globalAlpha;
  Object.assign(pen, { fillStyle: colour("--card"), globalAlpha: 1 }).fill();
  Object.assign(pen, { fillStyle: colour(fill), globalAlpha: alpha }).fill();
  pen.setLineDash(node.connected === false || node.kind === "segment" || node.drain ? [3, 2] : []);
  const outline = isAmiss ? "--bad" : node.drain ? "--accent" : fill === "--card" ? "--quiet" : "--card";
  Object.assign(pen, { strokeStyle: colour(outline), lineWidth: width > 12 ? 1.5 : 0.8 });
  pen.stroke();
  if (!text) return;
  pen.font = fontOf(11, 600);
  const badge = count ? pen.measureText(count).width + 9 : 0;
  if (count) {
    pen.fillStyle = colour(isAmiss ? "--bad" : folded.some((host) => marks.viewers.has(host)) ? "--ink" : "--quiet");
    pen.beginPath();
    pen.roundRect(x + width / 2 - badge - 5, y - 8, badge, 16, 8);
    pen.fill();
    pen.fillStyle = colour("--card");
    pen.fillText(count, x + width / 2 - badge / 2 - 5, y + 0.5);
  }
  Object.assign(pen, { font: fontOf(13), fillStyle: colour("--ink") });
  pen.fillText(text, x - (count ? badge / 2 + 1 : 0), y + 0.5);
}
