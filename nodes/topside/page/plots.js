// The depth profile, the delays and the velocity.

import { byId, colour, setText } from "./dom.js";
import { fixed } from "./words.js";

const VELOCITY_S = 40;
const FONT = "11px system-ui, sans-serif";
const [OURS, RAW] = [colour("accent"), colour("second")];

const hidden = { stroke: "transparent", points: { show: false } };
const line = (stroke) => ({ stroke, width: 1.5, points: { show: false } });
const dots = (stroke, size) => ({ stroke, paths: () => null, points: { show: true, size, width: 0, fill: stroke, space: 0 } });
const band = { series: [1, 2], fill: `${OURS}50` };
const bySide = (_, ticks) => ticks.map((m) => (m ? `${m < 0 ? "P" : "S"} ${Math.abs(m)}` : "0 m"));

/** A y range that is never narrower than `least()`, so that noise looks like noise. */
const atLeast = (least) => (_, low, high) => {
  const [middle, half] = [(low + high) / 2, 0.55 * Math.max(high - low, least())];
  return [middle - half, middle + half];
};

function plot(id, { series, bands = [], x, y, labels }) {
  const box = byId(id);
  const axis = { stroke: colour("dim"), font: FONT, grid: { stroke: colour("rule"), width: 1 }, ticks: { show: false } };
  const options = {
    width: 300,
    height: 150,
    padding: [6, 10, 0, 0],
    legend: { show: false },
    cursor: { show: false },
    scales: { x: { time: false, range: x }, y },
    axes: [
      { ...axis, size: 20, gap: 4, space: 44, values: labels },
      { ...axis, size: 42, gap: 4, space: 24, values: (_, ticks) => ticks.map((tick) => +tick.toPrecision(6)) },
    ],
    series: [{}, ...series],
    bands,
  };
  const chart = new uPlot(options, [[], ...series.map(() => [])], box);
  new ResizeObserver(() => chart.setSize({ width: box.clientWidth, height: box.clientHeight })).observe(box);
  return chart;
}

/** From rows in any order to uPlot's columns. The line is broken at gaps over `gap` times the usual. */
function columns(rows, count, gap = Infinity) {
  rows = rows.filter((row) => row[0] !== null).sort((a, b) => a[0] - b[0]);
  const steps = rows.slice(1).map((row, n) => row[0] - rows[n][0]);
  const usual = [...steps].sort((a, b) => a - b)[steps.length >> 1];
  const broken = rows.flatMap((row, n) => (steps[n] > gap * usual ? [row, [row[0] + usual]] : [row]));
  return Array.from({ length: count }, (_, column) => broken.map((row) => row[column] ?? null));
}

export class Plots {
  constructor() {
    this.rangeM = 1;
    const across = () => [-this.rangeM, this.rangeM];
    this.profile = plot("profile", {
      series: [hidden, hidden, { ...line(OURS), points: { show: true, size: 2.5, width: 0, fill: OURS, space: 0 } }],
      bands: [band],
      x: across,
      y: { dir: -1, range: atLeast(() => this.rangeM / 40) },
      labels: bySide,
    });
    this.delays = plot("delays", {
      series: [dots(RAW, 5), dots(OURS, 3)],
      x: across,
      y: { range: atLeast(() => 2.5) },
      labels: bySide,
    });
    this.velocity = plot("velocity", {
      series: [hidden, hidden, dots(RAW, 2.5), line(OURS)],
      bands: [band],
      x: () => [-VELOCITY_S, 0],
      y: { range: atLeast(() => 0.02) },
      labels: (_, ticks) => ticks.map((seconds) => (seconds ? `${seconds} s` : "now")),
    });
    byId("axis").onchange = () => this.showVelocity(this.lines ?? []);
  }

  showProfile(profile) {
    this.rangeM = profile?.range_m || this.rangeM;
    const rows = (profile?.soundings_m ?? []).map(([across, down, sigma]) => [across, down - sigma, down + sigma, down]);
    this.profile.setData(columns(rows, 4, 3));
  }

  showDelays(detail) {
    const rows = (detail ?? []).flatMap(({ side, range_m: rangesM, cycles: [before, after] }) =>
      rangesM.map((rangeM, n) => [side * rangeM, before[n], after[n]]),
    );
    this.delays.setData(columns(rows, 3));
  }

  showVelocity(lines) {
    this.lines = lines;
    const axis = byId("axis").selectedIndex;
    const rows = [];
    // Time is counted back ping by ping, since the pings' clock may have stepped.
    for (let n = lines.length - 1, agoS = 0; n >= 0 && agoS <= VELOCITY_S; n--) {
      const [ours, sigma] = [lines[n].velocity_m_s[axis], lines[n].velocity_sigma_m_s[axis]];
      rows.push([-agoS, ours + sigma, ours - sigma, lines[n].dvl_m_s[axis], ours, sigma]);
      agoS += Math.max(lines[n].time_s - lines[n - 1]?.time_s, 0.01) || 0;
    }
    this.velocity.setData(columns(rows, 5));
    const [ours, sigma] = rows[0]?.slice(4) ?? [];
    const dvl = rows.find((row) => row[0] > -3 && row[3] !== undefined)?.[3];
    setText(byId("velocity-ours"), `${fixed(ours, 4)} ± ${fixed(sigma, 4)}`);
    setText(byId("velocity-dvl"), `DVL ${fixed(dvl, 3)}`);
  }
}
