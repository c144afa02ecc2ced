"""Writes a run's results (docs/formats.md)."""

import csv
import io
import json
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self, TextIO

import numpy as np

from rtsas import __version__
from rtsas.arrays import Samples
from rtsas.config import Config
from rtsas.errors import InputError, printable
from rtsas.formats import sidescan
from rtsas.formats.exports import FORMATS, XYZ_SIDECAR
from rtsas.iho import ORDERS
from rtsas.messages import FloorPoints, Navigation, Soundings, Step

FORMAT = "rtsas-results"
FORMAT_VERSION = 1
NAVIGATION, SOUNDINGS, COARSE, AIDING = "navigation.csv", "soundings.csv", "coarse_soundings.csv", "aiding.csv"
PROFILES, TIDE = "applied_sound_speed.csv", "applied_tide.csv"
SIDESCAN, SUMMARY, PICTURE = "sidescan.msgpack", "summary.json", "survey.png"
_SOUNDING_COLUMNS = "ping,head,north_m,east_m,down_m,sigma_down_m,coherence"
HEADERS = {
    NAVIGATION: "ping,time_s,north_m,east_m,down_m,step_north_m,step_east_m,step_down_m,"
    "sigma_along_m,sigma_across_m,sigma_down_m,source,velocity_north_m_s,velocity_east_m_s,velocity_down_m_s,"
    "roll_deg,pitch_deg,heading_deg,echo_yaw_deg,sigma_echo_yaw_deg,dvl_scale,dvl_pitch_deg,dvl_yaw_deg",
    SOUNDINGS: _SOUNDING_COLUMNS + ",backscatter_db,travel_s,iho_order",
    COARSE: _SOUNDING_COLUMNS,
    AIDING: "ping,source,accepted,score,innovation_1,innovation_2,innovation_3",
    PROFILES: "ping,depth_m,speed_m_s",
    TIDE: "time_s,tide_m",
}
OWN_FILES = *HEADERS, SIDESCAN, SUMMARY
FILES = *OWN_FILES, PICTURE, FORMATS["geotiff"].file, FORMATS["report"].file
_EXPORTS = XYZ_SIDECAR, *(each.file for each in FORMATS.values())
_PAUSE_S = 10.0  # longer than any ping period
_UNKNOWN_YAW_DEG = 0.0, 180.0  # value and sigma


def held_results(folder: Path) -> list[str]:
    return [name for name in FILES if (folder / name).exists()]


