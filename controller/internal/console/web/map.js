// The drawing of the network, which the topology and reach views share. A refresh that
// changes no switch, link or drawn host changes no element.

import { call } from "./api.js";
import { camera } from "./camera.js";
import { byName, count, div, empty, h, put, rate, svg } from "./dom.js";
import { placeHosts, placeSwitches } from "./layout.js";

// Past these numbers of hosts, in all and at one switch, a switch shows only how many it has.
const mostHosts = 120, mostAtSwitch = 6;
const mostLoadLabels = 60;

export const hostName = (b) => b.host || b.mac;
export const portKey = (end) => `${end.switch}:${end.port}`;
const short = (name) => (name.length > 14 ? `${name.slice(0, 13)}…` : name);
const set = (node, name, value) => node.getAttribute(name) !== value && node.setAttribute(name, value);

// networkMap calls changed after each refresh, and choose with the kind and key of what is clicked.
export function networkMap(page, { changed, choose }) {
  const net = { loaded: false, switches: new Map(), links: new Map(), hosts: new Map(), hostsAt: new Map(), load: new Map() };
  const layers = { link: svg("g"), route: svg("g"), host: svg("g"), switch: svg("g") };
  const shapes = { link: new Map(), host: new Map(), switch: new Map() };
  const world = svg("g", {}, Object.values(layers));
  const canvas = svg("svg", { tabindex: 0, role: "group", "aria-label": "The network. Arrow keys pan, plus and minus zoom, 0 fits." }, world);
  const view = camera(canvas, world);
  const nothing = h("div", { hidden: true }, empty("No switches yet", "List them in network.yaml, then enrol each one."));
  const everLinked = new Set();
  let places = new Map(), hostPlaces = new Map(), neighbours, layoutKey, route = null, chosen = null;

  // sync makes a layer hold one shape for each [key, description], and redraws those that differ.
  function sync(kind, wanted, make) {
    const known = shapes[kind], keys = new Set();
    for (const [key, description] of wanted) {
      keys.add(key);
      const text = JSON.stringify(description);
      if (known.get(key)?.text === text) continue;
      known.get(key)?.node.remove();
      const node = layers[kind].appendChild(make(description));
      Object.assign(node.dataset, { kind, key });
      known.set(key, { text, node });
    }
    for (const [key, { node }] of known) if (!keys.has(key) && known.delete(key)) node.remove();
  }

  // arrange moves switches only when one is new or gets its first link, so a failure moves nothing.
  function arrange() {
    neighbours = new Map([...net.switches.keys()].map((name) => [name, []]));
    for (const { a, b } of net.links.values()) {
      neighbours.get(a.switch).push(b.switch);
      neighbours.get(b.switch).push(a.switch);
      everLinked.add(a.switch).add(b.switch);
    }
    const key = [...net.switches.keys()].map((name) => `${name} ${everLinked.has(name)}`).join();
    if (key !== layoutKey) places = placeSwitches([...net.switches.values()], neighbours);
    layoutKey = key;
  }

  function draw() {
    const hosts = [], counted = new Map();
    hostPlaces = new Map();
    for (const [name, all] of net.hostsAt) {
      const at = places.get(name);
      if (!at) continue;
      const few = net.hosts.size <= mostHosts && all.length <= mostAtSwitch;
      const shown = few ? all : all.filter((b) => route?.ends.includes(b.mac) || chosen?.key === b.mac);
      if (!few) counted.set(name, all.length);
      if (!shown.length) continue;
      placeHosts(at, neighbours.get(name).map((n) => places.get(n)), shown.length).forEach((p, i) => {
        hostPlaces.set(shown[i].mac, p);
        hosts.push([shown[i].mac, { at, p, name: hostName(shown[i]), user: shown[i].users?.length > 0 }]);
      });
    }
    sync("link", [...net.links].map(([key, l]) => [key, { a: places.get(l.a.switch), b: places.get(l.b.switch), tree: l.tree, twin: l.twin }]), drawLink);
    sync("host", hosts, drawHost);
    sync("switch", [...net.switches].map(([name, s]) => [name, { name, at: places.get(name), up: s.connected, root: s.connected && !s.parent, hosts: counted.get(name) }]), drawSwitch);
    for (const [key, l] of net.links) {
      const [band, , , label] = shapes.link.get(key).node.children;
      const bits = Math.max(0, ...[l.a, l.b].map((end) => net.load.get(portKey(end))).flatMap((p) => (p ? [p.rx_bits, p.tx_bits] : [])));
      set(band, "stroke-width", String(bits < 1e4 ? 0 : Math.round(Math.log10(bits) * 2.6 - 6)));
      const text = bits >= 1e3 && net.links.size <= mostLoadLabels ? rate(bits) : "";
      if (label.textContent !== text) label.textContent = text;
    }
    highlight();
    nothing.hidden = places.size > 0;
  }

  const routePoints = () => [hostPlaces.get(route.ends[0]), ...route.switches.map((n) => places.get(n)), hostPlaces.get(route.ends[1])].filter(Boolean);

  function highlight() {
    for (const node of world.querySelectorAll(".on, .chosen")) node.classList.remove("on", "chosen");
    if (chosen) shapes[chosen.kind].get(chosen.key)?.node.classList.add("chosen");
    world.classList.toggle("routed", !!route);
    put(layers.route);
    if (!route) return;
    for (const name of route.switches) shapes.switch.get(name)?.node.classList.add("on");
    for (const mac of route.ends) shapes.host.get(mac)?.node.classList.add("on");
    const points = routePoints().map((p) => `${p.x} ${p.y}`);
    if (points.length > 1) put(layers.route, svg("path", { class: route.switches.length ? "route" : "route bad", d: `M${points.join("L")}` }));
  }

  function refreshed() {
    if (!net.loaded) return;
    draw();
    changed(net);
  }
  const bound = () => view.bound([...places.values(), ...hostPlaces.values()]);

  page.every(3000, async () => {
    const { switches, links } = await call("topology");
    net.switches = new Map((switches ?? []).map((s) => [s.name, s]));
    const twins = new Map();
    net.links = new Map((links ?? []).filter((l) => net.switches.has(l.a.switch) && net.switches.has(l.b.switch)).map((l) => {
      const pair = `${l.a.switch} ${l.b.switch}`;
      twins.set(pair, (l.twin = twins.get(pair) ?? 0) + 1);
      return [portKey(l.a), l];
    }));
    net.loaded = true;
    arrange();
    refreshed();
    bound();
  });
  page.every(6000, async () => {
    const present = (await call("bindings") ?? []).filter((b) => b.switch);
    if (present.length <= mostHosts) present.sort((a, b) => byName(hostName(a), hostName(b)));
    net.hosts = new Map(present.map((b) => [b.mac, b]));
    net.hostsAt = Map.groupBy(present, (b) => b.switch);
    refreshed();
    bound();
  });
  page.every(2000, async () => {
    net.load = new Map((await call("load") ?? []).map((p) => [portKey(p), p]));
    refreshed();
  });

  function select(kind, key, centre = false) {
    chosen = kind ? { kind, key } : null;
    if (net.loaded) draw();
    const at = centre && (kind === "host" ? hostPlaces : places).get(key);
    if (at) view.show([at]);
    choose?.(chosen);
  }
  function pick(event) {
    const { kind, key } = event.target.closest("[data-kind]")?.dataset ?? {};
    select(kind, key);
  }
  canvas.addEventListener("click", pick);
  canvas.addEventListener("keydown", (event) => (event.key === "Enter" ? pick(event) : event.key === "Escape" && select()));

  const tool = (text, label, onclick) => h("button", { "aria-label": label, title: label, onclick }, text);
  return {
    net, select,
    node: div("card map", canvas, nothing,
      div("row tools", tool("+", "Zoom in", () => view.zoom(1.3)), tool("−", "Zoom out", () => view.zoom(1 / 1.3)), tool("Fit", "Fit the network", view.fit)),
      div("row legend", h("span", { class: "tree" }, "Control tree"), h("span", {}, "Other link"), h("span", { class: "load" }, "Load"))),
    // trace draws {ends: [MAC, MAC], switches}. With no switches the flow does not pass; null clears.
    trace(next) {
      route = next;
      if (!net.loaded) return;
      draw();
      if (route && world.classList.contains("far")) view.show(routePoints());
    },
  };
}

