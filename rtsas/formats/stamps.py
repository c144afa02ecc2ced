"""The times in a table: UNIX seconds, or dates in one column or several."""

import re
from datetime import UTC, datetime

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.formats.tables import Row, Table

_DAY = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[ T]+(.*))?")
_CLOCK = re.compile(r"[+-]?\d{1,2}:\d\d.*")  # or an offset from UTC
_ZONE = re.compile(r"(?i:\blocal\b|(utc|gmt) ?[+-] ?0?[1-9])|\b([A-Z]{1,2}[SD]T|[CEW]ET)\b")


def stamp_columns(table: Table) -> list[int]:
    dated = [n for n, cell in enumerate(table.rows[0].cells) if _DAY.fullmatch(cell) or _CLOCK.fullmatch(cell)]
    titled = (n for n in table.columns if "time" in table.worded_title.cell(n).lower())
    return dated[:3] or [next(titled, table.columns[0])]


def times_s(table: Table, stamp: list[int], notes: list[str]) -> Floats:
    if not _DAY.fullmatch(table.rows[0].cell(stamp[0])):
        return table.numbers(stamp[0], "the time (UNIX seconds, or as 2026-05-31 14:00)")
    words = " ".join(cell for row in (*table.titles, table.rows[0]) for cell in row.cells)
    return _dated_s(table.rows, stamp, words, notes)


def _date_order(rows: list[Row], column: int) -> tuple[int, int, int]:
    """Which of a date's three numbers are the year, the month and the day."""
    dates = [found for row in rows if (found := _DAY.fullmatch(row.cell(column)))]
    if len(dates[0][1]) == 4:
        return 1, 2, 3
    if "." in dates[0][0][:3] or any(int(date[1]) > 12 for date in dates):
        return 3, 2, 1
    if any(int(date[2]) > 12 for date in dates):
        return 3, 1, 2
    raise InputError(f"line {rows[0].line}: {dates[0][0][:40]} could have its day or its month first; write 2026-05-31")


def _dated_s(rows: list[Row], stamp: list[int], titles: str, notes: list[str]) -> Floats:
    stamps = []
    order = _date_order(rows, stamp[0])
    for row in rows:
        text = " ".join(row.cell(n) for n in stamp).strip()
        found = _DAY.fullmatch(text)
        try:
            if not found:
                raise ValueError
            clock = re.sub(r"\s*(UTC|GMT|Z)$", "Z", (found[4] or "00:00").upper()).replace(" +", "+").replace(" -", "-")
            year, month, day = found.group(*order)
            clock = re.sub(r"^(\d):", r"0\1:", clock)
            stamps.append(datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{clock}"))
        except ValueError:
            raise InputError(f"line {row.line}: {text[:40]!r} is not a time such as 2026-05-31 14:00") from None
    if any(not each.tzinfo for each in stamps):
        if zone := _ZONE.search(titles):
            raise InputError(
                f"its times are local ({zone[0]}); give them in UTC, or each with its offset, as 14:00+02:00"
            )
        if not re.search(r"utc|gmt", titles, re.IGNORECASE):
            notes.append("took its times for UTC")
    return np.array([each.replace(tzinfo=each.tzinfo or UTC).timestamp() for each in stamps])