def claim_folder(folder: Path, overwrite: bool) -> None:
    """Make the folder, and refuse one that holds results unless told to replace them."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = held_results(folder)
    except FileExistsError:
        raise InputError(f"{folder}: is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None
    if held and not overwrite:
        raise InputError(f"{folder}: already holds {held[0]}; choose another folder, or pass --overwrite")


@dataclass
class _Row:
    navigation: Navigation
    step: Step


class Results:
    """Takes navigation and soundings as they come. Memory does not depend on how many there are.

    The folder is not touched until there is something to write.
    """

    def __init__(self, folder: Path, config: Config, overwrite: bool = False) -> None:
        self.folder, self._config, self._overwrite = folder, config, overwrite
        self._sidescan: BinaryIO | None = None
        self._profile, self._from_surface = np.empty((0, 2)), False
        self._files = ExitStack()
        self._tables: dict[str, TextIO] = {}
        self._waiting: dict[int, _Row] = {}  # rows whose step may still improve
        self._paced_s = 0.0  # summed over pings that followed one another
        self._last: Navigation | None = None
        self._counts: Counter[str] = Counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._naming_folder():
            self._files.close()

    def add(self, message: object) -> None:
        if not isinstance(message, Navigation | Soundings):
            return
        with self._naming_folder():
            if not self._tables:
                self._open()
            if isinstance(message, Navigation):
                self._add_navigation(message)
            else:
                self._add_soundings(message)

    def flush(self) -> None:
        for file in filter(None, (*self._tables.values(), self._sidescan)):
            file.flush()

    def finish(self, pings_in: int, complete: bool, extra: Mapping[str, Any]) -> dict[str, Any]:
        """Write the last rows and the summary. `complete` is False for a run that was stopped or that failed."""
        last, counts = self._last, self._counts
        origin = last.origin_deg.tolist() if last and last.origin_deg is not None else [None, None]
        pings_in = max(pings_in, counts["navigated"])
        summary = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "rtsas_version": __version__,
            "complete": complete,
            "pings_in": pings_in,
            "pings_navigated": counts["navigated"],
            "pings_dropped": pings_in - min(counts["navigated"], counts["sounded"]),
            "pings_sonar": counts["sonar"],
            "soundings": counts["soundings"],
            "patches": counts["patches"],
            "from_surface": self._from_surface,
            "ping_period_s": round(self._paced_s / max(counts["periods"], 1), 6),
            "origin_latitude_deg": origin[0],
            "origin_longitude_deg": origin[1],
            **extra,
            "settings": self._config.processing,
        }
        with self._naming_folder():
            self._write_rows(keep=set())
            self._files.close()
            if self._tables:
                partial = self.folder / f".{SUMMARY}.partial"
                partial.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
                partial.replace(self.folder / SUMMARY)
        return summary

    def _open(self) -> None:
        out_of_date = _EXPORTS if (self.folder / SUMMARY).exists() else ()
        for name in (*FILES, *out_of_date) if self._overwrite else ():
            (self.folder / name).unlink(missing_ok=True)
        self._sidescan = self._files.enter_context((self.folder / SIDESCAN).open("xb"))
        self._sidescan.write(sidescan.HEADER)
        for name in (NAVIGATION, SOUNDINGS, COARSE, AIDING, PROFILES):
            self._tables[name] = self._files.enter_context((self.folder / name).open("x", encoding="utf-8", newline=""))
            self._tables[name].write(HEADERS[name] + "\n")

    @contextmanager
    def _naming_folder(self) -> Iterator[None]:
        """A failed write does not say which file it was for."""
        try:
            yield
        except OSError as error:
            error.filename = error.filename or self.folder
            raise

    def _add_navigation(self, navigation: Navigation) -> None:
        last, self._last = self._last, navigation
        if last and (seconds := navigation.time_s - last.time_s) < _PAUSE_S * (navigation.number - last.number):
            self._paced_s += seconds
            self._counts["periods"] += navigation.number - last.number
        self._counts.update(("navigated", navigation.source))
        self._waiting[navigation.number] = _Row(navigation, navigation.steps[0])
        for step in navigation.steps[1:]:
            if step.number in self._waiting:
                self._waiting[step.number].step = step
        self._write_rows(keep={step.number for step in navigation.steps})
        for floor in navigation.floor:
            self._write_points(COARSE, navigation.number, floor)
        for verdict in navigation.verdicts:
            innovation = _joined([*verdict.innovation, 0, 0][:3], ".4g")
            self._tables[AIDING].write(
                f"{navigation.number},{_cell(verdict.source)},{verdict.accepted:d},{verdict.score:.3g},{innovation}\n"
            )

    def _write_rows(self, keep: set[int]) -> None:
        for number in [number for number in self._waiting if number not in keep]:
            row = self._waiting.pop(number)
            navigation, (roll_deg, pitch_deg, heading_deg) = row.navigation, np.degrees(row.navigation.angles_rad)
            yaw, (dvl_scale, *dvl_rad) = navigation.yaw_rad, navigation.dvl_errors.value
            cells = (
                f"{number},{navigation.time_s:.6f}",
                _joined([*navigation.position_m, *row.step.displacement_m], ".7f"),
                _joined(row.step.sigma_m, ".3e"),
                navigation.source,
                _joined(navigation.velocity_m_s, ".6f"),
                _joined([roll_deg, pitch_deg, round(heading_deg, 5) % 360], ".5f"),
                _joined(np.degrees([yaw.value[0], yaw.sigma[0]]) if yaw else _UNKNOWN_YAW_DEG, ".5f"),
                _joined([1 + dvl_scale, *np.degrees(dvl_rad)], ".5f"),
            )
            self._tables[NAVIGATION].write(",".join(cells) + "\n")

    def _add_soundings(self, message: Soundings) -> None:
        self._counts["sounded"] += 1
        self._from_surface = message.from_surface
        for head in message.heads:
            self._counts.update(soundings=len(head.coherence), patches=head.patches)
            more = head.backscatter_db, head.travel_s, np.array(ORDERS, object)[head.iho_order]
            self._write_points(SOUNDINGS, message.number, head, ",%.2f,%.7f,%s", *more)
        assert self._sidescan
        self._sidescan.write(sidescan.packed(message))
        profile = np.column_stack([message.sound_speed.profile_depth_m, message.sound_speed.profile_speed_m_s])
        if not np.array_equal(profile, self._profile):
            self._profile = profile
            self._tables[PROFILES].writelines(f"{message.number},{_joined(point, '.3f')}\n" for point in profile)

    def _write_points(self, name: str, number: int, points: FloorPoints, pattern: str = "", *more: Samples) -> None:
        line = f"{number},{_cell(points.name)},".replace("%", "%%") + f"%.5f,%.5f,%.5f,%.3g,%.3f{pattern}\n"
        table = np.column_stack([points.position_m, points.sigma_down_m, points.coherence, *more])
        self._tables[name].write(line * len(table) % tuple(table.ravel().tolist()))


def _joined(values: Any, spec: str) -> str:
    return ",".join(format(value, spec) for value in values)


def _cell(text: str) -> str:
    """A name as one CSV cell that a spreadsheet will not take for a formula."""
    text, cell = printable(text), io.StringIO()
    csv.writer(cell, lineterminator="").writerow(["'" + text if text.lstrip().startswith(tuple("=+-@")) else text])
    return cell.getvalue()