// Further links between the same two switches bow out to either side.
function drawLink({ a, b, tree, twin }) {
  const bow = (Math.ceil(twin / 2) * (twin % 2 ? 24 : -24)) / (Math.hypot(b.x - a.x, b.y - a.y) || 1);
  const [x, y, dx, dy] = [(a.x + b.x) / 2, (a.y + b.y) / 2, (a.y - b.y) * bow, (b.x - a.x) * bow];
  const d = `M${a.x} ${a.y}Q${x + 2 * dx} ${y + 2 * dy} ${b.x} ${b.y}`;
  // The label is off centre, where crossing links would hide each other's.
  return svg("g", { class: tree ? "link tree" : "link" }, ["load", "wire", "target"].map((kind) => svg("path", { class: kind, d })),
    svg("text", { class: "note", x: x + dx + (b.x - a.x) * 0.1, y: y + dy + (b.y - a.y) * 0.1 + 4 }));
}

function drawHost({ at, p, name, user }) {
  const side = Math.abs(p.x - at.x) > 60 ? Math.sign(p.x - at.x) : 0;
  return svg("g", { class: user ? "host user" : "host", tabindex: 0, role: "button" },
    svg("line", { x1: at.x, y1: at.y, x2: p.x, y2: p.y }), svg("circle", { cx: p.x, cy: p.y, r: 6 }),
    svg("text", { class: `note ${["left", "", "right"][side + 1]}`, x: p.x + side * 12, y: p.y + (side ? 4 : p.y < at.y ? -13 : 21) }, short(name)));
}

function drawSwitch({ name, at, up, root, hosts }) {
  const width = Math.max(56, short(name).length * 8.5 + 24);
  const note = [!up && "not connected", hosts && count(hosts, "host")].filter(Boolean).join(" · ");
  return svg("g", { class: `switch${up ? "" : " down"}${root ? " root" : ""}`, transform: `translate(${at.x} ${at.y})`, tabindex: 0, role: "button" },
    svg("rect", { x: -width / 2, y: -17, width, height: 34, rx: 9 }), svg("text", { class: "name", y: 4.5 }, short(name)),
    note && svg("text", { class: "note", y: 33 }, note));
}
