// The verdict, the alarms, the figures and the nodes.

import { byId, fill, make, setText } from "./dom.js";
import { area, clock, fixed, length, rate } from "./words.js";

const NODE_STATES = { down: "bad", alarm: "caution", running: "good", starting: "idle" };
const severity = (alarm) => ({ "data-state": alarm.grave ? "bad" : "caution" });

export function alarmItem(alarm) {
  const words = [alarm.cause && make("p", {}, alarm.cause), make("p", { class: "quiet" }, alarm.advice)];
  return make("li", severity(alarm), make("b", {}, alarm.title), words);
}

function showVerdict(state, headline, alarms) {
  const verdict = byId("verdict");
  verdict.dataset.state = state;
  setText(verdict, headline + (alarms.length > 1 ? `, and ${alarms.length - 1} more` : ""));
  document.title = `${headline} · rtsas`;
  fill(byId("alarms"), alarms, () => (alarms.length ? alarms.map(alarmItem) : make("li", { class: "quiet" }, "None")));
}

export function showStatus(status) {
  document.body.classList.remove("lost");
  document.body.classList.toggle("stale", status.stale);
  showVerdict(status.state, status.headline, status.alarms);
  setText(byId("source"), status.source.name ?? "");
  fill(byId("figures"), figures(status), (pairs) =>
    pairs.map(([name, text]) => make("div", {}, make("dt", {}, name), make("dd", {}, text))),
  );
  fill(byId("nodes"), [status.nodes, Boolean(status.source.playback)], nodeRows);
}

export function showLoss(error, silentS) {
  const refused = error.status === 401 || error.status === 403;
  const cause = refused ? error.message : `The topside server has not answered for ${silentS.toFixed(0)} s.`;
  const advice = "This page keeps trying by itself. What it shows is old.";
  document.body.classList.add("lost");
  showVerdict("bad", "Link lost", [{ title: "Link lost", cause, advice, grave: true }]);
}

export function showEvents(events) {
  setText(byId("event-count"), String(events.length));
  fill(byId("events"), events, () =>
    [...events].reverse().map((event) => {
      const when = `${clock(event.from_s)} to ${event.to_s === null ? "now" : clock(event.to_s)} UTC. `;
      return make("li", severity(event), make("b", {}, event.title), make("p", { class: "quiet" }, when, event.cause));
    }),
  );
}

function figures({ pose, chart, link, source, disk_room_bytes: room }) {
  const pairs = [
    ["Last ping, UTC", pose ? clock(pose.time_s) : "–"],
    ["Speed", fixed(pose?.speed_m_s, 2, " m/s")],
    ["Heading", fixed(pose && (Math.round(10 * pose.heading_deg) % 3600) / 10, 1, "°")],
    ["Depth", fixed(pose?.depth_m, 1, " m")],
    ["Altitude", fixed(pose?.altitude_m, 1, " m")],
    [pose?.from_echoes === false ? "Coasting, σ" : "Position σ", pose ? length(pose.sigma_m) : "–"],
    ["Swept", area(chart?.layers.coverage?.area_m2)],
  ];
  if (room >= 0) pairs.push(["Disk free", fixed(room / 1e9, 1, " GB")]);
  if (link?.budget_bit_s) {
    const behind = link.lost ? `, ${link.lost} lost` : link.backlog > 100 ? `, ${link.backlog} to come` : "";
    pairs.push([`Link${behind}`, `${Math.round((source.bit_s ?? 0) / 1000)} of ${rate(link.budget_bit_s)}`]);
  }
  return pairs;
}

function nodeRows([nodes, played]) {
  if (!nodes.length) {
    return make("tr", {}, make("td", { class: "quiet" }, played ? "This file holds no status of nodes." : "None is heard."));
  }
  const rows = nodes.map((node) => {
    const up = node.state === "running" || node.state === "alarm";
    const cells = [
      node.name,
      up ? node.budget_s > 0 && meter(node) : node.state,
      up && node.latency_s > 5e-4 && fixed(1000 * node.latency_s, 0),
      up && node.dropped,
      up && node.restarts,
    ];
    return make("tr", { "data-state": NODE_STATES[node.state] ?? "idle" }, cells.map((cell) => make("td", {}, cell)));
  });
  const budgetS = Math.max(...nodes.map((node) => node.budget_s));
  const latency = make("th", { colspan: 3 }, budgetS ? `latency, ms of ${fixed(1000 * budgetS, 0)}` : "latency, ms");
  return [make("tr", {}, latency, make("th", {}, "drops"), make("th", {}, "restarts")), ...rows];
}

function meter({ latency_s: latencyS, budget_s: budgetS }) {
  const used = make("div");
  used.style.width = `${Math.min((100 * latencyS) / budgetS, 100)}%`;
  return make("div", { class: latencyS > budgetS ? "meter over" : "meter" }, used);
}
