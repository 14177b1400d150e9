import { latest } from "./api.js";
import { actionPill, div, empty, field, form, h, heading, item, notice, put, ruleLink, section, soft, toneOf } from "./dom.js";
import { networkMap } from "./map.js";

const mostHints = 20;

const passes = (c) => ["allow", "waypoint"].includes(c.verdict.action);
const rule = (line) => div("list", item(ruleLink(`${line.file}:${line.line}`), soft(line.layer && `layer ${line.layer}`)), h("pre", {}, line.text));

export function reach(page) {
  const hints = h("datalist", { id: "names" });
  const end = (id, placeholder) => h("input", { id, placeholder, required: true, list: "names", autocomplete: "off", value: page.query.get(id), oninput: hint });
  const from = end("from", "laptop, or bob@laptop"), to = end("to", "web");
  const service = h("input", { id: "service", placeholder: "all of IP, or tcp/22" });
  const result = h("aside", { id: "result", class: "card stack", "aria-live": "polite" }, empty("Name two hosts", "Type them, or click them on the map."));
  const ask = latest("reach");
  let shown = null, traced = "";
  const map = networkMap(page, {
    changed: trace,
    choose(chosen) {
      if (chosen?.kind !== "host") return;
      if (to.value) from.value = to.value = "";
      (from.value ? to : from).value = map.net.hosts.get(chosen.key).host;
      if (to.value) submit();
    },
  });
  const hosts = () => [...map.net.hosts.values()];

  function hint({ target }) {
    put(hints, hosts().filter((b) => b.host.startsWith(target.value)).slice(0, mostHints).map((b) => h("option", { value: b.host })));
  }

  // trace also runs after a refresh, as the ends may be known only then.
  function trace() {
    const mac = (party) => {
      const name = party.split("@").pop().split("/")[0];
      return hosts().find((b) => b.host === name)?.mac;
    };
    const route = shown && { ends: [mac(shown.source), mac(shown.destination)], switches: (shown.path ?? []).filter((s) => s.kind === "switch").map((s) => s.name) };
    if (traced !== (traced = JSON.stringify(route))) map.trace(route);
  }

  function explain(c, node) {
    shown = c;
    trace();
    put(node, item(`${c.source} → ${c.destination}, ${c.traffic}`, actionPill(c.verdict.action)),
      c.verdict.text !== c.verdict.action && h("p", { class: toneOf(c.verdict.action) }, c.verdict.text),
      c.problem && notice(c.problem, "warn"),
      h("h3", {}, "Deciding line"), c.verdict.rule ? rule(c.verdict.rule) : soft("No rule matches, so the flow is denied."),
      section("Path", c.path, (step) => item(step.name, soft(step.kind)), 64),
      section("Also match", c.others, rule, 5), section("Match the replies", c.replies, rule, 5));
  }

  function answer({ cases, incomplete }) {
    if (!cases?.length) return fail(new Error("These names stand for no hosts."));
    const passing = cases.filter(passes).length, detail = div("stack");
    const [word, tone] = passing === cases.length ? ["Yes", "good"] : passing ? ["In part", "warn"] : ["No", "bad"];
    const first = Math.max(0, cases.findIndex(passes));
    const parts = h("select", { id: "case", onchange: () => explain(cases[parts.selectedIndex], detail) },
      cases.map((c, i) => h("option", { selected: i === first }, `${c.verdict.action}: ${c.source} → ${c.destination}, ${c.traffic}`)));
    put(result, h("h2", { class: `answer ${tone}` }, word), incomplete && notice("Only the first cases were examined. Ask about less.", "warn"),
      cases.length > 1 && field(`${cases.length} cases`, parts), detail);
    explain(cases[first], detail);
  }
  function fail(error) {
    shown = null;
    trace();
    put(result, notice(error.message));
  }
  function submit() {
    ask({ from: from.value.trim(), to: to.value.trim(), service: service.value.trim() }, answer, fail);
  }

  return [
    heading("Can A reach B?", "What the policy says, and the way a flow would take.",
      form({ class: "row" }, submit, field("From", from), field("To", to), field("Service", service), h("button", { id: "ask", class: "primary" }, "Ask"), hints)),
    div("split", map.node, result),
  ];
}
