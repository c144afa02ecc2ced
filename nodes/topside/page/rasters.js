// The map's raster layers. A tile is fetched when it comes into view, and again when the server says it has changed.

import { make } from "./dom.js";
import { request } from "./feed.js";

const BLOCK = 256;
const AT_ONCE = 2; // so that tiles leave room on the link for the status
const AGAIN_MS = 1000;

const wanted = new Set();
let fetching = 0;

function fetchSome() {
  for (const tile of wanted) {
    if (tile.gone) wanted.delete(tile);
    else if (fetching < AT_ONCE && !tile.busy && performance.now() >= tile.dueMs) load(tile);
  }
}
setInterval(fetchSome, 200);

async function load(tile) {
  wanted.delete(tile);
  [fetching, tile.busy] = [fetching + 1, true];
  try {
    const blob = await request(`tile/${tile.name}/${tile.key.join("/")}`);
    const picture = blob && (await createImageBitmap(blob));
    const context = tile.canvas.getContext("2d");
    context.clearRect(0, 0, BLOCK, BLOCK);
    if (picture) context.drawImage(picture, 0, 0);
    picture?.close();
    tile.done?.();
    tile.done = null;
  } catch {
    wanted.add(tile);
  }
  [fetching, tile.busy, tile.dueMs] = [fetching - 1, false, performance.now() + AGAIN_MS];
  fetchSome();
}

/** At Leaflet's zoom z a metre is 2 ** z pixels, so that is the server's level -z. */
export const Raster = L.GridLayer.extend({
  initialize(name, [finest, coarsest], zIndex) {
    const zooms = { minZoom: -30, maxZoom: 30, minNativeZoom: -coarsest, maxNativeZoom: -finest };
    L.setOptions(this, { ...zooms, zIndex, className: `layer-${name}`, updateWhenZooming: false, keepBuffer: 1 });
    Object.assign(this, { name, tiles: new Map() });
    this.on("tileunload", ({ tile: canvas }) => {
      wanted.delete(this.tiles.get(canvas));
      this.tiles.get(canvas).gone = true;
      this.tiles.delete(canvas);
    });
  },

  createTile({ x, y, z }, done) {
    const canvas = make("canvas", { width: BLOCK, height: BLOCK });
    const tile = { name: this.name, key: [0 - z, -y - 1, x], canvas, dueMs: 0, done: () => done(null, canvas) };
    this.tiles.set(canvas, tile);
    wanted.add(tile);
    queueMicrotask(fetchSome);
    return canvas;
  },

  /** `blocks` are the [level, north, east] of the finest that have changed; without them, all have. */
  refresh(blocks) {
    for (const tile of this.tiles.values()) {
      const [level, north, east] = tile.key;
      const within = ([finest, ...place]) => place.map((index) => Math.floor(index / 2 ** (level - finest)));
      if (!blocks || blocks.map(within).some(([n, e]) => n === north && e === east)) wanted.add(tile);
    }
  },
});
