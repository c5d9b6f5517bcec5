// The two small charts.

import { layerColour, rate, shape } from "./dom.js";

const LEFT = 58;
const RIGHT = 440;
const MAX_BARS = 120;
export const HISTORY_MS = 120_000;

function gridline(y, label) {
  return [
    shape("line", { class: "rule", x1: LEFT, x2: RIGHT, y1: y, y2: y }),
    shape("text", { x: LEFT - 6, y: y + 3.5, "text-anchor": "end" }, label),
  ];
}

// A bar of layers per receiver, slowest first, under a line at its isolated rate.
export function drawRates(svg, session, pickedHost) {
  const [top, bottom] = [8, 106];
  const all = [...(session?.receivers ?? [])].sort((a, b) => a.isolated_bps - b.isolated_bps || a.rate_bps - b.rate_bps);
  const shown = all.filter((_, index) => (all.length - 1 - index) % Math.ceil(all.length / MAX_BARS) === 0);
  if (!shown.length) return svg.replaceChildren(shape("text", { x: 220, y: 62, "text-anchor": "middle" }, "Nobody has joined."));
  const fastest = Math.max(...shown.map((receiver) => receiver.rate_bps));
  const ceiling = Math.max(fastest, Math.min(shown.at(-1).isolated_bps, 2.5 * fastest || Infinity), 1);
  const y = (bps) => bottom - (Math.min(bps, ceiling) / ceiling) * (bottom - top);
  const step = (RIGHT - LEFT) / shown.length;
  const gap = step > 8 ? step * 0.14 : 0;

  const parts = [];
  let [total, lastLabel] = [0, Infinity];
  for (const layer of session.layers) {
    total = session.mode === "replicated" ? layer.rate_bps : total + layer.rate_bps;
    if (total <= ceiling * 1.001 && lastLabel - y(total) > 11) parts.push(...gridline((lastLabel = y(total)), rate(total)));
  }
  shown.forEach((receiver, position) => {
    const x = LEFT + position * step;
    const bar = shape("g", { opacity: pickedHost && pickedHost !== receiver.host ? 0.35 : 1 });
    let below = 0;
    for (const number of receiver.layer_numbers) {
      const above = below + session.layers[number - 1].rate_bps;
      const height = Math.max(0.5, y(below) - y(above) - 1.2);
      bar.append(shape("rect", { x: x + gap, y: y(above) + 1.2, width: step - 2 * gap, height, rx: gap && 2, fill: layerColour(number - 1) }));
      below = above;
    }
    bar.append(shape("title", {}, `${receiver.host}: ${rate(receiver.rate_bps)} of ${rate(receiver.isolated_bps)}`));
    parts.push(bar);
    const maxLength = Math.floor(step / 6);
    const name = receiver.host.length > maxLength ? `…${receiver.host.slice(1 - maxLength)}` : receiver.host;
    if (maxLength >= 5) parts.push(shape("text", { x: x + step / 2, y: bottom + 14, "text-anchor": "middle" }, name));
  });
  const outline = shown.map((receiver, position) => `${position ? "V" : `M${LEFT} `}${y(receiver.isolated_bps)}h${step}`);
  svg.replaceChildren(...parts, shape("path", { class: "ceiling", d: outline.join("") }));
}

// `points` are [time, fairness], oldest first; each holds until the next.
export function drawHistory(svg, points, now) {
  const [top, bottom] = [6, 36];
  const lowest = Math.min(0.8, Math.floor(5 * Math.min(...points.map(([, value]) => value))) / 5);
  const x = (time) => Math.max(LEFT, RIGHT - ((now - time) / HISTORY_MS) * (RIGHT - LEFT));
  const y = (value) => bottom - ((value - lowest) / (1 - lowest)) * (bottom - top);
  const parts = [...gridline(top, "1.0"), ...gridline(bottom, lowest.toFixed(1))];
  if (points.length) {
    const start = x(points[0][0]);
    const line = `M${start} ${y(points[0][1])}${points.map(([time, value]) => `H${x(time)}V${y(value)}`).join("")}H${RIGHT}`;
    parts.push(shape("path", { class: "under-trend", d: `${line}V${bottom}H${start}Z` }), shape("path", { class: "trend", d: line }));
  }
  svg.replaceChildren(...parts);
}
