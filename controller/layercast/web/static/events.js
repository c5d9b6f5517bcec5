// What has happened to the chosen sessions or the picked viewer, from the controller's history.

import { request } from "./connection.js";
import { byId, element, keep } from "./dom.js";

const MOST = 200; // of the viewers' events, and so many of the others
let [query, relabel] = [null, String];

// With a null filter, the list is out of view, and is not kept up to date.
export function showEvents(model, filter) {
  const wanted = filter && String(new URLSearchParams({ ...filter, limit: MOST }));
  relabel = model.relabel;
  if (wanted === query) return;
  query = wanted;
  byId("events").replaceChildren();
  refreshEvents();
}

// The stream only says once a second that there is news, so that a storm of joins costs little.
export async function refreshEvents() {
  const asked = query;
  const answer = asked && (await request(`history?${asked}`).catch(() => null));
  if (!answer || asked !== query) return;
  const events = answer.events.reverse();
  const host = new URLSearchParams(query).get("host");
  const notes = [
    host && `Only the events of ${host} are shown.`,
    !events.length && "Nothing has happened since the controller started.",
    events.length >= MOST && "These are the latest events. Choose a session or a viewer to see more of theirs.",
  ];
  keep(byId("events"), [...notes.filter(Boolean), ...events], (each) => (each.number ? `${each.number} ${each.time}` : each), rowOf);
}

function rowOf(event) {
  if (!event.number) return element("li", { className: "quiet" }, event);
  const time = new Date(event.time);
  const day = time.toDateString() === new Date().toDateString() ? "" : `${time.toLocaleDateString(undefined, { month: "short", day: "numeric" })} `;
  const text = element("span", { className: event.level === "WARNING" ? "bad" : "" }, relabel(event.text));
  return element("li", {}, element("time", { dateTime: event.time, title: event.time }, day + time.toTimeString().slice(0, 8)), text);
}
