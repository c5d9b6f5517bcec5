// Where the nodes stand, in units of one link's length. One network always gives one picture.

const MAX_PAIRS = 150_000;
const FAN_REACH = 0.66;
const GOLDEN_ANGLE = 2.39996;

// Returns a point for each switch, with the distance to the `nearest` other one.
export function arrange(hubs, aspect) {
  const random = seeded();
  const pairs = hopsBetween(hubs, random);
  const isSmall = hubs.length <= 60;
  const tries = Array.from({ length: isSmall ? 12 : 1 }, () => minimiseStress(hubs.length, pairs, isSmall ? 60 : 10, random));
  const { xs, ys } = tries.reduce((best, next) => (next.stress < best.stress - 1e-3 ? next : best));
  const points = hubs.map((_, index) => ({ x: xs[index], y: ys[index] }));
  fitToAspect(points, aspect);
  pushApart(points);
  for (const point of points) {
    let least = 2;
    for (const other of points) if (other !== point) least = Math.min(least, (other.x - point.x) ** 2 + (other.y - point.y) ** 2);
    point.nearest = Math.sqrt(least);
  }
  return new Map(hubs.map(({ name }, index) => [name, points[index]]));
}

function seeded() {
  let seed = 11;
  return () => (seed = (seed * 16807) % 2147483647) / 2147483647;
}

// Returns triples of two switches' indices and the hops between them, in a random order.
function hopsBetween(hubs, random) {
  const indices = new Map(hubs.map((hub, index) => [hub, index]));
  const neighbours = hubs.map((hub) => hub.trunks.map(({ ends }) => indices.get(ends[0] === hub ? ends[1] : ends[0])));
  const allPairs = (hubs.length * (hubs.length - 1)) / 2;
  const triples = new Int32Array(3 * Math.min(allPairs, 2 * MAX_PAIRS));
  let count = 0;
  hubs.forEach((_, start) => {
    const hops = new Int32Array(hubs.length).fill(-1);
    const reached = [start];
    hops[start] = 0;
    for (const at of reached) {
      for (const next of neighbours[at]) if (hops[next] < 0 && reached.push(next)) hops[next] = hops[at] + 1;
    }
    const toOtherIslands = hops[reached.at(-1)] + 2;
    for (let end = start + 1; end < hubs.length && 3 * count < triples.length; end++) {
      if (hops[end] !== 1 && random() * allPairs > MAX_PAIRS) continue;
      const place = 3 * Math.floor(random() * ++count);
      triples.copyWithin(3 * count - 3, place, place + 3);
      triples[place] = start;
      triples[place + 1] = end;
      triples[place + 2] = hops[end] < 0 ? toOtherIslands : hops[end];
    }
  });
  return triples.subarray(0, 3 * count);
}

// Zheng, Pawar and Goodman, "Graph drawing by stochastic gradient descent", 2019.
function minimiseStress(count, triples, rounds, random) {
  const [xs, ys] = [0, 1].map(() => Float64Array.from({ length: count }, random));
  let diameter = 1;
  for (let at = 2; at < triples.length; at += 3) diameter = Math.max(diameter, triples[at]);
  let stress = 0;
  for (let round = 0; round < rounds; round++) {
    const step = diameter ** 2 * (0.02 / diameter ** 2) ** (round / (rounds - 1));
    stress = 0;
    for (let at = 0; at < triples.length; at += 3) {
      const one = triples[at], other = triples[at + 1], hops = triples[at + 2];
      const dx = xs[one] - xs[other], dy = ys[one] - ys[other];
      const distance = Math.sqrt(dx * dx + dy * dy) || 1e-9;
      const move = (Math.min(1, step / (hops * hops)) * (distance - hops)) / (2 * distance);
      xs[one] -= move * dx;
      ys[one] -= move * dy;
      xs[other] += move * dx;
      ys[other] += move * dy;
      stress += (distance / hops - 1) ** 2;
    }
  }
  return { xs, ys, stress };
}

