// Each receive element's health. A fault has a sign as well as a colour.

import { byId, fill, make, setText } from "./dom.js";
import { fixed } from "./words.js";

const ASKEW_DB = 6;
const LOOKS = {
  healthy: ["good", ""],
  weak: ["caution", "−"],
  loud: ["caution", "+"],
  "wired backwards, and mended": ["caution", "±"],
  dead: ["bad", "×"],
};

let heads = [];
let chosen = null;

function health(head, row, element) {
  const levelDb = head.level_db[row][element];
  const live = levelDb < -ASKEW_DB ? "weak" : levelDb > ASKEW_DB ? "loud" : "healthy";
  return [live, "wired backwards, and mended", "dead"][head.states[row][element]] ?? "dead";
}

function tell() {
  const [n, row, element] = chosen ?? [];
  const head = heads[n];
  let note = "";
  if (head?.states[row]?.[element] !== undefined) {
    const level = fixed(head.level_db[row][element], 1, " dB");
    note = `${head.name}, row ${row + 1} element ${element + 1}: ${health(head, row, element)}, ${level}`;
  }
  setText(byId("element-note"), note);
}

function array([name, rows], n) {
  const cells = rows.flatMap((words, row) =>
    words.map((word, element) => {
      const [state, sign] = LOOKS[word];
      const cell = make("i", { "data-state": state, role: "img", "aria-label": word }, sign);
      cell.onpointerenter = () => {
        chosen = [n, row, element];
        tell();
      };
      return cell;
    }),
  );
  const grid = make("div", { class: "array" }, cells);
  grid.style.gridTemplateColumns = `repeat(${rows[0]?.length ?? 1}, minmax(0, 1fr))`;
  if (rows[0]?.length > 48) grid.style.columnGap = "0";
  return make("div", {}, make("span", {}, name), grid);
}

export function showElements(detail) {
  heads = detail ?? [];
  const arrays = heads.map((head) => [head.name, head.states.map((states, row) => states.map((_, n) => health(head, row, n)))]);
  fill(byId("elements"), arrays, () => arrays.map(array));
  tell();
}
