"""Tells from a cast's column titles which quantity each column holds, and in which unit."""

import re
from dataclasses import dataclass

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.formats.tables import Table

FOOT_M = 0.3048
_ATMOSPHERE_DBAR = 10.1325
_PER_SECOND = re.compile(r"/ ?s|per sec|_s\b|/cm", re.IGNORECASE)
_NAMES = {
    "depth": r"((water|sensor|probe) )?(depth|dep|z|d)\b(?! nmea)",  # that is the ship's echo sounder
    "pressure": r"(sea |abs |absolute )?(pressure|press|pres|p)\b(?! temp)",
    "speed": r"(sound|speed|velocity|vel|sv|svel|svp|ssp|ss|sos|c)\b|sound(speed|velocity)",
    "temperature": r"(water )?(temperature|temp|t)\b",
    "salinity": r"(practical )?(salinity|sal|psal|s|sp)\b",
    "conductivity": r"(conductivity|cond)\b",
}
# To metres, decibars, m/s and mS/cm. Where a title names none of these, the unit is that one.
_FACTORS = {
    "depth": {
        "ft|feet|foot": FOOT_M,
        "fathoms?|fm": 1.8288,
        "in(ch|ches)?$": 0.0254,
        "dm": 0.1,
        "cm": 0.01,
        "mm": 0.001,
        "km": 1000.0,
    },
    "pressure": {"psi[ag]?": 0.689476, "kpa": 0.1, "mpa": 100.0, "bars?": 10.0, "mbar|hpa": 0.01, "pa": 1e-4},
    "speed": {"ft|feet|fps": FOOT_M, "km": 1000.0},
    "conductivity": {"microsiemens|[uμ]s": 0.001, "ms m": 0.01, "s m|siemens per meter": 10.0},
}


@dataclass(frozen=True)
class CastColumn:
    index: int
    title: str

    def in_standard_unit(self, quantity: str, values: Floats) -> Floats:
        words = _words(self.title)
        units = words.partition(" ")[2]
        if quantity == "temperature":
            return (values - 32) / 1.8 if re.search(r"\b(f|fahrenheit|degf)\b", units) else values
        factor = next(
            (each for unit, each in _FACTORS.get(quantity, {}).items() if re.search(rf"\b({unit})\b", units)), 1
        )
        absolute = quantity == "pressure" and re.search(r"\b(abs|absolute|psia)\b", words)
        return values * factor - (_ATMOSPHERE_DBAR if absolute else 0)

    def with_stated_length(self, table: Table) -> "CastColumn":
        """If its title has no unit of length, the one that a line of titles or a column of units gives."""
        for row in () if self.has_unit else (*table.titles, table.rows[0]):
            text = " ".join(cell for cell in row.cells if not _PER_SECOND.search(cell))
            if found := re.search(r"\b(ft|feet|fathoms?|[cd]m|inches)\b", _words(text)):
                if row is not table.rows[0] and "unit" not in text.lower():
                    raise InputError(
                        f"line {row.line} speaks of {found[1]}; give the unit in the title of column {self.index + 1}"
                    )
                return CastColumn(self.index, f"length {found[1]}")
        return self

    @property
    def has_unit(self) -> bool:
        return bool(re.search(r"\b([cdmk]?m|met(er|re)s?|ft|feet|foot|fathoms?|fm|in|inches)\b", _words(self.title)))


def named_columns(titles: list[str]) -> dict[str, CastColumn]:
    """The first column of each quantity. A title of one letter gives way, as does the water's whole depth."""

    def doubtful(title: str) -> bool:
        return len(_words(title).partition(" ")[0]) == 1 or _words(title).startswith("water depth")

    columns: dict[str, CastColumn] = {}
    for index, title in sorted(enumerate(titles), key=lambda each: doubtful(each[1])):
        for quantity, pattern in _NAMES.items():
            if re.match(pattern, _words(title)):
                columns.setdefault(quantity, CastColumn(index, title))
    return columns


def titled_columns(table: Table) -> dict[str, CastColumn]:
    """From the lowest line of titles that names two columns, with the line of units under it if there is one."""
    width = table.columns[-1] + 1
    under = [""] * (table.columns[-1] + 1)
    for row in reversed(table.titles[-4:]):
        if not _words(" ".join(row.cells)):  # a rule, or a title that is only numbers
            continue
        titles = _regrouped(row.cells, width) if table.spaced else row.cells
        if table.spaced and len(titles) > width:
            continue
        merged = [f"{title} {unit}".strip() for title, unit in zip(titles, under + [""] * len(titles), strict=False)]
        if len(named_columns(titles)) >= 2:
            if len(titles) < width:
                raise InputError(
                    f"line {table.rows[0].line} has {width} values, but line {row.line} names {len(titles)} columns. "
                    "With decimal commas, separate the columns by semicolons"
                )
            return named_columns(merged)
        under = titles + [""] * width
    # Titles in another language may still give a unit.
    if len(table.columns) == 2 and table.titles and len(table.titles[-1].cells) == width:
        return {f"unnamed {n}": CastColumn(n, table.titles[-1].cells[n]) for n in table.columns}
    return {}


def _regrouped(cells: list[str], width: int) -> list[str]:
    """Put the words of each title back together."""
    cells = cells[1:] if cells and not cells[0].strip("#%*") and cells[0] else cells
    if len(cells) <= width:
        return cells
    titles: list[str] = []
    for cell in cells:
        starts = not cell.startswith(("(", "[")) and (quantity := set(named_columns([cell])))
        if not titles or (starts and quantity != set(named_columns(titles[-1:]))):
            titles.append(cell)
        else:
            titles[-1] += " " + cell
    return titles if len(titles) == width else cells


def _words(title: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title).lower()))
