// Building the page. Names only ever go in as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function shape(tag, attributes = {}, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

// Keeps one child per item. Children stay in place, so that focus survives an update.
export function keep(parent, items, keyOf, create, update = () => {}) {
  const wanted = new Map(items.map((item) => [keyOf(item), item]));
  const present = new Map();
  for (const child of [...parent.children]) {
    if (wanted.has(child.dataset.key)) present.set(child.dataset.key, child);
    else child.remove();
  }
  let next = parent.firstElementChild;
  for (const [key, item] of wanted) {
    const child = present.get(key) ?? create(item);
    child.dataset.key = key;
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
    update(child, item);
  }
}

export function rate(bps) {
  if (bps === null) return "unlimited";
  if (!bps) return "0 b/s";
  const [scale, unit] = [[1e9, "Gb/s"], [1e6, "Mb/s"]].find(([size]) => bps >= size) ?? [1e3, "kb/s"];
  return `${Number((bps / scale).toPrecision(3))} ${unit}`;
}

export const percent = (share) => (share > 0 && share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`);
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

// Texts sort by this key as people count: h2 before h10. A collator is ten times slower.
export const naturalKey = (text) => text.toLowerCase().replace(/(?:0x|·)([\da-f]+)|\d+/g, (digits, hex) => (hex ?? digits).padStart(6, "0"));
export const counted = (count, noun, plural = `${noun}s`) => `${count.toLocaleString("en")} ${count === 1 ? noun : plural}`;

const DASHES = [[], [9, 3], [3, 3], [12, 3, 3, 3], [6, 6], [1.5, 4]];
export const layerDashes = (index) => DASHES[index % DASHES.length];
export const layerVariable = (index) => `--layer-${index % DASHES.length}`;
export const layerColour = (index) => `var(${layerVariable(index)})`;
