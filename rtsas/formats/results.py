"""Writes a run's results (docs/formats.md)."""

import csv
import io
import json
import os
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from rtsas import __version__
from rtsas.arguments import flag
from rtsas.arrays import Samples
from rtsas.config import Config
from rtsas.errors import InputError, printable
from rtsas.formats import sidescan
from rtsas.formats.exports import FORMATS, XYZ_SIDECAR
from rtsas.formats.findings import as_json, finding_line, gathered, withhold_orders
from rtsas.iho import ORDERS
from rtsas.messages import Finding, FloorPoints, Navigation, Soundings

FORMAT = "rtsas-results"
FORMAT_VERSION = 1
NAVIGATION = "navigation.csv"
SOUNDINGS = "soundings.csv"
COARSE = "coarse_soundings.csv"
AIDING = "aiding.csv"
PROFILES = "applied_sound_speed.csv"
TIDE = "applied_tide.csv"
SIDESCAN = "sidescan.msgpack"
SUMMARY = "summary.json"
CAMPAIGN = "campaign.json"  # marks a folder whose own folders hold results
PICTURE = "survey.png"
SIDESCAN_PICTURE = "sidescan.png"
IMAGE_PICTURE = "image.png"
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
FILES = *OWN_FILES, PICTURE, SIDESCAN_PICTURE, IMAGE_PICTURE, FORMATS["geotiff"].file, FORMATS["report"].file
EXPORTS = XYZ_SIDECAR, *(each.file for each in FORMATS.values())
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
        raise InputError(f"{folder}: already holds {held[0]}; choose another folder, or pass {flag('--overwrite')}")


@dataclass(frozen=True)
class Progress:
    """How far a folder has been written, and all that is needed to add to it."""

    sizes: dict[str, int] = field(default_factory=dict)  # of its files, in bytes
    counts: dict[str, int] = field(default_factory=dict)
    rows: tuple[str, ...] = ()  # of navigation, held back in case their steps improve
    paced_s: float = 0.0  # summed over pings that followed one another
    origin_deg: tuple[float, ...] = ()
    from_surface: bool = False
    profile_crc: int = 0
    findings: tuple[Finding, ...] = ()

    def fits(self, folder: Path) -> bool:
        """False once the files have been moved away or cut."""
        paths = {folder / name: size for name, size in self.sizes.items()}
        return folder.is_dir() and all(path.is_file() and path.stat().st_size >= size for path, size in paths.items())


