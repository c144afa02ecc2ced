// The map: its layers, the track, the vehicle and the cursor. Places are [north, east] in metres.

import { rampCanvas } from "./colours.js";
import { byId, colour, fill, isPressed, make, press, setText } from "./dom.js";
import { ask } from "./feed.js";
import { toDegrees } from "./geodesy.js";
import { Raster } from "./rasters.js";
import { degrees, fixed, length } from "./words.js";

const STACK = ["depth", "image", "coverage"]; // from the bottom
const BAR_UNITS = { depth: "depth, m", image: "echo, dB", coverage: "coherence" };
const MARGIN = 0.22; // of the view, within which the vehicle makes it move on

/** Leaflet's own stops at a metre, and a tank is smaller. */
const ScaleBar = L.Control.Scale.extend({
  _updateMetric(mostM) {
    const decadeM = 10 ** Math.floor(Math.log10(mostM));
    const metres = decadeM * ([5, 2].find((times) => times * decadeM <= mostM) ?? 1);
    const [unitM, unit] = metres < 1 ? [1e-3, "mm"] : metres < 1000 ? [1, "m"] : [1000, "km"];
    this._updateScale(this._mScale, `${+(metres / unitM).toPrecision(1)} ${unit}`, metres / mostM);
  },
});

export class Chart {
  constructor() {
    const options = { crs: L.CRS.Simple, zoomControl: false, attributionControl: false, zoomSnap: 0.25, fadeAnimation: false };
    this.map = L.map("map", { ...options, minZoom: -5, maxZoom: 8 }).setView([0, 0], 2);
    new ScaleBar({ imperial: false, maxWidth: 120 }).addTo(this.map);
    Object.assign(this, { rasters: {}, points: [], about: null, pose: null });
    this.buttons = Object.fromEntries([...document.querySelectorAll("[data-layer]")].map((b) => [b.dataset.layer, b]));
    this.track = L.polyline([], { color: "#fff", weight: 1.5, opacity: 0.85, interactive: false, className: "track" });
    this.arrow = make("div");
    const icon = L.divIcon({ html: this.arrow, className: "vehicle", iconSize: [22, 22] });
    this.vehicle = L.marker([0, 0], { icon, interactive: false, keyboard: false });
    this.modem = L.circleMarker([0, 0], { radius: 8, color: colour("second"), interactive: false });
    this.modem.bindTooltip(make("span", {}, "by modem"), { permanent: true, direction: "right", offset: [8, 0] });
    this.listen();
  }

  listen() {
    const follow = byId("follow");
    for (const button of Object.values(this.buttons)) {
      button.onclick = () => {
        press(button, !isPressed(button));
        this.showLayers();
      };
    }
    byId("zoom-in").onclick = () => this.map.zoomIn(1);
    byId("zoom-out").onclick = () => this.map.zoomOut(1);
    byId("fit").onclick = () => this.fit();
    follow.onclick = () => {
      press(follow, !isPressed(follow));
      if (isPressed(follow) && this.pose) this.map.panTo(this.pose.place_m);
    };
    // Zooming at the pointer is also a way to go and look at something.
    this.map.on("dragstart dblclick", () => this.hold());
    for (const kind of ["wheel", "keydown"]) byId("map").addEventListener(kind, () => this.hold(), { passive: true });
    this.map.on("mousemove click", ({ latlng }) => this.read([latlng.lat, latlng.lng]));
    new ResizeObserver(() => this.map.invalidateSize()).observe(byId("map"));
  }

  /** Stop following the vehicle. */
  hold() {
    press(byId("follow"), false);
  }

  fit() {
    const corners = [...this.points.map((point) => point.slice(2)), ...(this.about?.layers.coverage?.bounds_m ?? [])];
    if (!corners.length) return;
    this.hold();
    this.map.fitBounds(L.latLngBounds(corners), { padding: [30, 30] });
  }

