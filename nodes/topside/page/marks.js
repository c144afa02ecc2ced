// Named marks. They are kept in this browser, so that the server stores nothing for any viewer.

import { byId, colour, make, setText } from "./dom.js";
import { toDegrees, toMetres } from "./geodesy.js";
import { isoTime } from "./words.js";

const STORE = "rtsas-marks";
const VERSION = 1;
const MOST_MARKS = 1000;
const LONGEST_NAME = 200;

const rounded = (value, digits) => (Number.isFinite(value) ? +value.toFixed(digits) : null);

export class Marks {
  constructor(chart) {
    Object.assign(this, { chart, marks: [], frame: "", drawn: L.layerGroup().addTo(chart.map) });
    byId("export").onclick = () => this.download();
    addEventListener("storage", ({ key }) => key === STORE && this.load());
    this.load();
  }

  /** What cannot be read is left as it is, and never written over. */
  load() {
    try {
      const stored = JSON.parse(localStorage.getItem(STORE)) ?? { version: VERSION, marks: [] };
      const sound = (mark) => typeof mark.name === "string" && mark.place_m.length === 2;
      if (stored.version !== VERSION || !stored.marks.every(sound)) throw new TypeError();
      Object.assign(this, { marks: stored.marks, locked: false });
    } catch {
      this.locked = true;
    }
    this.tell(this.locked);
    this.list();
  }

  save() {
    try {
      if (!this.locked) localStorage.setItem(STORE, JSON.stringify({ version: VERSION, marks: this.marks }));
      this.tell(this.locked);
    } catch {
      this.tell(true);
    }
  }

  tell(unsaved) {
    const warning = "This browser's store cannot be used. Export new marks before you close the page.";
    setText(byId("marks-note"), unsaved ? warning : this.marks.length ? "" : "None. They are kept in this browser.");
  }

  /** Null for a mark that has no place on this map. */
  placeOf(mark) {
    const about = this.chart.about;
    if (mark.place_deg && about?.origin_deg) return toMetres(mark.place_deg, about.origin_deg);
    return !mark.place_deg && mark.frame === about?.frame ? mark.place_m : null;
  }

  showStatus({ chart }) {
    const frame = JSON.stringify([chart?.frame, chart?.origin_deg]);
    if (frame === this.frame) return;
    this.frame = frame;
    this.list();
  }

  async add(place) {
    const about = this.chart.about;
    if (!about) return setText(byId("marks-note"), "There is no map to mark yet.");
    if (this.marks.length >= MOST_MARKS) return setText(byId("marks-note"), `The limit is ${MOST_MARKS}. Delete some.`);
    let number = this.marks.length + 1;
    while (this.marks.some(({ name }) => name === `Mark ${number}`)) number++;
    const located = { place_m: place, place_deg: about.origin_deg && toDegrees(place, about.origin_deg), frame: about.frame };
    const mark = { name: `Mark ${number}`, ...located, time_s: Date.now() / 1000, depth_m: null };
    this.marks.push(mark);
    this.save();
    this.list();
    const name = byId("marks").lastChild.firstChild;
    name.focus();
    name.select();
    mark.depth_m = (await this.chart.valuesAt(place).catch(() => ({}))).depth ?? null;
    this.save();
  }

  list() {
    this.drawn.clearLayers();
    byId("export").disabled = !this.marks.length;
    byId("marks").replaceChildren(...this.marks.map((mark) => this.item(mark)));
  }

  item(mark) {
    const [place, label] = [this.placeOf(mark), make("span", {}, mark.name)];
    const name = make("input", { "aria-label": "Name", maxlength: LONGEST_NAME, value: mark.name });
    const [show, remove] = [make("button", {}, "Show"), make("button", { "aria-label": "Delete" }, "×")];
    name.oninput = () => {
      label.textContent = mark.name = name.value;
      this.save();
    };
    name.addEventListener("keydown", ({ key }) => key === "Enter" && name.blur());
    show.disabled = !place;
    show.onclick = () => {
      this.chart.hold();
      this.chart.map.panTo(place);
    };
    remove.onclick = () => {
      if (!confirm(`Delete ${mark.name}?`)) return;
      this.marks = this.marks.filter((each) => each !== mark);
      this.save();
      this.list();
    };
    if (place) {
      const style = { radius: 6, color: "#fff", weight: 2, fillColor: colour("accent"), fillOpacity: 0.9, interactive: false };
      // Leaflet would take a string for HTML.
      L.circleMarker(place, style).bindTooltip(label, { permanent: true, direction: "right", offset: [6, 0] }).addTo(this.drawn);
    }
    return make("li", {}, name, show, remove);
  }

  /** RFC 7946. A survey with no latitude and longitude gives features with no geometry. */
  download() {
    const features = this.marks.map((mark) => ({
      type: "Feature",
      geometry: mark.place_deg && { type: "Point", coordinates: [1, 0].map((n) => rounded(mark.place_deg[n], 9)) },
      properties: {
        name: mark.name,
        marked: isoTime(mark.time_s),
        depth_m: rounded(mark.depth_m, 3),
        north_m: rounded(mark.place_m[0], 4),
        east_m: rounded(mark.place_m[1], 4),
      },
    }));
    const text = JSON.stringify({ type: "FeatureCollection", rtsas_version: VERSION, features }, null, 1);
    const href = URL.createObjectURL(new Blob([text], { type: "application/geo+json" }));
    make("a", { href, download: "marks.geojson" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  }
}
