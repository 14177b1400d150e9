// The only place that makes elements. Strings become text nodes, never markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  return put(node, children);
}

// put replaces a node's children. Lists are flattened; false, null and "" are left out.
export function put(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((c) => c || c === 0));
  return node;
}

export const h = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// update is put for refreshes: what has not changed keeps its focus and selection.
export function update(node, ...children) {
  const next = put(node.cloneNode(false), children);
  if (!next.isEqualNode(node)) node.replaceChildren(...next.childNodes);
}

export const div = (kind, ...children) => h("div", { class: kind }, children);
export const soft = (text) => h("span", { class: "soft" }, text);
export const code = (text) => h("code", {}, text);
export const pill = (text, tone = "", title) => h("span", { class: `pill ${tone}`, title }, text);
export const notice = (text, tone = "bad") => h("p", { class: `notice ${tone}`, role: tone === "bad" ? "alert" : "status" }, text);
export const empty = (title, advice) => div("empty", h("b", {}, title), advice);
export const item = (left, right) => div("item", h("span", {}, left), h("span", {}, right));
export const field = (name, control) => h("label", {}, h("span", {}, name), control);
export const brand = () => div("brand", h("img", { src: "weir.svg", alt: "" }), "Weir");
export const heading = (title, about, ...more) => div("heading", h("div", {}, h("h1", {}, title), h("p", { class: "soft" }, about)), more);
export const link = (view, query, ...text) => h("a", { href: `#${view}?${new URLSearchParams(query)}` }, text);

export function form(attributes, submit, ...children) {
  return h("form", { ...attributes, onsubmit: (event) => { event.preventDefault(); submit(); } }, children);
}

// section is a titled list of which only the first few are drawn.
export function section(title, all, draw, most = 20) {
  return all?.length > 0 && [h("h3", {}, title),
    div("list", all.slice(0, most).map(draw), all.length > most && soft(`and ${number(all.length - most)} more`))];
}

export function table(columns, rows, whenEmpty) {
  if (!rows.length) return div("card", whenEmpty);
  return div("card table", h("table", {},
    h("thead", {}, h("tr", {}, columns.map((name) => h("th", { scope: "col" }, name)))),
    h("tbody", {}, rows.map((cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell)))))));
}

// pager calls turn with -1 or 1.
export function pager(turn) {
  const where = h("span", { role: "status" });
  const back = h("button", { id: "previous", disabled: true, onclick: () => turn(-1) }, "Previous");
  const next = h("button", { id: "next", disabled: true, onclick: () => turn(1) }, "Next");
  return {
    node: div("row pager", where, back, next),
    set(text, hasBack, hasNext) {
      update(where, text);
      back.disabled = !hasBack;
      next.disabled = !hasNext;
    },
  };
}

export const number = (n) => n.toLocaleString("en");
export const count = (n, one, many = `${one}s`) => `${number(n)} ${n === 1 ? one : many}`;
export const byName = new Intl.Collator("en", { numeric: true }).compare;

const clock = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });

// time leaves Go's zero time blank.
export const time = (text) => (Date.parse(text) > 0 ? h("time", { datetime: text, title: text }, clock.format(new Date(text))) : "");

export function rate(bits) {
  const power = Math.max(0, Math.min(4, Math.floor(Math.log10(bits) / 3)));
  return `${Number((bits / 1000 ** power).toPrecision(3))} ${["", "k", "M", "G", "T"][power]}bit/s`;
}

const tones = { allow: "good", deny: "bad", revoked: "bad", blocked: "bad", would_deny: "warn", http_redirect: "warn", some: "warn", waypoint: "steered" };

export const toneOf = (action) => tones[action.match(/^\w*/)[0]] ?? "";
export const actionPill = (action) => pill(action, toneOf(action));

// ruleLink leads from FILE:LINE to that line in the editor.
export function ruleLink(rule) {
  const [, file, line] = rule.match(/^(.+?):(\d+)/) ?? [];
  return file ? link("policy", { file, line }, h("code", { title: rule }, `${file.split("/").pop()}:${line}`)) : rule;
}
