// Where switches and hosts are drawn. The same network always gives the same picture.

import { byName } from "./dom.js";

const columnWidth = 215, rowHeight = 200, hostDistance = 92;

// placeSwitches puts each switch in the row of its distance from a root, near its neighbours
// above. Long rows wrap, and switches that no root reaches come last.
export function placeSwitches(switches, neighbours) {
  const places = new Map();
  const left = new Set(switches.map((s) => s.name));
  const widest = Math.max(8, Math.ceil(Math.sqrt(switches.length) * 1.2));
  const pull = (name) => {
    const above = neighbours.get(name).filter((n) => places.has(n));
    return above.reduce((sum, n) => sum + places.get(n).x, 0) / (above.length || 1);
  };
  let y = 0;
  let layer = switches.filter((s) => s.connected && !s.parent).map((s) => s.name);
  while (left.size) {
    if (!layer.length) layer = [...left];
    const sorted = layer.map((name) => [pull(name), name]).sort((a, b) => a[0] - b[0] || byName(a[1], b[1]));
    const rows = Math.ceil(sorted.length / widest), columns = Math.ceil(sorted.length / rows);
    sorted.forEach(([, name], i) => {
      places.set(name, { x: (Math.floor(i / rows) - (columns - 1) / 2) * columnWidth, y: y + (i % rows) * rowHeight });
      left.delete(name);
    });
    y += rows * rowHeight;
    layer = [...new Set(layer.flatMap((name) => neighbours.get(name)))].filter((name) => left.has(name));
  }
  return places;
}

// placeHosts fans n hosts out in the widest gap between a switch's links.
export function placeHosts(at, others, n) {
  const angles = others.map((p) => Math.atan2(p.y - at.y, p.x - at.x)).sort((a, b) => a - b);
  let middle = Math.PI / 2, gap = angles.length ? 0 : 2 * Math.PI;
  angles.forEach((angle, i) => {
    const width = (angles[i + 1] ?? angles[0] + 2 * Math.PI) - angle;
    if (width > gap) [gap, middle] = [width, angle + width / 2];
  });
  const step = Math.min(0.8, gap / (n + 1));
  return Array.from({ length: n }, (_, i) => {
    const angle = middle + ((n - 1) / 2 - i) * step;
    return { x: at.x + Math.cos(angle) * hostDistance, y: at.y + Math.sin(angle) * hostDistance * 0.8 };
  });
}
