// The table of journal entries, which the verdicts and journal views share.

import { actionPill, code, h, ruleLink, table, time } from "./dom.js";

const protocols = { 1: "icmp", 6: "tcp", 17: "udp", 58: "icmp6", 132: "sctp" };
const hasPorts = new Set([6, 17, 132]);

function verdictCells(v) {
  const address = (text) => h("small", {}, code(hasPorts.has(v.proto) ? text : text.replace(/:\d+$/, "")));
  const service = !v.src ? `ether/0x${v.eth_type.toString(16)}`
    : (protocols[v.proto] ?? `ip/${v.proto}`) + (hasPorts.has(v.proto) ? `/${v.dst.split(":").pop()}` : "");
  return [[v.user && `${v.user}@`, v.src_host, address(v.src)], [v.dst_host, address(v.dst)], code(service), v.switch,
    [ruleLink(v.rule), v.rule ? h("small", {}, v.reason) : v.reason]];
}

function bindingCells(b, previous) {
  const notes = [(b.users ?? []).map((u) => u.name).join(", "), b.calls_itself && `calls itself ${b.calls_itself}`,
    previous?.switch && previous.switch !== b.switch && `was at ${previous.switch}`];
  return [[b.host, h("small", {}, code(b.mac))], (b.addresses ?? []).map((a) => h("div", {}, code(a.ip))), "", b.switch || "away", notes.filter(Boolean).join("; ")];
}

export const entryTable = (entries, whenEmpty) => table(["Time", "Action", "From", "To", "Service", "Switch", "Why"],
  entries.map((e) => [time(e.time), actionPill(e.action), ...(e.verdict ? verdictCells(e.verdict) : bindingCells(e.binding ?? e.previous, e.previous))]), whenEmpty);
