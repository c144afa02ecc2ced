// Hands each piece of news to the panels that show it.

import { coherencePalette, echoPalette, loadColours, rampCanvas } from "./colours.js";
import { byId, make, setText } from "./dom.js";
import { showElements } from "./elements.js";
import { follow, MOST_LINES } from "./feed.js";
import { Chart } from "./map.js";
import { Marks } from "./marks.js";
import { Modem } from "./modem.js";
import { showPlayback } from "./playback.js";
import { Plots } from "./plots.js";
import { showEvents, showLoss, showStatus } from "./status.js";
import { Tools } from "./tools.js";
import { Waterfall } from "./waterfall.js";

export const chart = new Chart();
export const plots = new Plots();
const marks = new Marks(chart);
const modem = new Modem(chart);
new Tools(chart, marks);

let waterfalls;
let lines = [];
let heardMs = performance.now();

async function prepare() {
  if (waterfalls) return;
  await loadColours();
  byId("coherence-bar").append(make("span", { class: "bar" }, "0", rampCanvas("coverage"), "1"));
  waterfalls = [
    new Waterfall(byId("sidescan"), byId("sidescan-ticks"), "sidescan", echoPalette(), 512, MOST_LINES),
    new Waterfall(byId("coherence"), byId("coherence-ticks"), "coherence", coherencePalette(), 64, 200),
  ];
}

function show(news, afresh) {
  heardMs = performance.now();
  showStatus(news.status);
  showPlayback(news.status);
  for (const panel of [chart, marks, modem]) panel.showStatus(news.status);
  if (!news.lines) return;
  chart.showNews(news, afresh);
  if ("events" in news) showEvents(news.events);
  if ("profile" in news) plots.showProfile(news.profile);
  if ("detail" in news) {
    plots.showDelays(news.detail);
    showElements(news.detail);
  }
  if (afresh || news.lines.length) {
    lines = [...(afresh ? [] : lines), ...news.lines].slice(-MOST_LINES);
    for (const waterfall of waterfalls) waterfall.show(lines, news.lines.length);
    plots.showVelocity(lines);
    setText(byId("sidescan-note"), lines.length ? `ping ${lines.at(-1).number}` : "");
  }
}

follow(prepare, show, (error) => showLoss(error, (performance.now() - heardMs) / 1000));
