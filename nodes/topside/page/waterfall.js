// One row of pixels for each ping, the newest at the top, and port on the left.

import { fill, make } from "./dom.js";

const bytesOf = (base64) => Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));

export class Waterfall {
  /** `field` names the bytes in a line's sides, of which `samples` are drawn each side for so many `rows`. */
  constructor(canvas, ticks, field, palette, samples, rows) {
    Object.assign(this, { canvas, ticks, field, palette, samples });
    [canvas.width, canvas.height] = [2 * samples, rows];
    this.image = new ImageData(2 * samples, rows);
    this.pixels = new Uint32Array(this.image.data.buffer);
    this.rangeM = 0;
  }

  /** `lines` are all that are kept, oldest first, and the last `fresh` of them are new. */
  show(lines, fresh) {
    const { width, height } = this.image;
    const seen = lines.slice(-height);
    const longestM = Math.max(0, ...seen.flatMap((line) => line.sides.map((side) => side.range_m)));
    // The range follows the sound speed a little, which is no reason to draw it all again.
    if (Math.abs(longestM - this.rangeM) > 0.02 * longestM || fresh >= seen.length) {
      [this.rangeM, fresh] = [longestM, seen.length];
      this.pixels.fill(0);
    }
    this.pixels.copyWithin(fresh * width, 0).fill(0, 0, fresh * width);
    for (let row = 0; row < fresh; row++) seen.at(-1 - row).sides.forEach((side) => this.paint(row, side));
    this.canvas.getContext("2d").putImageData(this.image, 0, 0);
    const far = this.rangeM ? `${+this.rangeM.toPrecision(this.rangeM < 100 ? 2 : 3)} m` : "";
    fill(this.ticks, [`port ${far}`, "0", `${far} starboard`], (labels) => labels.map((text) => make("span", {}, text)));
  }

  paint(row, side) {
    const bytes = bytesOf(side[this.field]);
    const step = ((bytes.length / this.samples) * this.rangeM) / side.range_m;
    const middle = (2 * row + 1) * this.samples;
    for (let n = 0; n < this.samples; n++) {
      this.pixels[side.side < 0 ? middle - 1 - n : middle + n] = this.palette[bytes[Math.floor((n + 0.5) * step)] ?? 0];
    }
  }
}
