// The frame around the views. A view is a function of the page: it returns its elements, and
// asks with page.every for what must be refreshed until the user leaves it.

import { call, hasToken, poll, signOut } from "./api.js";
import { brand, count, div, h, notice, pill, put, soft, update } from "./dom.js";
import { signIn } from "./signin.js";
import { topology } from "./topology.js";
import { hosts } from "./hosts.js";
import { verdicts } from "./verdicts.js";
import { reach } from "./reach.js";
import { middleboxes } from "./middleboxes.js";
import { journal } from "./journal.js";
import { policy } from "./policy.js";

const views = new Map(Object.entries({ topology, hosts, verdicts, reach, middleboxes, journal, policy }));
const title = (name) => name[0].toUpperCase() + name.slice(1);
const root = document.documentElement;

function switchTheme() {
  const dark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  root.dataset.theme = dark ? "light" : "dark";
  localStorage.setItem("weir-theme", root.dataset.theme);
}

function health() {
  const node = h("div", { id: "health", class: "row" });
  poll(null, 5000, async () => {
    const { self, ready, why, store, replicas } = await call("replicas");
    const files = replicas?.find((r) => r.number === self)?.files;
    const replica = (r) => pill(`${r.number}`, r.files !== files ? "warn" : r.acting ? "good" : "",
      [`Replica ${r.number}`, r.number === self && "this one", r.acting ? count(r.switches, "switch", "switches") : "on standby",
        r.files !== files && "other files in force"].filter(Boolean).join(", "));
    update(node, (store !== "embedded" && replicas?.length > 0) && [soft("Replicas"), replicas.map(replica)],
      ready ? pill("Ready", "good", `Store: ${store}`) : pill("Not ready", "bad", why));
  }, (error) => error && update(node, pill("No answer", "bad", error.message)));
  return node;
}

function start(me) {
  const tabs = [...views.keys()].map((name, i) => h("a", { href: `#${name}`, "aria-keyshortcuts": i + 1 }, title(name)));
  const trouble = h("div", { id: "trouble", hidden: true });
  const main = h("main");
  put(document.body, h("header", {}, brand(), h("nav", { "aria-label": "Views" }, tabs), div("row", health(),
    h("button", { id: "theme", onclick: switchTheme, title: "Light or dark", "aria-label": "Light or dark" }, "◐"),
    h("button", { id: "signout", onclick: signOut, title: `${me.name} may ${me.admin ? "edit the policy" : "only read"}` }, "Sign out"))), trouble, main);

  let visit;
  function open() {
    const [wanted, query] = location.hash.slice(1).split("?");
    const name = views.has(wanted) ? wanted : "topology";
    visit?.abort();
    const { signal } = (visit = new AbortController());
    const problems = new Map();
    const every = (pause, step) => poll(signal, pause, step, (error) => {
      problems.set(step, error?.message);
      const problem = [...problems.values()].find(Boolean);
      trouble.hidden = !problem;
      update(trouble, problem && notice(problem));
    });
    trouble.hidden = true;
    for (const tab of tabs) tab.ariaCurrent = tab.hash === `#${name}` ? "page" : null;
    document.title = `${title(name)} · Weir`;
    put(main, views.get(name)({ me, signal, every, query: new URLSearchParams(query) }));
  }
  addEventListener("hashchange", open);
  addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input, textarea, select")) return;
    if (event.key === "/") {
      event.preventDefault();
      main.querySelector("input, textarea")?.focus();
    } else tabs[event.key - 1]?.click();
  });
  open();
}

root.dataset.theme = localStorage.getItem("weir-theme") ?? "";
const known = hasToken() && await call("whoami").catch(() => null);
start(known || await signIn());
