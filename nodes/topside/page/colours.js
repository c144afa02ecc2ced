// The server's colour maps, so that every picture and its bar agree.

import { make } from "./dom.js";
import { ask } from "./feed.js";

let colours;

export async function loadColours() {
  colours ??= await ask("colours");
}

/** 256 pixels, as ImageData has them. Byte n takes the ramp at `share(n)`; zero is left clear. */
function palette(name, share) {
  const bytes = new Uint8Array(1024);
  for (let n = 1; n < 256; n++) {
    bytes.set([...colours.ramps[name][Math.round(255 * Math.min(Math.max(share(n), 0), 1))], 255], 4 * n);
  }
  return new Uint32Array(bytes.buffer);
}

export function echoPalette() {
  const [[low, high], [dark, bright]] = [colours.levels_db, colours.shown_db];
  return palette("image", (n) => (low + (n * (high - low)) / 255 - dark) / (bright - dark));
}

export const coherencePalette = () => palette("coverage", (n) => n / 255);

export function rampCanvas(name) {
  const canvas = make("canvas", { width: 256, height: 1 });
  const pixels = Uint8ClampedArray.from(colours.ramps[name].flatMap((rgb) => [...rgb, 255]));
  canvas.getContext("2d").putImageData(new ImageData(pixels, 256, 1), 0, 0);
  return canvas;
}
