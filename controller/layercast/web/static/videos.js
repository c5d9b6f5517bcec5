// What a lab's receivers decode: a tile for each, and one picture at its full size.

import { follow } from "./connection.js";
import { byId, element, keep, naturally, rate, setText } from "./dom.js";

let enlarged = null; // the receiver whose picture is shown large, and how to stop its stream

const resolution = ({ width, height }) => (width ? `${width}×${height}` : "no picture yet");
const pace = (entry) => `${Math.round(entry.frames_per_s)} fps · ${rate(Number(entry.measured_bps.toPrecision(2)))}`;
const source = (jpeg) => `data:image/jpeg;base64,${jpeg}`;

export function renderVideos(measured, sessionName, pickedHost, pick) {
  const watching = measured.filter((entry) => entry.preview && entry.session === sessionName);
  watching.sort((a, b) => naturally(a.host, b.host));
  byId("videos").hidden = !watching.length;
  const create = (entry) =>
    element(
      "div",
      { className: "card" },
      element("button", { type: "button", className: "picture", ariaLabel: `Enlarge the picture of ${entry.host}`, onclick: () => enlarge(entry) }, element("img", { alt: "" }), element("small")),
      element("button", { type: "button", onclick: () => pick(entry.host) }, element("b", {}, entry.host), element("span", { className: "quiet" })),
    );
  keep(byId("videos"), watching, keyOf, create, ({ firstChild: picture, lastChild: caption }, entry) => {
    caption.ariaPressed = entry.host === pickedHost;
    setText(picture.lastChild, resolution(entry));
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
  const query = { session: entry.session, host: entry.host };
  enlarged = { key: keyOf(entry), stop: follow("lab/stream", { pictures, measured() {} }, undefined, query) };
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
