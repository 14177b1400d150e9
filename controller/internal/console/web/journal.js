import { latest } from "./api.js";
import { empty, field, form, h, heading, notice, pager, put } from "./dom.js";
import { entryTable } from "./entries.js";

const actions = ["allow", "deny", "waypoint", "http_redirect", "would_deny", "revoked", "blocked", "bind", "unbind"];

export function journal(page) {
  const text = h("input", { id: "search", type: "search", placeholder: "An address, or part of a name or rule", value: page.query.get("text") });
  const action = h("select", { id: "action", onchange: search }, h("option", { value: "" }, "any"), actions.map((a) => h("option", {}, a)));
  const [from, to] = ["from", "to"].map((id) => h("input", { id, type: "datetime-local" }));
  const list = h("div", {}, empty("Loading…"));
  const ask = latest("journal");
  let query, cursors; // cursors[n] begins page n
  let current = 0;
  const pages = pager((by) => load(current + by));

  function load(n) {
    ask({ ...query, cursor: cursors[n] }, ({ entries, next }) => {
      [current, cursors[n + 1]] = [n, next];
      put(list, entryTable(entries ?? [], next ? empty("Nothing in this stretch", "Next searches older entries.") : empty("Nothing found", "An address must be whole. Try a wider time.")));
      pages.set(`Page ${n + 1}`, n > 0, !!next);
    }, (error) => put(list, notice(error.message)));
  }
  function search() {
    const moment = (input) => (input.value ? new Date(input.value).toISOString() : undefined);
    query = { text: text.value.trim(), action: action.value, from: moment(from), to: moment(to), limit: 50 };
    cursors = [""];
    pages.set("", false, false);
    load(0);
  }

  search();
  return [
    heading("Journal", "Verdicts and changes of bindings, newest first."),
    form({ class: "row" }, search, field("Text", text), field("Action", action), field("From", from), field("Until", to), h("button", { id: "go", class: "primary" }, "Search")),
    list, pages.node,
  ];
}
