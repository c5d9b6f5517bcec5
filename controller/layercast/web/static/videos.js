// What a lab's receivers decode: a tile for each, and one picture at its full size.

import { pick } from "./choice.js";
import { follow } from "./connection.js";
import { byId, element, keep, rate, setText } from "./dom.js";
import { sortedBy } from "./table.js";

let enlarged = null; // the receiver whose picture is shown large, and how to stop its stream

const resolution = ({ width, height }) => (width ? `${width}×${height}` : "no picture yet");
const pace = (entry) => `${Math.round(entry.frames_per_s)} fps · ${rate(Number(entry.measured_bps.toPrecision(2)))}`;
const source = (jpeg) => `data:image/jpeg;base64,${jpeg}`;

export function renderVideos(measured, scope, pickedHost) {
  const isShown = (entry) => (entry.preview || entry.no_preview_because) && scope.sessions.some(({ name }) => name === entry.session);
  const watching = sortedBy(measured.filter(isShown), ({ host }) => host);
  byId("videos").hidden = !watching.length;
  const create = (entry) =>
    element(
      "div",
      { className: "card" },
      element("button", { type: "button", className: "picture", ariaLabel: `Enlarge the picture of ${entry.host}`, onclick: () => enlarge(entry) }, element("img", { alt: "" }), element("small")),
      element("button", { type: "button", onclick: () => pick({ viewer: entry.host }) }, element("b"), element("span", { className: "quiet" })),
    );
  keep(byId("videos"), watching, keyOf, create, ({ firstChild: picture, lastChild: caption }, entry) => {
    caption.ariaPressed = entry.host === pickedHost;
    picture.disabled = !entry.preview;
    setText(picture.lastChild, entry.preview ? resolution(entry) : `Not shown: ${entry.no_preview_because}`);
    setText(caption.firstChild, scope.session ? entry.host : `${entry.host} · ${entry.session}`);
    setText(caption.lastChild, pace(entry));
  });
  if (enlarged) describeEnlarged(measured.find((entry) => keyOf(entry) === enlarged.key));
}

export function showPictures(pictures) {
  for (const picture of pictures) {
    const tile = [...byId("videos").children].find(({ dataset }) => dataset.key === keyOf(picture));
    if (tile) tile.querySelector("img").src = source(picture.jpeg);
  }
}

function keyOf({ session, host }) {
  return JSON.stringify([session, host]);
}

function enlarge(entry) {
  const image = byId("enlarged-picture");
  image.removeAttribute("src");
  const pictures = ([{ jpeg }]) => (image.src = source(jpeg));
  const query = new URLSearchParams({ session: entry.session, host: entry.host });
  enlarged = { key: keyOf(entry), stop: follow(`lab/stream?${query}`, { pictures }, () => byId("enlarged").close()) };
  setText(byId("enlarged-caption"), entry.host);
  byId("enlarged").showModal();
}

function describeEnlarged(entry) {
  if (entry) setText(byId("enlarged-caption"), `${entry.host} · ${resolution(entry)} · ${pace(entry)}`);
  else byId("enlarged").close();
}

byId("enlarged").onclick = () => byId("enlarged").close();
byId("enlarged").onclose = () => {
  enlarged.stop();
  enlarged = null;
};
