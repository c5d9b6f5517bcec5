// The warnings, one row for each code, and the notes about drains and stored changes.

import { chooseSession, pick } from "./choice.js";
import { request, route } from "./connection.js";
import { byId, element, keep } from "./dom.js";
import { ofDrain } from "./inspector.js";

export function renderWarnings(model, scope) {
  const rows = [...Map.groupBy(model.warning_details, ({ code }) => code).values()].map((alike) => ({ alike }));
  for (const drain of model.drains) rows.push({ note: ofDrain(drain)[0], undo: ["Undo", route("drains", drain.name)] });
  for (const how of ["replaced", "deleted"]) {
    for (const name of model.stored[how]) rows.push({ note: `The policy file's session ${name} is ${how} by a stored change.`, undo: ["Return to the file", route("changes", name)] });
  }
  for (const note of scope.session?.notes ?? []) rows.push({ note });
  keep(byId("warnings"), rows, JSON.stringify, (row) => (row.alike ? warningRow(model, row.alike) : noteRow(model, row)));
}

function warningRow(model, [first, ...others]) {
  const row = element("li", {}, model.relabel(first.text), element("span", { className: "step" }, model.relabel(first.next_step)), ...showButton(model, first));
  const further = others.map((warning) => element("p", {}, `${model.relabel(warning.text)} `, ...showButton(model, warning)));
  if (others.length) row.append(element("details", {}, element("summary", {}, `${others.length} more of this kind`), ...further));
  return row;
}

// A warning's subject is a session, a switch, one of its ports, or the source of some sessions.
function showButton({ nodes, sessions, lineUpOf }, { subject, sessions: names }) {
  const hub = [subject, subject.replace(/:\w+$/, "")].find((name) => nodes.get(name)?.dpid);
  const session = names.length > 1 ? (lineUpOf.get(names[0])?.name ?? "") : names[0];
  if (!hub && !sessions.has(names[0])) return [];
  const onclick = () => (hub ? pick({ switch: hub, tab: "Switches" }) : chooseSession(session));
  return [element("button", { type: "button", onclick }, "Show")];
}

function noteRow(model, { note, undo }) {
  const row = element("li", { className: "note" }, `${model.relabel(note)} `);
  const onclick = () => request(undo[1], "DELETE").catch((error) => row.append(element("p", { className: "complaint" }, error.message)));
  if (undo) row.append(element("button", { type: "button", className: "changes", onclick }, undo[0]));
  return row;
}
