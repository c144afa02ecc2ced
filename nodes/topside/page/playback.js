// Pause, seek and speed, when the server plays a file.

import { byId, setText } from "./dom.js";
import { request } from "./feed.js";
import { duration } from "./words.js";

const [seek, speed, pause] = ["seek", "speed", "pause"].map(byId);
let state = null;
let held = false; // while the slider is in the viewer's hand
let untold = 0; // seeks that the server has yet to hear of

const command = (query) => request("playback", query, "POST").catch(() => null);
const tell = () => setText(byId("played"), `${duration(+seek.value)} / ${duration(state.length_s)}`);

pause.onclick = () => command({ paused: +!state.paused });
speed.onchange = () => command({ speed: speed.value }).then(() => speed.blur());
seek.oninput = () => {
  held = true;
  tell();
};
seek.onchange = () => {
  [held, untold] = [false, untold + 1];
  command({ seek_s: seek.value }).then(() => untold--);
};
// A slider that is put back where it was gives no change.
for (const kind of ["pointerup", "pointercancel", "blur"]) seek.addEventListener(kind, () => setTimeout(() => (held = false)));

export function showPlayback({ source }) {
  state = source.playback;
  byId("playback").hidden = !state;
  if (!state) return;
  seek.max = state.length_s;
  if (!held && !untold) seek.value = state.at_s;
  if (document.activeElement !== speed) speed.value = state.speed;
  setText(pause, state.paused ? "Play" : "Pause");
  tell();
}
