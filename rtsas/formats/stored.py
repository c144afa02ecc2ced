"""Reads a folder of results back, a few hundred pings at a time."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from rtsas.arrays import Flags, Floats, Ints, Samples
from rtsas.errors import InputError, naming
from rtsas.formats import results
from rtsas.formats.findings import finding_line
from rtsas.formats.versions import own_json

_PINGS_AT_ONCE = 64
_LINES_AT_ONCE = 4096
_KINDS = {"ping": "i8", "head": "O", "source": "O", "iho_order": "O"}
_MAX_VALUE = 1e12


@dataclass(frozen=True)
class ResultBatch:
    """Record arrays, with the files' own columns."""

    pings: Samples  # (P,) of navigation.csv
    soundings: Samples  # (S,) of soundings.csv
    at: Ints  # (S,) the row of `pings` that each sounding belongs to


def read_table(path: Path, header: str = "") -> Samples:
    """One of our own CSV files, whole. Without a `header`, it has that of the results' file of its name."""
    return np.concatenate(list(_stretches(path, _LINES_AT_ONCE, header)))


def north_east_m(rows: Samples) -> Floats:
    return np.column_stack([rows["north_m"], rows["east_m"]])


class Stored:
    first: Any  # rows of navigation.csv
    last: Any
    span_s = np.inf, -np.inf  # a clock may have been stepped back
    left_out = 0  # soundings after the last row of navigation, once `batches` has run

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary = _summary(folder)
        self.pings = 0
        self.low_m, self.high_m = np.full(2, np.inf), np.full(2, -np.inf)  # the track's bounds
        for rows in self.navigation():
            self.first = self.first if self.pings else rows[0].copy()
            self.last = rows[-1].copy()
            self.pings += len(rows)
            self.span_s = min(self.span_s[0], rows["time_s"].min()), max(self.span_s[1], rows["time_s"].max())
            self.low_m = np.minimum(self.low_m, north_east_m(rows).min(axis=0))
            self.high_m = np.maximum(self.high_m, north_east_m(rows).max(axis=0))
        if not self.pings:
            raise InputError(f"{folder / results.NAVIGATION}: has no rows")

    @property
    def spacing_m(self) -> float:
        return float(self.summary["settings"]["bathymetry"]["spacing_m"])

    @property
    def findings(self) -> list[dict[str, Any]]:
        return self.summary.get("integrity", [])

    def doubted(self, pings: Ints) -> Flags:
        """Whether a finding withholds their order. After a loss of power, soundings.csv may not show that yet."""
        doubted = np.zeros(len(pings), bool)
        for each in self.findings:
            doubted |= bool(each["withholds_order"]) & (pings >= each["first_ping"]) & (pings <= each["last_ping"])
        return doubted

    def navigation(self) -> Iterator[Samples]:
        return filter(len, _stretches(self.folder / results.NAVIGATION, _PINGS_AT_ONCE))

    def batches(self) -> Iterator[ResultBatch]:
        """Soundings whose ping has no row of navigation go with the next that has."""
        stretches = _stretches(self.folder / results.SOUNDINGS, _LINES_AT_ONCE)
        held = next(stretches)
        for pings in self.navigation():
            parts = [held]
            while not len(parts[-1]) or parts[-1]["ping"][-1] <= pings["ping"][-1]:
                if (more := next(stretches, None)) is None:
                    break
                parts.append(more)
            held = np.concatenate(parts)
            soundings, held = np.split(held, [np.searchsorted(held["ping"], pings["ping"][-1], "right")])
            yield ResultBatch(pings, soundings, np.searchsorted(pings["ping"], soundings["ping"]))
        self.left_out = len(held) + sum(map(len, stretches))

    def profiles(self) -> Iterator[Samples]:
        """Each sound-speed profile that was used, with the first ping that used it."""
        rows = read_table(self.folder / results.PROFILES)
        yield from filter(len, np.split(rows, np.flatnonzero(np.diff(rows["ping"])) + 1))


def _summary(folder: Path) -> dict[str, Any]:
    path = folder / results.SUMMARY
    if not path.exists():
        if (folder / results.CAMPAIGN).exists():
            raise InputError(f"{folder}: holds a campaign; name the folder of one of its lines")
        why = "its run has not ended" if results.held_results(folder) else "name the folder that rtsas process wrote"
        raise InputError(f"{folder}: has no {results.SUMMARY}; {why}")
    with own_json(path, results.FORMAT, results.FORMAT_VERSION, "is not a summary that rtsas wrote") as summary:
        for key in ("pings_in", "pings_dropped", "pings_sonar", "soundings", "patches", "ping_period_s"):
            float(summary[key])
        for key in ("complete", "from_surface", "dropped", "rejected"):
            summary[key]
        for key in ("origin_latitude_deg", "origin_longitude_deg"):
            float(summary[key] or 0)
        for finding in summary.get("integrity", ()):  # which release 1.0 did not write
            finding_line(finding)
            range(finding["first_ping"], finding["last_ping"])
        float(summary["settings"]["bathymetry"]["spacing_m"])
    return summary


def _stretches(path: Path, lines_at_once: int, header: str = "") -> Iterator[Samples]:
    """At least one, perhaps empty. Rows may have been deleted in an editor, so the file is checked as it goes."""
    with naming(f"{path}: "):
        try:
            file = path.open(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        with file:
            titles = [title.strip().lower() for title in next(csv.reader([file.readline(4096).replace("\0", "")]), [])]
            names = (header or results.HEADERS[path.name]).split(",")
            if missing := [name for name in names if name not in titles]:
                raise InputError(f"line 1 names no column {missing[0]}; keep the file UTF-8, with commas")
            kinds = [(name, _KINDS.get(name, "f8")) for name in names]
            columns = list(map(titles.index, names))
            yield np.empty(0, kinds)
            number = 2
            latest = -np.inf
            while lines := list(islice(file, lines_at_once)):
                # A run that lost power may have left half a line, or zeros.
                torn = not lines[-1].endswith("\n") and _parsed(lines[-1:], kinds, columns) is None
                kept = [n for n, line in enumerate(lines[: len(lines) - torn]) if line.strip(", \n")]
                rows = _parsed([lines[n] for n in kept], kinds, columns)
                if rows is None:
                    bad = next((n for n in kept if _parsed([lines[n]], kinds, columns) is None), 0)
                    raise InputError(f"line {number + bad} has a value that is missing, or is not a finite number")
                order = rows[names[0]]
                if len(back := np.flatnonzero(np.diff(order, prepend=latest) < 0)):
                    raise InputError(f"line {number + kept[back[0]]} is out of order; sort the rows by {names[0]}")
                number = number + len(lines)
                latest = order[-1] if len(order) else latest
                yield rows


def _parsed(lines: list[str], kinds: list[tuple[str, str]], columns: list[int]) -> Samples | None:
    if not lines:
        return np.empty(0, kinds)
    try:
        rows = np.loadtxt(lines, kinds, comments=None, delimiter=",", usecols=columns, quotechar='"', ndmin=1)
    except ValueError:
        return None
    finite = all((np.abs(rows[name]) < _MAX_VALUE).all() for name, kind in kinds if kind == "f8")
    return rows if finite and len(rows) == len(lines) else None
