// The figures and charts of the chosen sessions, and the graph's caption.

import { HISTORY_MS, drawHistory, drawRates } from "./charts.js";
import { byId, counted, element, layerColour, layerDashes, percent, rate, setText, shape, sum } from "./dom.js";
import { MAX_LINES } from "./model.js";

let fairness = new Map(); // each session's recent points of time and fairness
let charted;

export function remember(model) {
  const now = Date.now();
  const points = (session) => {
    const known = fairness.get(session.name) ?? [];
    const recent = known.filter((_, index) => (known[index + 1]?.[0] ?? now) > now - HISTORY_MS);
    const isSteady = model.settled || now - (recent.at(-1)?.[0] ?? 0) > 2000;
    return session.fairness === null || !isSteady ? recent : [...recent, [now, session.fairness]];
  };
  fairness = new Map([...model.sessions].map(([name, session]) => [name, points(session)]));
}

export function renderFigures({ session, sessions, receivers }, pickedHost) {
  const isOffAir = sessions.length > 0 && sessions.every(({ on_air }) => on_air === false);
  const measured = sessions.filter(({ measured_bps }) => measured_bps != null);
  const delivered = sum(measured.map(({ measured_bps }) => measured_bps));
  const lost = sum(measured.map(({ measured_bps, loss }) => (loss < 1 ? (measured_bps * loss) / (1 - loss) : 0)));
  const slowest = receivers.reduce((least, { session, rate_bps }) => Math.min(least, session.on_air === false ? 0 : rate_bps), Infinity);
  const held = receivers.filter(({ heldBy }) => heldBy).length;
  byId("measures").classList.toggle("off-air", isOffAir);
  byId("delivered").classList.toggle("bad", isOffAir);
  setText(byId("delivered"), isOffAir ? "Off air" : measured.length ? rate(delivered) : "–");
  setText(byId("planned"), `${rate(sum(sessions.map(({ planned_bps }) => planned_bps ?? 0)))} planned`);
  setText(byId("quality-name"), session ? "Fairness" : "Slowest receiver");
  setText(byId("quality"), session ? (session.fairness?.toFixed(3) ?? "–") : receivers.length ? rate(slowest) : "–");
  setText(byId("loss"), lost ? `${percent(lost / (lost + delivered))} lost` : "");
  setText(byId("audience"), receivers.length.toLocaleString("en"));
  setText(byId("held"), held ? `${held.toLocaleString("en")} held back` : "");
  byId("charts").hidden = !session;
  charted = session?.name;
  if (session) drawRates(byId("rates"), session, pickedHost);
  drawFairness();
}

function drawFairness() {
  if (charted) drawHistory(byId("history"), fairness.get(charted) ?? [], Date.now());
}
setInterval(drawFairness, 1000);

export function renderCaption(model, scope) {
  setText(byId("summary"), `${described(model, scope)} · ${counted(model.switches.length, "switch", "switches")}, ${counted(model.links.length, "link")}`);
  byId("summary").classList.toggle("bad", scope.hasEnded);
  byId("empty").hidden = model.switches.length > 0;
  const entries = scope.lines.slice(0, MAX_LINES).map(({ label, detail = "" }, index) => {
    const line = shape("path", { d: "M0 4h30", stroke: layerColour(index), "stroke-width": 3.5, "stroke-dasharray": layerDashes(index).join(" ") });
    return element("li", {}, shape("svg", { "aria-hidden": true }, line), `${label} `, element("span", { className: "quiet" }, detail));
  });
  byId("legend").replaceChildren(...entries);
}

function described(model, { name, session, sessions, lineUp, hasEnded }) {
  if (session) return `${name} from ${session.source} · ${session.routing}${session.multipath ? " multipath" : ""} routing`;
  if (lineUp) return `${name} is a line-up, with ${sessions.length} of ${counted(lineUp.channels.length, "channel")} open`;
  if (hasEnded) return `${name} has ended`;
  return name ? `${name} is an idle channel of ${model.lineUpOf.get(name).name}` : counted(sessions.length, "session");
}
