"""Finds a table of numbers in text: its separator, its decimal mark, and where its titles end."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError

_SEPARATORS = "\t", ";", "|", ",", " "
_SAMPLE_LINES = 200
_MARK_ROWS = 5000
_END_LINES = 1000  # at each end of a file, within which its table starts and stops
_NUMBER = re.compile(
    r"""[+-]?(
        (\d+ | [1-9]\d{0,2}([,\ '\u2019]\d{3})+) (\.\d*)?  # 1234.5 or 1,234.5
      | (\d+ | [1-9]\d{0,2}([.\ '\u2019]\d{3})+) ,\d+      # 1234,5 or 1.234,5
      | [1-9]\d{0,2}(\.\d{3})+
      | [.,]\d+
    )([eE][+-]?\d+)?""",
    re.ASCII | re.VERBOSE,
)
_PLAIN = re.compile(r"-?\d+(\.\d*)?|nan", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = r"\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?(Z|UTC|GMT|[AP]M|[+-]\d\d(:?\d\d)?)?"
_TIME = re.compile(rf"\d{{1,4}}[-/.]\w{{1,3}}[-/.]\d{{1,4}}([ T]+{_CLOCK})?|[+-]?{_CLOCK}", re.IGNORECASE)
_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"}


@dataclass(frozen=True)
class Row:
    line: int  # from 1
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    titles: list[Row]  # the lines above the numbers
    rows: list[Row]
    spaced: bool  # whether spaces part the columns, and so also the words of a title

    @cached_property
    def columns(self) -> list[int]:
        """Those that hold values."""
        counts = Counter(n for row in self.rows[:_SAMPLE_LINES] for n, cell in enumerate(row.cells) if _is_value(cell))
        return sorted(n for n, count in counts.items() if 4 * count > max(counts.values()))

    @cached_property
    def worded_title(self) -> Row:
        """The last line of titles that has letters in it, unlike a row of dashes."""
        return next((row for row in self.titles[::-1] if re.search(r"[^\W\d]", "".join(row.cells))), Row(0, []))

    def numbers(self, column: int, name: str) -> Floats:
        """NaN where a cell is empty or says that it is."""
        cells = [row.cell(column) or "nan" for row in self.rows]
        if self._all_plain(cells):
            return np.array(cells, float)
        return np.array([self._number(row, row.cell(column), name) for row in self.rows])

    def _all_plain(self, cells: list[str]) -> bool:
        """The usual case, which is many times quicker."""
        return self._marks <= {"."} and all(map(_PLAIN.fullmatch, cells))

    def _number(self, row: Row, cell: str, name: str) -> float:
        if cell.lower() in _MISSING:
            return np.nan
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"line {row.line}: {name} is {cell[:40]!r}, which is not a number")
        mark = _decimal_mark(cell)
        if _EITHER_WAY.fullmatch(cell):
            if len(self._marks) > 1 or not (self._marks or "." in cell):
                raise InputError(
                    f"line {row.line}: {name} {cell} could have a decimal mark or a thousands mark; "
                    "write numbers as 1234.5"
                )
            mark = min(self._marks, default=".")
        return float(re.sub(rf"[^\deE+{mark}-]", "", cell).replace(",", "."))

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks of the cells that leave no doubt."""
        rows = self.rows[:: len(self.rows) // _MARK_ROWS + 1]
        cells = (cell for row in rows for cell in row.cells if "." in cell or "," in cell)
        return {_decimal_mark(c) for c in cells if not _EITHER_WAY.fullmatch(c) and _NUMBER.fullmatch(c)} - {""}


def find_table(lines: Sequence[str], first_line: int = 1) -> Table:
    """Blank lines, comments, repeated titles and a footer are left out."""
    numbered = [(n, _plain(line)) for n, line in enumerate(lines, first_line) if line.strip(' \t,;|"')]
    sample = [line for _, line in numbered[:: len(numbered) // _SAMPLE_LINES + 1]]
    # Spaces also stand beside other separators and inside titles, so they must do clearly better.
    fits = {each: sum(_fullness(_split(line, each)) for line in sample) for each in _SEPARATORS}
    separator = max(fits, key=lambda each: fits[each] * (0.8 if each == " " else 1))
    rows = [Row(n, _split(line, separator)) for n, line in numbered]
    near_end = [min(n, len(rows) - n) < _END_LINES and not _is_comment(row.cells) for n, row in enumerate(rows)]
    values = [near and sum(map(_is_value, row.cells)) for row, near in zip(rows, near_end, strict=True)]
    if max(values, default=0) < 2:
        raise InputError("holds no rows of two or more plain numbers; units belong in the titles")
    # A title may hold numbers too, but seldom in the same columns as the table's.
    patterns = [tuple(map(_is_value, row.cells)) if count > 1 else () for row, count in zip(rows, values, strict=True)]
    usual = Counter(filter(None, reversed(patterns))).most_common(1)[0][0]
    first = patterns.index(usual)
    last = len(patterns) - patterns[::-1].index(usual)
    while first and _continues(rows[first - 1], usual):
        first -= 1
    while last < len(rows) and _continues(rows[last], usual):
        last += 1
    titles = [row.cells for row in rows[max(first - 3, 0) : first]]
    body = [row for row in rows[first:last] if not (_is_comment(row.cells) or row.cells in titles)]
    width = max(
        len(usual),
        *(len(each) for each in patterns if separator not in " ,"),
        len(titles[-1]) if titles and separator != " " else 0,
    )
    for row in body:
        shifted = separator == " " and 1 < len(row.cells) < width and row is not body[-1]
        if shifted or any(map(_is_value, row.cells[width:])):
            raise InputError(f"line {row.line} has {len(row.cells)} values, where the other lines have {len(usual)}")
    return Table(rows[:first], body, separator == " ")


def _continues(row: Row, usual: tuple[bool, ...]) -> bool:
    """Whether a line next to the table is a row of it with a cell missing or mistyped, and no title or total."""
    key = row.cell(usual.index(True))
    if _is_comment(row.cells) or not any(map(_is_value, row.cells)):
        return False
    if _is_value(key):
        return len(row.cells) <= len(usual) or sum(bool(re.match(r"[+-]?[.,]?\d", cell)) for cell in row.cells) > 1
    return len(row.cells) == len(usual) and bool(key.lower() in _MISSING or re.search(r"\d|^#|^-?inf", key.lower()))


def _plain(line: str) -> str:
    return unicodedata.normalize("NFKC", line).replace("\N{MINUS SIGN}", "-").replace("\ufeff", "")


def _split(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line:
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _fullness(cells: list[str]) -> float:
    values = sum(map(_is_value, cells))
    return values / max(sum(map(bool, cells)), 1) * (values > 1 and not _is_comment(cells))


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _TIME.fullmatch(cell))


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is none."""
    return bool(
        cells and cells[0].startswith(("#", "%", "*", "//")) and not re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", cells[0])
    )


def _decimal_mark(cell: str) -> str:
    """The last point or comma, unless it is one of several thousands marks."""
    mark = cell[max(cell.rfind("."), cell.rfind(","))] if "." in cell or "," in cell else ""
    return mark if mark and cell.count(mark) == 1 else ""