class Results:
    """Takes navigation and soundings as they come. Memory does not depend on how many there are.

    The folder is not touched until there is something to write.
    """

    def __init__(self, folder: Path, config: Config, overwrite: bool = False, progress: Progress | None = None) -> None:
        """With `progress`, the files are cut back to it and added to."""
        self.folder = folder
        self._config = config
        self._overwrite = overwrite
        self._resumed = progress is not None
        self._so_far = progress or Progress()
        self._files: dict[str, BinaryIO] = {}
        self._waiting: dict[int, tuple[str, str, str]] = {}  # a row's cells before its step, the step's, and the rest
        self._last: Navigation | None = None
        self._counts = Counter(self._so_far.counts)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.abandon()

    def abandon(self) -> None:
        """Close the files, whether or not they can still be written."""
        for file in self._files.values():
            with suppress(OSError):
                file.close()

    def add(self, message: object) -> None:
        if isinstance(message, Navigation | Soundings):
            with self._naming_folder():
                self._open()
                self._add_navigation(message) if isinstance(message, Navigation) else self._add_soundings(message)
            if message.findings:
                self._so_far = replace(self._so_far, findings=gathered(self._so_far.findings, message.findings))

    def progress(self) -> Progress:
        """Flushes the files first."""
        for name, file in self._files.items():
            if not file.closed:
                file.flush()
                self._so_far = replace(self._so_far, sizes=self._so_far.sizes | {name: file.tell()})
        return replace(self._so_far, counts=dict(self._counts), rows=tuple(map(",".join, self._waiting.values())))

    def summary(self, pings_in: int, complete: bool, extra: Mapping[str, Any]) -> dict[str, Any]:
        """`complete` is False for a run that goes on or was cut short."""
        counts = self._counts
        origin = self._so_far.origin_deg or (None, None)
        pings_in = max(pings_in, counts["navigated"])
        return {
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
            "from_surface": self._so_far.from_surface,
            "ping_period_s": round(self._so_far.paced_s / max(counts["periods"], 1), 6),
            "origin_latitude_deg": origin[0],
            "origin_longitude_deg": origin[1],
            "integrity": list(map(as_json, self._so_far.findings)),
            **extra,
            "settings": self._config.processing,
        }

    def sync_to_disk(self, summary: Mapping[str, Any]) -> None:
        """Write the summary, so that it and all that was flushed outlast a loss of power. Any thread may call this."""
        partial = self.folder / f".{SUMMARY}.partial"
        partial.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        for path in (*(self.folder / name for name in tuple(self._files)), partial):
            with path.open("rb") as file:
                os.fsync(file.fileno())
        partial.replace(self.folder / SUMMARY)

    def finish(self, pings_in: int, complete: bool, extra: Mapping[str, Any]) -> dict[str, Any]:
        """Write the last rows and the summary."""
        with self._naming_folder():
            if self._resumed:
                self._open()
            self._write_rows(keep=set())
            self.progress()
            for file in self._files.values():
                file.close()
            summary = self.summary(pings_in, complete, extra)
            if self._files:
                self._withhold_orders()
                self.sync_to_disk(summary)
        return summary

    def _withhold_orders(self) -> None:
        path = self.folder / SOUNDINGS
        withhold_orders(path, self._so_far.findings)
        self._so_far = replace(self._so_far, sizes=self._so_far.sizes | {SOUNDINGS: path.stat().st_size})

    def _open(self) -> None:
        if self._files:
            return
        out_of_date = EXPORTS if (self.folder / SUMMARY).exists() else ()
        for name in (*FILES, *out_of_date) if self._overwrite else ():
            (self.folder / name).unlink(missing_ok=True)
        for name in (NAVIGATION, SOUNDINGS, COARSE, AIDING, PROFILES, SIDESCAN):
            size = self._so_far.sizes.get(name, 0)
            self._files[name] = file = (self.folder / name).open("r+b" if size else "wb" if self._resumed else "xb")
            file.truncate(file.seek(size))
            if not size:
                file.write(sidescan.HEADER if name == SIDESCAN else f"{HEADERS[name]}\n".encode())
        self._write(NAVIGATION, "".join(row + "\n" for row in self._so_far.rows))

    def _write(self, name: str, text: str) -> None:
        self._files[name].write(text.encode())

    @contextmanager
    def _naming_folder(self) -> Iterator[None]:
        """A failed write does not say which file it was for."""
        try:
            yield
        except OSError as error:
            error.filename = error.filename or self.folder
            raise

    def _add_navigation(self, navigation: Navigation) -> None:
        last = self._last
        self._last = navigation
        if last and 0 < (seconds := navigation.time_s - last.time_s) < _PAUSE_S * (navigation.number - last.number):
            self._so_far = replace(self._so_far, paced_s=self._so_far.paced_s + seconds)
            self._counts["periods"] += navigation.number - last.number
        if navigation.origin_deg is not None:
            self._so_far = replace(self._so_far, origin_deg=tuple(navigation.origin_deg.tolist()))
        self._counts.update(("navigated", navigation.source))
        self._waiting[navigation.number] = _row_cells(navigation)
        for step in navigation.steps:
            if row := self._waiting.get(step.number):
                cells = f"{_joined(step.displacement_m, '.7f')},{_joined(step.sigma_m, '.3e')}"
                self._waiting[step.number] = row[0], cells, row[2]
        self._write_rows(keep={step.number for step in navigation.steps})
        for floor in navigation.floor:
            self._write_points(COARSE, navigation.number, floor)
        for verdict in navigation.verdicts:
            innovation = _joined([*verdict.innovation, 0, 0][:3], ".4g")
            self._write(
                AIDING,
                f"{navigation.number},{_cell(verdict.source)},{verdict.accepted:d},{verdict.score:.3g},{innovation}\n",
            )

    def _write_rows(self, keep: set[int]) -> None:
        for number in [number for number in self._waiting if number not in keep]:
            self._write(NAVIGATION, ",".join(self._waiting.pop(number)) + "\n")

    def _add_soundings(self, message: Soundings) -> None:
        self._counts["sounded"] += 1
        for head in message.heads:
            self._counts.update(soundings=len(head.coherence), patches=head.patches)
            more = head.backscatter_db, head.travel_s, np.array(ORDERS, object)[head.iho_order]
            self._write_points(SOUNDINGS, message.number, head, ",%.2f,%.7f,%s", *more)
        self._files[SIDESCAN].write(sidescan.packed(message))
        profile = np.column_stack([message.sound_speed.profile_depth_m, message.sound_speed.profile_speed_m_s])
        if (crc := zlib.crc32(profile.tobytes())) != self._so_far.profile_crc:
            self._write(PROFILES, "".join(f"{message.number},{_joined(point, '.3f')}\n" for point in profile))
        self._so_far = replace(
            self._so_far, from_surface=self._so_far.from_surface or message.from_surface, profile_crc=crc
        )

    def _write_points(self, name: str, number: int, points: FloorPoints, pattern: str = "", *more: Samples) -> None:
        line = f"{number},{_cell(points.name)},".replace("%", "%%") + f"%.5f,%.5f,%.5f,%.3g,%.3f{pattern}\n"
        table = np.column_stack([points.position_m, points.sigma_down_m, points.coherence, *more])
        self._write(name, line * len(table) % tuple(table.ravel().tolist()))


