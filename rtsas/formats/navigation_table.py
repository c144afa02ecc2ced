"""Navigation from a CSV file, to go with a survey's pings (docs/formats.md)."""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError, naming
from rtsas.formats.stamps import stamp_columns, times_s
from rtsas.formats.tables import Row, Table, find_table
from rtsas.text_files import read_text

MAX_FILE_MIB = 64
#: By the survey's group that they stand in for. The first that has all its columns is taken.
GROUPS: dict[str, list[tuple[str, ...]]] = {
    "attitude": [("roll_deg", "pitch_deg", "heading_deg")],
    "position": [("latitude_deg", "longitude_deg"), ("north_m", "east_m")],
    "depth": [("depth_m",)],
    "dvl": [("forward_m_s", "starboard_m_s", "down_m_s")],
    "altitude": [("altitude_m",)],
}
_COLUMNS = [name for forms in GROUPS.values() for form in forms for name in form]
_SHORT = {"lat": "latitude", "lon": "longitude", "long": "longitude", "yaw": "heading", "degrees": "deg"}


@dataclass(frozen=True)
class Series:
    names: tuple[str, ...]
    time_s: Floats  # (K,)
    values: Floats  # (K, len(names))


@dataclass(frozen=True)
class NavigationTable:
    path: Path
    series: dict[str, Series]
    notes: list[str]


def read_navigation(path: Path) -> NavigationTable:
    """A row gives a sample of each sensor whose cells it fills."""
    with naming(f"{path}: "):
        table = find_table(read_text(path, MAX_FILE_MIB, legacy=True).split("\n"))
        notes: list[str] = []
        titles = _titles(table)
        stamp = stamp_columns(table)
        time_s = times_s(table, stamp, notes)
        index: dict[str, int] = {}
        for n, title in enumerate(titles.cells):
            if (name := _column_name(title)) and index.setdefault(name, n) != n:
                raise InputError(f"line {titles.line} names {name} twice")
            if not name and n not in stamp and title:
                close = difflib.get_close_matches(title.lower(), _COLUMNS, n=1)
                notes.append(f"passed over the column {title[:40]!r}" + (f"; is it {close[0]}?" if close else ""))
        series: dict[str, Series] = {}
        for group, forms in GROUPS.items():
            if names := next((form for form in forms if set(form) <= set(index)), None):
                values = np.column_stack([table.numbers(index[name], name) for name in names])
                kept = np.flatnonzero(np.isfinite(values).all(axis=1) & np.isfinite(time_s))
                kept = kept[np.argsort(time_s[kept], kind="stable")]
                series |= {group: Series(names, time_s[kept], values[kept])} if len(kept) else {}
            elif partly := next((form for form in forms if set(form) & set(index)), None):
                raise InputError(f"line {titles.line} names no column {next(n for n in partly if n not in index)}")
        if not series:
            raise InputError(f"has no values under any of the titles {', '.join(_COLUMNS)}")
    return NavigationTable(path, series, notes)


def _titles(table: Table) -> Row:
    """Units in a row of their own are joined to the names above them."""
    last = table.worded_title
    above = next((row for row in table.titles[::-1] if row.line < last.line), None)
    if not above or any(map(_column_name, last.cells)):
        return last
    units = [last.cell(n) if re.search("[a-zA-Z]", last.cell(n)) else "" for n in range(len(above.cells))]
    joined = [
        f"{name.partition('_')[0]} {unit}" if (name := _column_name(title)) and unit else title
        for title, unit in zip(above.cells, units, strict=True)
    ]
    return Row(above.line, joined)


def _column_name(title: str) -> str | None:
    """Letter case and punctuation do not matter, and the unit may be left out. Another unit is another column."""
    first, *rest = re.findall(r"[a-z]+", title.lower()) or [""]
    words = "_".join([_SHORT.get(first, first), *(_SHORT.get(word, word) for word in rest)])
    return next((name for name in _COLUMNS if words in (name, name.partition("_")[0])), None)
