// A table that sorts, and scrolls through any number of rows. Only those in view are in the page.
//
// A column has a `title`, a `width` in pixels, a `className`, the `value` that it sorts by, and a
// function `fill` that writes a row's cell. Without `fill`, the cell shows the value.

import { element, keep, naturalKey, setText } from "./dom.js";

const ROW_HEIGHT = 28;
const SPARE_ROWS = 10;

export class Table {
  rows = [];

  constructor(table, scroller, onSort) {
    Object.assign(this, { table, scroller, onSort, head: element("tr"), body: element("tbody") });
    this.spacers = [0, 1].map(() => element("tbody", { ariaHidden: true }, element("tr")));
    table.append(element("thead", {}, this.head), this.spacers[0], this.body, this.spacers[1]);
    scroller.addEventListener("scroll", () => this.fillView());
    new ResizeObserver(() => this.fillView()).observe(scroller);
  }

  // `sort` is a column's title, with a minus before it for descending order.
  show(listing, sort, isPicked) {
    const { name, columns } = listing;
    const titles = JSON.stringify([name, columns.map(({ title }) => title)]);
    if (titles !== this.titles) {
      this.titles = titles;
      this.head.replaceChildren(...columns.map((column) => this.header(column)));
      this.body.replaceChildren();
    }
    if (listing !== this.listing || sort !== this.sort) this.rows = sorted(listing, sort);
    if (name !== this.listing?.name || sort !== this.sort) this.scroller.scrollTop = 0;
    Object.assign(this, { listing, sort, isPicked });
    columns.forEach(({ title }, index) => (this.head.children[index].ariaSort = { [title]: "ascending", [`-${title}`]: "descending" }[sort] ?? null));
    this.table.ariaLabel = name;
    this.table.ariaRowCount = this.rows.length + 1;
    this.fillView();
  }

  header({ title, width, className = "", value }) {
    const onclick = () => this.onSort(this.sort === title ? `-${title}` : this.sort === `-${title}` ? undefined : title);
    const content = value ? element("button", { type: "button", className: "repeats", onclick }, title) : element("span", { className: "unseen" }, title);
    return element("th", { className, scope: "col", style: width ? `width: ${width}px` : "" }, content);
  }

  scrollToPicked() {
    const { scroller } = this;
    const top = ROW_HEIGHT * this.rows.findIndex(this.isPicked);
    const isInView = top >= scroller.scrollTop && top + 2 * ROW_HEIGHT <= scroller.scrollTop + scroller.clientHeight;
    if (top >= 0 && !isInView) scroller.scrollTop = top - scroller.clientHeight / 2;
    this.fillView();
  }

  fillView() {
    if (!this.listing || this.table.hidden) return;
    const { columns, keyOf, classOf = () => "" } = this.listing;
    const inView = Math.ceil(this.scroller.clientHeight / ROW_HEIGHT) + 2 * SPARE_ROWS;
    const first = Math.max(0, Math.min(this.rows.length - inView, Math.floor(this.scroller.scrollTop / ROW_HEIGHT) - SPARE_ROWS));
    const shown = this.rows.slice(first, first + inView);
    [first, this.rows.length - first - shown.length].forEach((count, index) => (this.spacers[index].firstChild.style.height = `${count * ROW_HEIGHT}px`));
    const create = () => element("tr", {}, ...columns.map(({ className = "" }) => element("td", { className })));
    keep(this.body, shown, keyOf, create, (made, row) => {
      made.className = this.isPicked(row) ? "picked" : classOf(row);
      made.ariaRowIndex = first + shown.indexOf(row) + 2;
      columns.forEach(({ fill, value }, index) => (fill ? fill(made.children[index], row) : setText(made.children[index], String(value(row)))));
    });
  }
}

function sorted({ columns, rows }, sort = "") {
  const column = columns.find(({ title, value }) => value && title === sort.replace(/^-/, ""));
  return column ? sortedBy(rows, column.value, sort.startsWith("-") ? -1 : 1) : rows;
}

export function sortedBy(rows, value, direction = 1) {
  const keys = rows.map(value).map((key) => (typeof key === "string" ? naturalKey(key) : key));
  const order = [...rows.keys()].sort((a, b) => direction * (keys[a] < keys[b] ? -1 : Number(keys[a] > keys[b])));
  return order.map((index) => rows[index]);
}