  showStatus({ chart, pose }) {
    const before = this.about;
    Object.assign(this, { about: chart, pose });
    for (const [n, name] of STACK.entries()) {
      const [now, then] = [chart?.layers[name], before?.layers[name]];
      if (String(now?.levels) !== String(then?.levels)) {
        this.rasters[name]?.remove();
        this.rasters[name] = now && new Raster(name, now.levels, n);
      } else if (String(now?.span) !== String(then?.span)) this.rasters[name].refresh();
    }
    const levels = chart?.layers.coverage?.levels;
    if (levels && String(levels) !== String(before?.layers.coverage?.levels)) {
      // At the finest of these levels a swath is 256 to 512 pixels wide.
      Object.assign(this.map.options, { minZoom: -levels[0] - 7, maxZoom: -levels[0] + 7 });
      const corners = chart.layers.coverage.bounds_m;
      const centre = pose?.place_m ?? corners[1];
      const reachM = Math.max(...corners.flatMap((corner) => corner.map((each, axis) => Math.abs(each - centre[axis]))));
      const [{ x, y }, swathM] = [this.map.getSize(), Math.min(2 * reachM, 400 * 2 ** levels[0])];
      this.map.setView(centre, Math.log2(Math.min(x, 1.3 * y) / swathM) - 0.1, { animate: false });
    }
    this.showLayers();
    if (!pose) return void this.vehicle.remove();
    this.vehicle.setLatLng(pose.place_m).addTo(this.map);
    this.arrow.style.rotate = `${pose.heading_deg}deg`;
    if (isPressed(byId("follow"))) this.map.panInside(pose.place_m, { padding: this.map.getSize().multiplyBy(MARGIN) });
  }

  showNews({ track, changed }, afresh) {
    if (afresh) this.points = [];
    if (afresh || track?.points.length) this.showTrack(track);
    for (const [name, raster] of Object.entries(this.rasters)) {
      raster?.refresh(changed?.filter((each) => each[0] === name).map((each) => each.slice(1)));
    }
  }

  /** Points are [run, ping, north, east]. Those that the downlink had to hold back come late. */
  showTrack(track) {
    this.points = this.points.concat(track?.points ?? []).sort((a, b) => a[0] - b[0] || a[1] - b[1]);
    const pieces = [];
    this.points.forEach(([run, ping, ...place], n) => {
      const last = this.points[n - 1];
      if (!last || last[0] !== run || ping - last[1] > track.gap) pieces.push([]);
      pieces.at(-1).push(place);
    });
    this.track.setLatLngs(pieces);
  }

  showModem(place) {
    if (place) this.modem.setLatLng(place).addTo(this.map);
    else this.modem.remove();
  }

  showLayers() {
    for (const [name, layer] of Object.entries({ ...this.rasters, track: this.track })) {
      if (isPressed(this.buttons[name])) layer?.addTo(this.map);
      else layer?.remove();
    }
    const shown = STACK.filter((name) => this.rasters[name] && isPressed(this.buttons[name]));
    const bars = shown.map((name) => [name, this.about.layers[name].span]);
    fill(byId("bars"), bars, () =>
      bars.map(([name, [low, high]]) => {
        const labels = [+low.toPrecision(6), BAR_UNITS[name], +high.toPrecision(6)].map((text) => make("span", {}, text));
        return make("div", { class: "bar" }, rampCanvas(name), make("div", { class: "ticks" }, labels));
      }),
    );
  }

  valuesAt([north, east]) {
    return ask("at", { north_m: north, east_m: east });
  }

  /** The place is shown at once, and its values when the server has answered. One question is out at a time. */
  async read(place) {
    this.cursor = place;
    const digits = Math.min(Math.max(Math.ceil(this.map.getZoom() * Math.log10(2)), 0), 5);
    const where = [`N ${fixed(place[0], digits)}  E ${fixed(place[1], digits, " m")}`];
    if (this.about?.origin_deg) where.push(degrees(toDegrees(place, this.about.origin_deg)));
    const tell = (...more) => setText(byId("cursor"), [...more.filter(Boolean), ...where].join("   ·   "));
    tell(...(this.values ?? []));
    if (this.reading) return;
    this.reading = true;
    const { depth, image, coverage } = await this.valuesAt(place).catch(() => ({}));
    this.reading = false;
    this.values = [
      Number.isFinite(depth) && `depth ${length(depth)}`,
      Number.isFinite(image) && `echo ${fixed(image, 0, " dB")}`,
      Number.isFinite(coverage) && `coherence ${fixed(coverage, 2)}`,
    ];
    if (this.cursor === place) tell(...this.values);
    else this.read(this.cursor);
  }
}
