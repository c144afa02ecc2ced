"""The height of the water above chart datum: one offset, or a table in time."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtsas.arguments import flag
from rtsas.arrays import Floats
from rtsas.errors import InputError, naming
from rtsas.formats.stamps import stamp_columns, times_s
from rtsas.formats.tables import Table, find_table
from rtsas.text_files import read_text
from rtsas.times import utc_text
from rtsas.water.cast_columns import CastColumn
from rtsas.water.casts import MAX_FILE_MIB

MAX_HEIGHT_M = 100.0
_LONG_GAP_S = 3600.0
_HEIGHTS = "tide", "verified|observed", "level", "height|elevation"  # the likeliest title first
_NO_TIDE = re.compile(r"wave|temp|sigma|flag|quality", re.IGNORECASE)
# Both are more than any tide's. A gauge's flag for no value is further off still.
_JUMP_M = 3.0
_RISE_M_S = 5 / 3600


@dataclass(frozen=True)
class Tide:
    time_s: Floats  # rising; one time for an offset
    height_m: Floats
    notes: tuple[str, ...] = ()

    def at(self, time_s: Floats) -> Floats:
        return np.interp(time_s, self.time_s, self.height_m)


def is_height(given: str) -> bool:
    return bool(re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)", given))


def read_tide(given: str, span_s: tuple[float, float]) -> Tide:
    """`given` is a height in metres, or the name of a table, which must cover the span. Only that part is kept."""
    if is_height(given):
        if abs(height_m := float(given.replace(",", "."))) > MAX_HEIGHT_M:
            raise InputError(f"{flag('--tide')} is {given}; it must be within {MAX_HEIGHT_M:g} m")
        return Tide(np.array(span_s[:1]), np.array([height_m]))
    with naming(f"{given}: "):
        notes: list[str] = []
        table = find_table(read_text(Path(given), MAX_FILE_MIB, legacy=True).split("\n"))
        time_s, heights_m = _times_and_heights(table, notes)
        if time_s[0] > span_s[0] or time_s[-1] < span_s[1]:
            raise InputError(
                f"runs from {utc_text(time_s[0])} to {utc_text(time_s[-1])}, "
                f"but the survey from {utc_text(span_s[0])} to {utc_text(span_s[1])}"
            )
    used = slice(np.searchsorted(time_s, span_s[0], "right") - 1, np.searchsorted(time_s, span_s[1]) + 1)
    if (gap_s := np.diff(time_s[used]).max(initial=0)) > _LONG_GAP_S:
        notes.append(f"the tide is drawn as a straight line across {gap_s / 3600:.1f} hours without a height")
    return Tide(time_s[used], heights_m[used], tuple(notes))


def _times_and_heights(table: Table, notes: list[str]) -> tuple[Floats, Floats]:
    first = table.rows[0]
    titles = table.worded_title
    stamp = stamp_columns(table)
    others = [n for n in table.columns if n not in stamp]
    aligned = not table.spaced or len(titles.cells) == len(first.cells)
    plain = [n for n in others if aligned and not _NO_TIDE.search(titles.cell(n))]
    named = [n for name in _HEIGHTS for n in plain if re.search(name, titles.cell(n), re.IGNORECASE)]
    if len(others) != 1 and not named:
        raise InputError("needs a column of times and one of heights, with titles such as time,tide_m")
    column = (named or others)[0]
    title = titles.cell(column) if aligned else " ".join(titles.cells)
    if len(others) > 1:
        notes.append(f"took the tide from the column {title[:40]!r}")
    heights = CastColumn(column, f"height {title}").with_stated_length(table)
    heights_m = heights.in_standard_unit("depth", table.numbers(column, "the height"))
    time_s = times_s(table, stamp, notes)
    if len(wild := np.flatnonzero(np.abs(heights_m) > MAX_HEIGHT_M)):
        row = table.rows[wild[0]]
        raise InputError(f"line {row.line}: the height is {row.cell(column)}; it must be within {MAX_HEIGHT_M:g} m")
    known = np.flatnonzero(np.isfinite(time_s + heights_m))
    known = known[np.argsort(time_s[known], kind="stable")]
    if not len(known):
        raise InputError("has no row with both a time and a height")
    if len(twice := np.flatnonzero((np.diff(time_s[known]) == 0) & (np.diff(heights_m[known]) != 0))):
        raise InputError(f"line {table.rows[known[twice[0] + 1]].line} gives a second height for the same time")
    if len(jumps := np.flatnonzero(np.abs(np.diff(heights_m[known])) > _JUMP_M + _RISE_M_S * np.diff(time_s[known]))):
        row = table.rows[max(known[jumps[0] : jumps[0] + 2], key=lambda n: abs(heights_m[n]))]
        raise InputError(f"line {row.line}: the height jumps to {row.cell(column)}; leave a missing one empty")
    return time_s[known], heights_m[known]
