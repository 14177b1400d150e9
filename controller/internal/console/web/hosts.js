import { call } from "./api.js";
import { byName, code, empty, h, heading, link, number, pager, pill, soft, table, time, update } from "./dom.js";

const pageSize = 50;

const row = (b) => [
  [link("journal", { text: b.host || b.mac }, b.host || "unregistered"), h("small", {}, code(b.mac))],
  (b.addresses ?? []).map((a) => h("div", {}, code(a.ip))),
  b.switch ? `${b.switch}:${b.port_name || b.port}` : pill("away"),
  (b.users ?? []).map((u) => h("div", {}, u.name, h("small", {}, u.groups?.join(", ")))),
  soft(b.calls_itself),
  time(b.since),
];

const words = (b) => [b.host || "unregistered", b.mac, b.switch, b.calls_itself, (b.addresses ?? []).map((a) => a.ip),
  (b.users ?? []).map((u) => [u.name, u.groups])].join().toLowerCase();

export function hosts(page) {
  const filters = { "All hosts": () => true, "With a user": (b) => b.users?.length, Present: (b) => b.switch, Away: (b) => !b.switch };
  let all = null, first = 0;
  const restart = () => { first = 0; show(); };
  const search = h("input", { id: "search", type: "search", placeholder: "Name, address, switch, user or group", "aria-label": "Search", oninput: restart });
  const filter = h("select", { id: "filter", "aria-label": "Show", onchange: restart }, Object.keys(filters).map((name) => h("option", {}, name)));
  const list = h("div", {}, empty("Loading…"));
  const pages = pager((by) => { first += by * pageSize; show(); });

  function show() {
    if (!all) return;
    const text = search.value.trim().toLowerCase();
    const found = all.filter((b) => filters[filter.value](b) && (!text || (b.words ??= words(b)).includes(text)));
    if (first >= found.length) first = 0;
    const rows = found.slice(first, first + pageSize);
    update(list, table(["Host", "Addresses", "At", "Users", "Calls itself", "Since"], rows.map(row),
      all.length ? empty("No host matches", "Try a part of a name or address.") : empty("No hosts yet", "A host appears once it sends a frame.")));
    pages.set(rows.length > 0 && `${number(first + 1)}–${number(first + rows.length)} of ${number(found.length)}`, first > 0, first + pageSize < found.length);
  }

  page.every(5000, async () => {
    all = (await call("bindings") ?? []).sort((a, b) => byName(a.host, b.host) || byName(a.mac, b.mac));
    show();
  });
  return [heading("Hosts and users", "Who is where, with which addresses.", h("div", { class: "row" }, search, filter)), list, pages.node];
}
