import { call } from "./api.js";
import { div, empty, h, heading, update } from "./dom.js";
import { entryTable } from "./entries.js";

const most = 50;

export function verdicts(page) {
  const list = h("div", {}, empty("Loading…"));
  let paused = false;
  const pause = h("button", { id: "pause", onclick() { pause.textContent = (paused = !paused) ? "Resume" : "Pause"; } }, "Pause");
  page.every(2000, async () => {
    if (paused) return;
    // Changes of bindings share the journal, so ask for more than is shown.
    const { entries } = await call("journal", { limit: 5 * most });
    if (!paused) update(list, entryTable((entries ?? []).filter((e) => e.verdict).slice(0, most), empty("No recent verdicts", "A flow appears here when the controller decides it.")));
  });
  return [heading("Verdicts", "The latest decisions, each with the line of the policy that made it.", div("row", pause)), list];
}
