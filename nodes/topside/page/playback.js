// Pause, seek and speed, when the server plays a file.

import { byId, setText } from "./dom.js";
import { request } from "./feed.js";
import { duration } from "./words.js";

const [seek, speed, pause] = ["seek", "speed", "pause"].map(byId);
let state = null;
let held = false; // while the slider is in the viewer's hand, and until the server has heard of it

const command = (query) => request("playback", query, "POST").catch(() => null);
const tell = () => setText(byId("played"), `${duration(+seek.value)} / ${duration(state.length_s)}`);

pause.onclick = () => command({ paused: +!state.paused });
speed.onchange = () => command({ speed: speed.value }).then(() => speed.blur());
seek.oninput = () => {
  held = true;
  tell();
};
seek.onchange = () => command({ seek_s: seek.value }).then(() => (held = false));

export function showPlayback({ source }) {
  state = source.playback;
  byId("playback").hidden = !state;
  if (!state) return;
  seek.max = Math.ceil(10 * state.length_s - 1e-3) / 10;
  if (!held) seek.value = state.at_s;
  if (document.activeElement !== speed) speed.value = state.speed;
  setText(pause, state.paused ? "Play" : "Pause");
  tell();
}