// Turns the picture's longer axis along the frame's, and stretches it a little towards its shape.
function fitToAspect(points, aspect) {
  const mean = (value) => points.reduce((sum, point) => sum + value(point), 0) / points.length;
  const [cx, cy] = [mean(({ x }) => x), mean(({ y }) => y)];
  const angle = Math.atan2(2 * mean(({ x, y }) => (x - cx) * (y - cy)), mean(({ x, y }) => (x - cx) ** 2 - (y - cy) ** 2)) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  for (const point of points) Object.assign(point, { x: (point.x - cx) * cos + (point.y - cy) * sin, y: (point.y - cy) * cos - (point.x - cx) * sin });
  const { width, height } = boundsOf(points);
  const stretch = Math.min(1.5, Math.max(1, (Math.max(aspect, 1 / aspect) * (height + 1)) / (width + 1)));
  for (const point of points) Object.assign(point, aspect >= 1 ? { x: point.x * stretch } : { x: point.y, y: point.x * stretch });
}

// Switches with the same neighbours, as in a fat tree, would otherwise share a place.
function pushApart(points) {
  const { width, height } = boundsOf(points);
  const least = Math.min(0.75, 0.72 * Math.sqrt(((width + 1) * (height + 1)) / points.length));
  const sorted = [...points];
  for (let round = 0; round < 30; round++) {
    sorted.sort((a, b) => a.x - b.x);
    sorted.forEach((one, index) => {
      for (let next = index + 1; next < sorted.length && sorted[next].x - one.x < least; next++) {
        const other = sorted[next];
        const dx = other.x - one.x || 1e-6, dy = other.y - one.y;
        const push = least / Math.sqrt(dx * dx + dy * dy) / 2 - 0.5;
        if (push <= 0) continue;
        one.x -= push * dx;
        one.y -= push * dy;
        other.x += push * dx;
        other.y += push * dy;
      }
    });
  }
}

export function boundsOf(points) {
  const [xs, ys] = [points.map(({ x }) => x), points.map(({ y }) => y)];
  const [left, top] = [Math.min(...xs), Math.min(...ys)];
  return { left, top, width: Math.max(...xs) - left, height: Math.max(...ys) - top };
}

// Returns a point for each of a switch's hosts. All are nearer to it than to any other switch.
export function arrangeHosts(hub, points) {
  const centre = points.get(hub.name);
  const count = hub.hosts.length;
  const at = (angle, reach) => ({ x: centre.x + reach * Math.cos(angle), y: centre.y + reach * Math.sin(angle) });
  const far = hub.trunks.map(({ ends }) => points.get(ends[ends[0] === hub ? 1 : 0].name));
  const angles = far.map(({ x, y }) => Math.atan2(y - centre.y, x - centre.x)).sort((a, b) => a - b);
  const gaps = angles.map((angle, index) => [angle, (angles[index + 1] ?? angles[0] + 2 * Math.PI) - angle]);
  const [start, gap] = gaps.sort((a, b) => b[1] - a[1])[0] ?? [0, 2 * Math.PI];
  const step = Math.min(1, gap / (count + 1));
  if (step > 0.4) {
    return hub.hosts.map((_, index) => {
      const angle = start + gap / 2 + step * (index - (count - 1) / 2);
      return at(angle, reachAlong(angle, centre, points));
    });
  }
  const reach = 0.44 * centre.nearest;
  if (count <= 24) return hub.hosts.map((_, index) => at(start + (2 * Math.PI * (index + 0.5)) / count, reach));
  return hub.hosts.map((_, index) => at(index * GOLDEN_ANGLE, reach * Math.sqrt(0.2 + (0.8 * index) / count)));
}

function reachAlong(angle, centre, points) {
  let reach = FAN_REACH;
  for (const { x, y } of points.values()) {
    const ahead = (x - centre.x) * Math.cos(angle) + (y - centre.y) * Math.sin(angle);
    if (ahead > 0) reach = Math.min(reach, (0.44 * ((x - centre.x) ** 2 + (y - centre.y) ** 2)) / ahead);
  }
  return reach;
}
