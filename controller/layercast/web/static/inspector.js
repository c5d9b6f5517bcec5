// The box that explains what is picked, and the controls that change it.

import { request, route } from "./connection.js";
import { byId, counted, element, percent, rate, setText } from "./dom.js";
import { carriedBy, waysTo } from "./model.js";

const MOST_SESSIONS = 3;
let subject = {}; // what the controls act on

// Sends a change, and shows the controller's answer if that is a refusal.
export async function act(path, method, body) {
  setText(byId("complaint"), "");
  try {
    await request(path, method, body);
  } catch (error) {
    setText(byId("complaint"), error.message.replace(/^(request:\d+|the event): /, ""));
    byId("complaint").scrollIntoView({ block: "nearest" });
  }
}

export function renderInspector(choice, model, scope, { receivers, node, link }, lab) {
  let lines = [["Pick a receiver, a link or a switch, to see what it gets or carries, and why.", "quiet"]];
  if (choice.viewer) lines = receivers.length ? receivers.slice(0, MOST_SESSIONS).flatMap((receiver) => ofReceiver(model, receiver)) : ofHost(choice.viewer, node, scope);
  else if (choice.link) lines = link ? ofLink(model, scope, link) : [[`The link ${choice.link} is gone.`]];
  else if (choice.switch) lines = node ? ofSwitch(node) : [[`The switch ${choice.switch} is gone.`]];
  if (receivers.length > MOST_SESSIONS) lines.push([`It is in ${counted(receivers.length - MOST_SESSIONS, "further session")}.`, "quiet"]);
  const paragraphs = lines.filter(([text]) => text).map(([text, className = ""]) => element("p", { className }, text));
  if (paragraphs.map((p) => p.textContent).join("") !== byId("why").textContent) byId("why").replaceChildren(...paragraphs);
  byId("inspector").classList.toggle("picked", Boolean(choice.viewer || choice.link || choice.switch));

  const drainable = link?.isTrunk ? link : choice.switch && node?.dpid && node;
  subject = { receiver: receivers.length === 1 && receivers[0], link, drain: drainable?.drain, drainable: link?.id ?? node?.dpid };
  byId("limit-form").hidden = !subject.receiver;
  byId("lift").hidden = subject.receiver.limit_bps === null;
  byId("drain").hidden = !drainable;
  setText(byId("drain"), subject.drain ? "Undo drain" : "Drain");
  byId("link-form").hidden = !(lab && link);
  setText(byId("cut"), link?.up ? "Cut" : "Restore");
}

function ofReceiver(model, receiver) {
  const { host, address, session, layer_numbers, rate_bps, measured_bps, loss, reason } = receiver;
  const layers = session.mode === "replicated" ? `stream ${layer_numbers[0]}` : counted(layer_numbers.length, "layer");
  const what = layer_numbers.length ? `${layers} of ${session.name}` : `nothing of ${session.name}`;
  const because = reason ? `, because ${model.relabel(reason)}` : ": all that it asks for";
  const paths = session.coding ? [] : waysTo(model, receiver).map(({ nodes }) => nodes.map(({ label }) => label).join(" › "));
  const arrives = measured_bps == null ? "" : `, and ${rate(measured_bps)} arrive${loss ? `; ${percent(loss)} is lost` : ""}`;
  return [
    [session.on_air === false ? `${host} gets nothing, because ${session.name} is off air.` : `${host} gets ${what}${because}.`],
    ...[...new Set(paths)].map((path) => [path, "path"]),
    [`${rate(rate_bps)} are planned${arrives}.${address && address !== host ? ` Its address is ${address}.` : ""}`, "quiet"],
  ];
}

function ofHost(name, node, scope) {
  const where = node ? `It is on ${node.hub.label}.` : "";
  const listedIn = (key) => scope.sessions.find((session) => session[key]?.includes(name));
  if (listedIn("cut_off") || node?.link.up === false) return [[`${name} is cut off: its link is down. ${where}`, "bad"]];
  if (listedIn("refused")) return [[`The key “allow” keeps ${name} out of ${listedIn("refused").name}. ${where}`, "bad"]];
  if (scope.sessions.some(({ source }) => source === name)) return [[`${name} is a source. ${where}`]];
  return [[`${name} is not watching${scope.name ? ` ${scope.name}` : ""}. ${where}`]];
}

function ofLink(model, scope, link) {
  const [from, to] = link.ends.map(({ label }) => label);
  if (!link.up) return [[`The link between ${from} and ${to} is down.`, "bad"], ofDrain(link.drain)];
  const unicast = link.unicast_bps ? ` and ${rate(link.unicast_bps)} of unicast` : "";
  const measured = link.measured_bps == null ? "" : `; it carries ${rate(link.measured_bps)}`;
  const [carried, holds] = [carriedBy(model, link), scope.holds.get(link)];
  const details = [carried.length && `Used by ${carried.join(", ")}.`, holds && `It holds back ${counted(holds, "viewer")}.`, link.loss && `It loses ${percent(link.loss)}.`];
  return [
    [`${from} → ${to}: ${rate(link.load_bps)}${unicast} planned of ${rate(link.capacity_bps)} (${link.capacity_source})${measured}.`],
    [[...details.filter(Boolean), `Its id is ${link.id}, and its delay ${link.delay_ms} ms.`].join(" "), "quiet"],
    ofDrain(link.drain),
  ];
}

function ofSwitch({ label, dpid, address, connected, entries, hosts, trunks, drain }) {
  const parts = `${counted(hosts.length, "host")} and ${counted(trunks.length, "link")} to switches`;
  if (!dpid) return [[`${label} is a shared segment with ${parts}.`]];
  return [
    [`${label} ${connected ? "has" : "is out of contact. It had"} ${parts}, and ${counted(entries, "table entry", "table entries")}.`, connected ? "" : "bad"],
    [`Its datapath id is ${dpid}${address ? `, and it connects from ${address}` : ""}.`, "quiet"],
    ofDrain(drain),
  ];
}

export function ofDrain(drain) {
  if (!drain) return [""];
  const { kind, name, state, reason } = drain;
  const texts = { moving: "is being drained. Do not unplug it yet.", safe: "is drained, and safe to unplug.", absent: "is to be drained, but has not connected.", blocked: `is not safe to unplug: ${reason}.` };
  return [`The ${kind} ${name} ${texts[state]}`, state === "safe" ? "good" : "bad"];
}

// What is set for a viewer may stand under its name or its address.
async function limit(max_rate) {
  const { session, host, address } = subject.receiver;
  const listed = await request(route("sessions", session.name, "receivers")).catch(() => ({}));
  const key = address in listed ? address : host;
  if (max_rate || listed[key]?.max_rate) await act(route("sessions", session.name, "receivers", key), "PATCH", { max_rate });
  else setText(byId("complaint"), "This limit is set in the session's keys, or for the whole line-up.");
}
const submitting = (action) => (event) => {
  event.preventDefault();
  action();
};
byId("limit-form").onsubmit = submitting(() => limit(byId("limit").value));
byId("lift").onclick = () => limit(null);
byId("drain").onclick = () => (subject.drain ? act(route("drains", subject.drain.name), "DELETE") : act(route("drains", subject.drainable), "PUT", {}));
byId("cut").onclick = () => act("lab/events", "POST", { [subject.link.up ? "fail" : "restore"]: subject.link.id });
byId("link-form").onsubmit = submitting(() => act("lab/events", "POST", { link: subject.link.id, capacity: byId("capacity").value }));
