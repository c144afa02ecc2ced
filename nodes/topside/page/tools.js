// What a click on the map does: measure a distance, measure a height from its shadow, or set a mark.

import { byId, colour, make, press } from "./dom.js";
import { ask, excuse } from "./feed.js";
import { fixed, length } from "./words.js";

const HINTS = {
  distance: ["Click where the line starts.", "Click where it ends."],
  shadow: ["Click where the shadow starts, at the object's far edge.", "Click where the shadow ends."],
  mark: ["Click the place to mark."],
};

export class Tools {
  constructor(chart, marks) {
    Object.assign(this, { chart, marks, tool: null, clicks: [], drawn: L.layerGroup().addTo(chart.map) });
    this.buttons = [...document.querySelectorAll("[data-tool]")];
    for (const button of this.buttons) {
      button.onclick = () => this.choose(button.dataset.tool === this.tool ? null : button.dataset.tool);
    }
    chart.map.on("click", ({ latlng }) => this.click([latlng.lat, latlng.lng]));
    addEventListener("keydown", ({ key }) => key === "Escape" && this.choose(null));
  }

  choose(tool) {
    Object.assign(this, { tool, clicks: [] });
    for (const button of this.buttons) press(button, button.dataset.tool === tool);
    byId("map").classList.toggle("tool", Boolean(tool));
    this.chart.map.doubleClickZoom[tool ? "disable" : "enable"]();
    if (tool) this.chart.hold(); // the map must not move between two clicks
    this.drawn.clearLayers();
    this.say(HINTS[tool]?.[0]);
  }

  say(text) {
    byId("tool-note").replaceChildren(...(text ? [make("span", {}, text)] : []));
  }

  async click(place) {
    if (!this.tool) return;
    if (this.tool === "mark") {
      this.choose(null);
      return this.marks.add(place);
    }
    const clicks = (this.clicks = this.clicks.length === 1 ? [...this.clicks, place] : [place]);
    const style = { color: colour("accent"), weight: 2, interactive: false };
    this.drawn.clearLayers().addLayer(L.polyline(clicks, style));
    for (const each of clicks) this.drawn.addLayer(L.circleMarker(each, { ...style, radius: 3, fillOpacity: 1 }));
    if (clicks.length === 1) return this.say(HINTS[this.tool][1]);
    const result = this.tool === "distance" ? distance(...clicks) : await height(...clicks);
    if (this.clicks === clicks) this.say(result);
  }
}

function distance(from, to) {
  const [north, east] = [to[0] - from[0], to[1] - from[1]];
  const bearing = Math.round((Math.atan2(east, north) * 1800) / Math.PI + 3600) % 3600;
  return `Distance ${length(Math.hypot(north, east))}, bearing ${fixed(bearing / 10, 1, "°")}`;
}

async function height(top, end) {
  try {
    const found = await ask("shadow", { top_north_m: top[0], top_east_m: top[1], end_north_m: end[0], end_east_m: end[1] });
    const from = `a shadow of ${length(found.length_m)}, seen from ${length(found.range_m)} away`;
    return `Height ${length(found.height_m)}: ${from} and ${length(found.altitude_m)} up`;
  } catch (error) {
    return excuse(error);
  }
}
