import { call } from "./api.js";
import { actionPill, code, count, div, empty, h, heading, notice, put, ruleLink, section, soft, update } from "./dom.js";

const lineHeight = 22; // as in console.css

// The policy as it was read, and the edited files by name. They outlive a visit to another view.
let saved = null;
const drafts = new Map();

addEventListener("beforeunload", (event) => drafts.size && event.preventDefault());

const ends = ({ names, count: all }) => (names ?? []).join(", ") + (all > names?.length ? ` and ${all - names.length} more` : "");

const problem = (tone) => (p) => div("list", ruleLink(`${p.file}:${p.line}`), notice(p.message, tone));

const change = (c) => div("card stack", h("div", {}, `${ends(c.sources)} → ${ends(c.destinations)} `, code(c.traffic)),
  div("row", actionPill(c.before.text), "→", actionPill(c.after.text), c.after.rule && ruleLink(`${c.after.rule.file}:${c.after.rule.line}`)));

function findings({ errors, warnings, rules, expects, incomplete }) {
  return [
    !errors?.length && notice(`The policy loads: ${count(rules, "rule")}, ${count(expects, "expectation")} met.`, "good"),
    section("Errors", errors, problem("bad")), section("Warnings", warnings, problem("warn"), 50),
    incomplete && soft("A limit ended the search for warnings."),
  ];
}

function effects({ report, difference, connections, revoked }) {
  return [findings(report), !report.errors?.length && [
    notice(`${revoked} of ${count(connections, "running connection")} would get another verdict.`, revoked ? "warn" : "good"),
    section("What changes", difference.changes, change, 100) || soft("No verdict changes."),
    difference.incomplete && notice("A limit ended the comparison, so more may change.", "warn"),
  ]];
}

export function policy(page) {
  const numbers = h("pre", { "aria-hidden": "true" });
  const text = h("textarea", { id: "text", spellcheck: "false", wrap: "off", disabled: true, "aria-label": "The policy", oninput: edited, onscroll: number });
  const file = h("select", { id: "file", "aria-label": "File", onchange: open });
  const result = h("aside", { id: "result", class: "card stack", "aria-live": "polite" });
  const state = soft();
  let lines = 1, busy = false;
  const original = () => saved.files.find((f) => f.name === file.value).text;
  const edit = () => ({ revision: saved.revision, files: [...drafts].map(([name, draft]) => ({ name, text: draft })) });

  // number draws only the line numbers that are in sight.
  function number() {
    const first = Math.floor(text.scrollTop / lineHeight);
    const length = Math.max(0, Math.min(lines - first, Math.ceil(innerHeight / lineHeight)));
    numbers.textContent = Array.from({ length }, (_, i) => first + i + 1).join("\n");
    numbers.scrollTop = text.scrollTop % lineHeight;
  }
  function refresh() {
    lines = text.value.split("\n").length;
    number();
    check.disabled = preview.disabled = busy || !saved || !page.me.admin;
    discard.disabled = busy || !drafts.size;
    save.disabled = busy || !drafts.size;
    text.readOnly = busy || !page.me.admin;
    update(state, !page.me.admin ? "Editing needs an admin's token" : drafts.size > 0 && "Not saved");
  }
  function edited() {
    // A textarea turns every line end into \n.
    if (text.value === original().replace(/\r\n?/g, "\n")) drafts.delete(file.value);
    else drafts.set(file.value, text.value);
    refresh();
  }
  function open() {
    text.value = drafts.get(file.value) ?? original();
    text.disabled = false;
    refresh();
  }
  function list() {
    put(file, saved.files.map(({ name }) => h("option", { value: name, selected: name === file.value }, name)));
    open();
  }
  function goTo(query) {
    const wanted = query.get("file"), line = Number(query.get("line"));
    // The journal has whole paths.
    const match = saved.files.filter((f) => f.name === wanted || wanted?.endsWith(`/${f.name}`)).sort((a, b) => b.name.length - a.name.length)[0];
    if (!match) return;
    file.value = match.name;
    open();
    const all = text.value.split("\n"), start = all.slice(0, Math.max(0, line - 1)).reduce((n, l) => n + l.length + 1, 0);
    text.focus();
    text.setSelectionRange(start, start + (all[line - 1]?.length ?? 0));
    text.scrollTop = (line - 6) * lineHeight;
  }
  // Links to lines stay in this view, so that the findings do too.
  result.addEventListener("click", (event) => {
    const target = event.target.closest("a");
    if (!target) return;
    event.preventDefault();
    goTo(new URLSearchParams(target.hash.split("?")[1]));
  });

  async function run(work) {
    busy = true;
    refresh();
    put(result, await work().catch((error) => notice(error.message)));
    busy = false;
    refresh();
  }
  async function read() {
    if (!drafts.size) saved = await call("policy");
    if (!saved.files?.length) {
      saved = null;
      return empty("No policy", "network.yaml names none.");
    }
    list();
    goTo(page.query);
    if (!page.me.admin) return empty("This token only reads", "To edit, make one with: weir token create NAME --admin");
    return empty("Edit, then preview", "Check finds errors and rules that never decide. Preview lists the flows whose verdict would change.");
  }
  const button = (id, name, work, kind) => h("button", { id, class: kind, onclick: () => run(work) }, name);
  const check = button("check", "Check", async () => findings((await call("policy/check", edit())).report));
  const preview = button("preview", "Preview", async () => effects(await call("policy/preview", edit())));
  const discard = button("discard", "Discard", () => (drafts.clear(), read()));
  const save = button("save", "Save", async () => {
    saved = await call("policy/save", edit());
    drafts.clear();
    list();
    return notice("Saved. The policy is in force.", "good");
  }, "primary");
  text.addEventListener("keydown", (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && preview.click());

  queueMicrotask(() => run(read)); // once the editor is in the page, so that it can take the focus
  return [
    heading("Policy", "What no rule allows is denied.", div("row", state, file, discard, check, preview, save)),
    div("split wide", div("card editor", numbers, text), result),
  ];
}
