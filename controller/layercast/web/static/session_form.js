// The dialog that makes, changes and ends a session.

import { chooseSession } from "./choice.js";
import { request, route } from "./connection.js";
import { byId, setText } from "./dom.js";

const [dialog, name, source, keys] = ["dialog", "name", "source", "keys"].map((part) => byId(`session-${part}`));

// Without a name, the form makes a new session.
export async function editSession(model, existing) {
  byId("session-form").reset();
  setText(byId("session-title"), existing ? `Change ${existing}` : "New session");
  setText(byId("session-complaint"), "");
  name.value = existing ?? "";
  name.readOnly = Boolean(existing);
  byId("end-session").hidden = !existing;
  byId("reset-session").hidden = !model.stored.replaced.includes(existing);
  if (existing) await attempt(async () => fillIn(await request(route("sessions", existing))));
  dialog.showModal();
}

function fillIn({ name: _, source: sources, ...others }) {
  const asYaml = (value) => (typeof value === "string" && /^\w[\w./]*$/.test(value) ? value : Array.isArray(value) ? `[${value.map(asYaml).join(", ")}]` : JSON.stringify(value));
  source.value = [sources].flat().join(", ");
  keys.value = Object.entries(others).map(([key, value]) => `${key}: ${asYaml(value)}\n`).join("");
}

async function attempt(action) {
  try {
    await action();
    dialog.close();
  } catch (error) {
    const lines = keys.value.trimEnd().split("\n").length;
    setText(byId("session-complaint"), error.message.replace(/^request:(\d+): /, (_, line) => (keys.value.trim() && line <= lines ? `Line ${line}: ` : "")));
  }
}

async function save() {
  const session = name.value.trim();
  const isTaken = !name.readOnly && (await request("sessions")).sessions.some((listed) => listed.name === session);
  if (isTaken) throw new Error(`There is a session ${session} already. Choose it, and then Edit.`);
  const sources = source.value.split(",").map((each) => each.trim());
  await request(route("sessions", session), "PUT", `${keys.value.trimEnd()}\nsource: ${JSON.stringify(sources.length > 1 ? sources : sources[0])}`);
  if (!name.readOnly) chooseSession(session);
}

byId("session-form").onsubmit = (event) => {
  event.preventDefault();
  attempt(save);
};
byId("end-session").onclick = () => confirm(`End ${name.value}? Its viewers will get nothing.`) && attempt(() => request(route("sessions", name.value), "DELETE"));
byId("reset-session").onclick = () => attempt(() => request(route("changes", name.value), "DELETE"));
byId("cancel-session").onclick = () => dialog.close();
