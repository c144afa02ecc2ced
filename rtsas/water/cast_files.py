"""Reads the layouts that sound-speed casts come in (docs/water.md). The layout is told by content, not by name."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from rtsas.errors import InputError
from rtsas.formats.tables import Table, find_table
from rtsas.water.cast_columns import CastColumn, named_columns, titled_columns

_SEA_BIRD_WIDTH = 11


@dataclass(frozen=True)
class RawCast:
    layout: str
    table: Table
    columns: dict[str, CastColumn]  # by quantity; empty where the file does not name them
    time_s: float | None = None
    latitude_deg: float | None = None
    missing: float = np.nan  # the value that stands for none


@dataclass(frozen=True)
class Section:
    """One of a file's casts, not yet read."""

    lines: list[str]
    first_line: int
    time_s: float | None


def caris_sections(lines: list[str]) -> list[Section]:
    starts = [n for n, line in enumerate(lines) if re.match(r"\W*section\W+\d", line, re.IGNORECASE)]
    return [
        Section(lines[start + 1 : stop], start + 2, _time_s(lines[start], r"(\d{4}-\d{3})\W+([\d:]+)", "%Y-%j"))
        for start, stop in zip(starts, [*starts[1:], len(lines)], strict=False)
    ]


def read_section(section: Section) -> RawCast:
    return _depth_then_speed("CARIS", section.lines, section.first_line, section.time_s)


def read_single(lines: list[str]) -> RawCast:
    """Any layout that holds one cast."""
    for n, line in enumerate(lines[:20]):
        if re.match(r"\W*\(\s*SoundVelocity", line, re.IGNORECASE):
            return _depth_then_speed(
                "Kongsberg", lines[n + 1 :], n + 2, _time_s(line, r"\b(\d{8})(\d{4,6})\b", "%Y%m%d")
            )
        if re.match(r"\W*FTP\W+NEW", line, re.IGNORECASE):
            time_s = _time_s(line, r"(?P<clock>\d+:[\d:]+)\W+(?P<day>\d+/\d+/\d{4})", "%m/%d/%Y")
            return _depth_then_speed("Hypack", lines[n + 1 :], n + 2, time_s)
    if any(re.match(r"#\s*name\s+0\s*=", line.strip(), re.IGNORECASE) for line in lines[:2000]):
        return _sea_bird(lines)
    table = find_table(lines)
    notes = "\n".join(line for line in lines[:200] if line.lstrip('" ').startswith("%"))
    time_s = _time_s(notes, r"Cast time \(UTC\)\W+(\d{4}-\d+-\d+)\W+([\d:]+)", "%Y-%m-%d")
    layout = "CastAway" if "cast time" in notes.lower() else "CSV"
    latitude_deg = _latitude_deg(notes, r"Start latitude[^\d\n-]+") or _latitude_deg(notes, r"latitude[^\d\n-]+")
    return RawCast(layout, table, titled_columns(table), time_s, latitude_deg)


def _depth_then_speed(layout: str, lines: list[str], first_line: int, time_s: float | None) -> RawCast:
    table = find_table(lines, first_line)
    depth, speed = table.columns[:2]
    return RawCast(layout, table, {"depth": CastColumn(depth, "depth"), "speed": CastColumn(speed, "speed")}, time_s)


def _sea_bird(lines: list[str]) -> RawCast:
    end = next((n for n, line in enumerate(lines) if line.strip().upper().startswith("*END*")), None)
    if end is None:
        raise InputError("is a Sea-Bird file with no *END* line after its header")
    header = "\n".join(lines[:end])
    if re.search(r"file_type\s*=\s*binary", header, re.IGNORECASE):
        raise InputError("is a binary Sea-Bird file; convert it with the output format ASCII")
    names = re.findall(r"^\s*#\s*name\s+\d+\s*=[^:\n]*:(.*)", header, re.IGNORECASE | re.MULTILINE)
    body = [line.rstrip() for line in lines[end + 1 :]]
    for n, line in enumerate(body):
        if len(line) == _SEA_BIRD_WIDTH * len(names) and len(line.split()) < len(names):  # wide numbers run together
            body[n] = " ".join(line[at : at + _SEA_BIRD_WIDTH] for at in range(0, len(line), _SEA_BIRD_WIDTH))
    table = find_table(body, end + 2)
    if (width := len(table.rows[0].cells)) != len(names):
        raise InputError(f"line {table.rows[0].line} has {width} values, but the header names {len(names)}")
    flag = re.search(r"bad_flag\s*=\s*(-?\d+[.,]?\d*(?:e-?\d+)?)", header, re.IGNORECASE)
    return RawCast(
        layout="Sea-Bird",
        table=table,
        columns=named_columns([name.strip() for name in names]),
        time_s=_time_s(header, r"start_time\s*=\s*(\w{3} +\d+ \d{4}) +([\d:]+)", "%b %d %Y"),
        latitude_deg=_latitude_deg(header, r"\blat(?:itude)?\s*[=:]\s*"),
        missing=float(flag[1].replace(",", ".")) if flag else np.nan,
    )


def _time_s(text: str, pattern: str, day_format: str) -> float | None:
    """`pattern` finds a day and a clock time, in that order or by those names. Casts are stamped in UTC."""
    if found := re.search(pattern, text, re.IGNORECASE):
        day, clock = found.group("day", "clock") if found.groupdict() else found.groups()
        digits = "".join(part.zfill(2) for part in clock.split(":")).ljust(6, "0")
        with suppress(ValueError):
            return datetime.strptime(f"{day} {digits}", f"{day_format} %H%M%S").replace(tzinfo=UTC).timestamp()
    return None


def _latitude_deg(text: str, label: str) -> float | None:
    """Only gravity depends on it, so its sign and its minutes do not matter."""
    found = re.search(label + r"-?(\d{1,2}(?:\.\d+)?)\b", text, re.IGNORECASE)
    return min(float(found[1]), 90.0) if found else None
