import { call } from "./api.js";
import { byName, code, div, empty, h, heading, item, notice, number, pill, soft, update } from "./dom.js";

const most = 200;

const card = (box) => div("card stack",
  item(h("h2", {}, box.name), pill(box.state || (box.healthy ? "alive" : "dead"), !box.healthy ? "bad" : box.state === "draining" ? "warn" : "good")),
  div("list", item(soft("Type"), box.type), item(soft("Used by"), box.kind === "chain" ? "a chain" : "the policy"),
    item(soft("At"), code((box.at ?? []).map((end) => `${end.switch}:${end.name || end.port}`).join(", ")))),
  box.fault && notice(box.fault));

export function middleboxes(page) {
  const list = div("stack", empty("Loading…"));
  page.every(2000, async () => {
    const all = (await call("middleboxes") ?? []).sort((a, b) => a.healthy - b.healthy || byName(a.name, b.name));
    update(list, !all.length ? div("card", empty("No middleboxes", "Those that network.yaml lists appear here.")) : [
      soft(`${number(all.filter((b) => b.healthy).length)} of ${number(all.length)} healthy`),
      div("cards", all.slice(0, most).map(card)), all.length > most && soft(`and ${number(all.length - most)} more`)]);
  });
  return [heading("Middleboxes", "The health of each instance, the failed ones first."), list];
}