def _row_cells(navigation: Navigation) -> tuple[str, str, str]:
    roll_deg, pitch_deg, heading_deg = np.degrees(navigation.angles_rad)
    yaw = navigation.yaw_rad
    (dvl_scale, *dvl_rad) = navigation.dvl_errors.value
    rest = (
        navigation.source,
        _joined(navigation.velocity_m_s, ".6f"),
        _joined([roll_deg, pitch_deg, round(heading_deg, 5) % 360], ".5f"),
        _joined(np.degrees([yaw.value[0], yaw.sigma[0]]) if yaw else _UNKNOWN_YAW_DEG, ".5f"),
        _joined([1 + dvl_scale, *np.degrees(dvl_rad)], ".5f"),
    )
    return f"{navigation.number},{navigation.time_s:.6f},{_joined(navigation.position_m, '.7f')}", "", ",".join(rest)


def _joined(values: Any, spec: str) -> str:
    return ",".join([format(float(value), spec) for value in values])


def _cell(text: str) -> str:
    """A name as one CSV cell that a spreadsheet will not take for a formula."""
    text = printable(text)
    cell = io.StringIO()
    csv.writer(cell, lineterminator="").writerow(["'" + text if text.lstrip().startswith(tuple("=+-@")) else text])
    return cell.getvalue()


def losses(summary: dict[str, Any]) -> list[str]:
    """A line for each cause."""
    return [
        f"{count} {what} by {stage}: {cause}"
        for key, what in (("dropped", "pings dropped"), ("rejected", "inputs rejected"), ("mended", "faults mended"))
        for stage, causes in summary.get(key, {}).items()
        for cause, count in causes.items()
    ]


def warnings_of(summary: dict[str, Any]) -> list[str]:
    """A line for each finding of the integrity monitor, and then for each loss."""
    return [*map(finding_line, summary.get("integrity", ())), *losses(summary)]
