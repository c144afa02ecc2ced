// The acoustic modem's packet: the last that the server heard, or one that is pasted in.

import { byId, fill, make, setText } from "./dom.js";
import { ask, excuse } from "./feed.js";
import { alarmItem } from "./status.js";
import { clock, degrees, duration, fixed, length } from "./words.js";

export class Modem {
  constructor(chart) {
    Object.assign(this, { chart, pasted: null });
    byId("packet").oninput = () => this.paste(byId("packet").value.trim());
  }

  async paste(hex) {
    const [report, note] = hex ? await ask("packet", { hex }).then((r) => [r, ""], (e) => [null, excuse(e)]) : [null, ""];
    if (hex !== byId("packet").value.trim()) return;
    this.pasted = report;
    setText(byId("packet-note"), note);
  }

  showStatus({ modem, modem_trouble: trouble, pose, stale }) {
    const { age_s: ageS, ...report } = this.pasted ?? modem ?? {};
    byId("modem-panel").hidden = !(report.phase || trouble);
    setText(byId("modem-age"), this.pasted ? "pasted" : modem ? `${duration(ageS)} ago` : "");
    fill(byId("modem"), [report, trouble], () => [...(report.phase ? words(report) : []), make("p", {}, trouble)]);
    this.chart.showModem((this.pasted || stale || report.time_s > pose?.time_s) && report.place_m);
  }
}

function words(report) {
  const { coordinates: place, coherence, disk_room_gb: roomGb } = report;
  const phase = { waiting: "Waiting for pings", surveying: "Surveying", ended: "Survey ended" }[report.phase];
  const lines = [phase + (report.alarms.length ? "" : ", with no alarm") + (place ? `. Last ping ${clock(report.time_s)} UTC` : "")];
  if (place) {
    lines.push(
      report.geographic ? degrees(place) : `N ${fixed(place[0], 2)}  E ${fixed(place[1], 2, " m")}`,
      `${fixed(report.speed_m_s, 2, " m/s")}, heading ${fixed(report.heading_deg, 0, "°")}, ` +
        `depth ${fixed(report.depth_m, 1, " m")}, altitude ${fixed(report.altitude_m, 1, " m")}`,
      `${report.from_echoes ? "Navigating by echoes" : "Coasting"}, σ ${length(report.sigma_m)}`,
      `Coherence ${fixed(coherence[0], 2)} port, ${fixed(coherence[1], 2)} starboard`,
    );
  }
  lines.push(`${report.dropped} pings dropped` + (roomGb === null ? "" : `, ${roomGb} GB of disk free`));
  return [make("ul", {}, report.alarms.map(alarmItem)), ...lines.map((text) => make("p", {}, text))];
}
