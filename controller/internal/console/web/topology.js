import { code, div, form, h, heading, item, link, number, pill, rate, section, soft, time, update } from "./dom.js";
import { hostName, networkMap, portKey } from "./map.js";

const endName = (end) => `${end.switch}:${end.name || end.port}`;

export function topology(page) {
  const figures = div("figures"), details = h("div", { id: "details", class: "stack" });
  const find = h("input", { id: "find", placeholder: "Find a switch, host or address", "aria-label": "Find", oninput: () => find.setCustomValidity("") });
  let chosen = null;
  const map = networkMap(page, { changed: show, choose(next) { chosen = next; show(); } });
  const { net } = map;

  // Links carry what they lead to, as update may keep an element from an earlier refresh.
  const jump = (kind, key, text) => h("a", { href: "#topology", "data-kind": kind, "data-key": key }, text);
  details.addEventListener("click", (event) => {
    const { kind, key } = event.target.dataset;
    if (!kind) return;
    event.preventDefault();
    map.select(kind, key, kind !== "link");
  });

  function search() {
    const text = find.value.trim();
    const host = [...net.hosts.values()].find((b) => b.host === text || b.mac === text || b.addresses?.some((a) => a.ip === text));
    if (!text) map.select();
    else if (net.switches.has(text)) map.select("switch", text, true);
    else if (host) map.select("host", host.mac, true);
    else {
      find.setCustomValidity("No switch, and no host that is present, has this name or address.");
      find.reportValidity();
    }
  }

  const sent = (end) => net.load.get(portKey(end))?.tx_bits ?? 0;
  const busy = (l) => Math.max(sent(l.a), sent(l.b));

  function overview() {
    const busiest = [...net.links].filter(([, l]) => busy(l) > 0).sort(([, a], [, b]) => busy(b) - busy(a)).slice(0, 6);
    const all = [...net.switches.values()];
    return [
      section("Not connected", all.filter((s) => !s.connected), (s) => item(jump("switch", s.name, s.name), pill(s.enrolled ? "down" : "not enrolled", s.enrolled ? "bad" : "warn")), 8),
      section("Busiest links", busiest, ([key, l]) => h("div", {}, item(jump("link", key, `${l.a.switch} – ${l.b.switch}`), rate(busy(l))),
        h("meter", { value: busy(l) / busy(busiest[0][1]), "aria-label": "Share of the busiest link's load" }))),
      section("Roots of the control tree", all.filter((s) => s.connected && !s.parent), (s) => item(jump("switch", s.name, s.name), code(s.id)), 8),
      soft("Click a switch, link or host for its details."),
    ];
  }

  const describe = {
    switch: (s) => [
      item(h("h2", {}, s.name), s.connected ? pill("connected", "good") : pill(s.enrolled ? "down" : "not enrolled", "bad")),
      div("list", item(soft("ID"), code(s.id)), s.connected && item(soft("Parent"), s.parent ? jump("switch", s.parent, s.parent) : "none: a root"),
        s.enrolled && item(soft("Certificate ends"), time(s.expires))),
      section("Links", [...net.links].filter(([, l]) => l.a.switch === s.name || l.b.switch === s.name),
        ([key, l]) => item(jump("link", key, (l.a.switch === s.name ? l.b : l.a).switch), rate(busy(l)))),
      section("Hosts", net.hostsAt.get(s.name), (b) => item(jump("host", b.mac, hostName(b)), code(b.addresses?.[0]?.ip))),
    ],
    link: (l) => [
      item(h("h2", {}, `${l.a.switch} – ${l.b.switch}`), l.tree && pill("control tree", "good")),
      section("Sent by", [l.a, l.b], (end) => item(jump("switch", end.switch, endName(end)), rate(sent(end)))),
    ],
    host: (b) => [
      h("h2", {}, hostName(b)),
      div("list", item(soft("MAC"), code(b.mac)), item(soft("At"), jump("switch", b.switch, endName({ ...b, name: b.port_name }))),
        item(soft("Since"), time(b.since)), b.calls_itself && item(soft("Calls itself"), b.calls_itself)),
      section("Addresses", b.addresses, (a) => code(a.ip)),
      section("Users", b.users, (u) => item(u.name, soft(u.groups?.join(", ")))),
      item(link("reach", { from: b.host }, "What can it reach?"), link("journal", { text: hostName(b) }, "Journal")),
    ],
  };

  function show() {
    const up = [...net.switches.values()].filter((s) => s.connected).length;
    const users = new Set([...net.hosts.values()].flatMap((b) => b.users ?? []).map((u) => u.name));
    const figure = (value, name, tone) => h("div", {}, h("b", { class: tone }, value), name);
    update(figures, figure(`${number(up)}/${number(net.switches.size)}`, "switches", up < net.switches.size && "warn"),
      figure(number(net.links.size), "links"), figure(number(net.hosts.size), "hosts"), figure(number(users.size), "users"));
    const subject = chosen && { switch: net.switches, link: net.links, host: net.hosts }[chosen.kind].get(chosen.key);
    update(details, subject ? describe[chosen.kind](subject) : overview());
  }

  return [
    heading("Topology", "Switches, the control tree and the load on each link, live.", figures),
    div("split", map.node, h("aside", { class: "card stack" }, form({ class: "stack" }, search, find), details)),
  ];
}
