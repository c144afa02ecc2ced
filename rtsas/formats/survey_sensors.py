"""The sensors of a survey file, or of a table that stands in for them, read a stretch at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import h5py
import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.formats import hdf5
from rtsas.formats.hdf5 import DatasetColumn
from rtsas.formats.navigation_table import NavigationTable, Series
from rtsas.ingest.checks import MAX_SIGMA
from rtsas.installation import MAX_CLOCK_OFFSET_S
from rtsas.messages import Attitude, Depth, Dvl, Fix, Input, Position

STRETCH = 1024


def read_sensors(file: h5py.File, table: NavigationTable | None, span_s: tuple[float, float]) -> dict[str, "_Sensor"]:
    own = {"attitude": _attitude, "dvl": _dvl, "depth": _depth, "position": _position, "fixes": _fixes}
    sensors = {}
    for name in (*own, "altitude"):
        if table and name in table.series:
            group = file[name] if isinstance(file.get(name), h5py.Group) else None
            sensors[name] = _tabled(name, table.series[name], f"{table.path}: the time", group)
        elif name == "attitude" or (name in own and holds(file, name)):
            sensors[name] = own[name](hdf5.subgroup(file, name))
    for name, sensor in sensors.items():
        _check_clock(sensor.times, span_s, required=name == "attitude")
    return sensors


class _Held:
    """Columns in memory that read as a file's do."""

    def __init__(self, values: Floats, label: str) -> None:
        self._values = values
        self.label = label
        self.length = len(values)

    def stretch(self, start: int, stop: int) -> Floats:
        return self._values[start:stop]

    def match(self, _: object) -> "_Held":
        return self


class _Sensor:
    """One sensor's samples, handed out in time order. Its columns are `DatasetColumn`s, or `_Held`."""

    def __init__(
        self, times: Any, columns: list[Any], make: Callable[[Floats, Floats], Input], ahead: bool = False
    ) -> None:
        self.times = times
        self._make = make
        self.ahead = ahead
        self._columns = [times, *(column.match(times) for column in columns)]
        self.rewind()

    def rewind(self) -> None:
        self._next = 0
        self._latest_s = -np.inf
        self._held: Floats = np.empty((0, 1))

    def up_to(self, end_s: float) -> Iterator[Input]:
        """The samples not yet given, to `end_s`; with `ahead`, also the first one that reaches it."""
        while self._latest_s < end_s:
            if not len(self._held):
                if self._next >= self.times.length:
                    return
                stretches = [column.stretch(self._next, self._next + STRETCH + 1) for column in self._columns]
                self._held = np.hstack(stretches, dtype=np.float64)
                self._next = self._next + STRETCH
                # One stamp from the future would hold back all after it. Blanked, ingest passes over it and counts it.
                time_s = self._held[:, 0]
                before_s = np.concatenate([[self._latest_s], time_s[:-2]])[: len(time_s) - 1]
                time_s[:-1][(time_s[:-1] > time_s[1:]) & (time_s[1:] > before_s)] = np.nan
                self._held = self._held[:STRETCH]
            time_s = self._held[:, 0]
            beyond = np.flatnonzero(time_s >= end_s if self.ahead else time_s > end_s)
            count = beyond[0] + self.ahead if len(beyond) else len(time_s)
            if not count:
                return
            given, self._held = self._held[:count], self._held[count:]
            self._latest_s = np.fmax.reduce(given[:, 0], initial=self._latest_s)
            yield self._make(given[:, 0].copy(), given[:, 1:].copy())


def holds(file: h5py.File, name: str) -> bool:
    """An optional group that is empty counts as absent."""
    return name in file and any(getattr(data, "size", 1) for data in hdf5.subgroup(file, name).values())


def time_column(group: h5py.Group) -> DatasetColumn:
    times = DatasetColumn(group, "time_s")
    if times.dtype.kind == "f" and times.dtype.itemsize < 8 and times.length and times.stretch(0, 1)[0, 0] > 1e4:
        raise InputError(f"{times.label} is {times.dtype}, too coarse for UNIX seconds; it must be float64")
    return times


def ends_s(times: DatasetColumn) -> tuple[float, float]:
    first = times.stretch(0, 3)
    last = times.stretch(max(times.length - 3, 0), times.length)
    return float(np.fmin.reduce(first[:, 0])), float(np.fmax.reduce(last[:, 0]))


def _check_clock(sensor: DatasetColumn, span_s: tuple[float, float], required: bool) -> None:
    """Refuse a sensor that is on another clock, since all of its samples would be passed over in silence."""
    if not sensor.length:
        if required:
            raise InputError(f"{sensor.label} is empty")
        return
    first_s, last_s = ends_s(sensor)
    start_s, stop_s = span_s
    slack_s = MAX_CLOCK_OFFSET_S + 1 if required else 3600.0
    if first_s > stop_s + slack_s or last_s < start_s - slack_s:
        raise InputError(
            f"{sensor.label} runs from {first_s:.1f} to {last_s:.1f}, but the pings from {start_s:.1f} to "
            f"{stop_s:.1f}; both must be UNIX seconds"
        )


def _sigmas(group: h5py.Group, *names: str) -> dict[str, float]:
    stated = {name: hdf5.number(group, name) for name in names if name in group.attrs}
    for name, value in stated.items():
        if not 0 <= value <= MAX_SIGMA:
            raise InputError(
                f"attribute {group.name.lstrip('/')}/{name} is {value:g}; it must be from 0 to {MAX_SIGMA:g}"
            )
    return stated


def _attitude(group: h5py.Group) -> _Sensor:
    sigmas = _sigmas(group, "roll_pitch_sigma_deg", "heading_sigma_deg")
    columns = [DatasetColumn(group, name) for name in ("roll_deg", "pitch_deg", "heading_deg")]
    return _Sensor(time_column(group), columns, lambda time_s, values: Attitude(time_s, values, **sigmas), ahead=True)


def _dvl(group: h5py.Group) -> _Sensor:
    sigmas = _sigmas(group, "sigma_m_s")
    columns = [DatasetColumn(group, "velocity_m_s", 3)] + (
        [DatasetColumn(group, "altitude_m")] if "altitude_m" in group else []
    )

    def make(time_s: Floats, values: Floats) -> Dvl:
        altitude_m = values[:, 3] if len(columns) == 2 else np.full(len(time_s), np.nan)
        return Dvl(time_s, values[:, :3], altitude_m, **sigmas)

    return _Sensor(time_column(group), columns, make)


def _depth(group: h5py.Group) -> _Sensor:
    sigmas = _sigmas(group, "sigma_m")
    return _Sensor(
        time_column(group), [DatasetColumn(group, "depth_m")], lambda t, values: Depth(t, values[:, 0], **sigmas)
    )


def _tabled(name: str, series: Series, label: str, replaced: h5py.Group | None) -> _Sensor:
    """A sensor from a table. It keeps the accuracy that the file states for the one it replaces."""
    stated = "roll_pitch_sigma_deg", "heading_sigma_deg", "sigma_m_s", "sigma_m"
    wanted = {"attitude": stated[:2], "dvl": stated[2:3], "depth": stated[3:]}.get(name, ())
    sigmas = _sigmas(replaced, *wanted) if replaced is not None else {}
    makers: dict[str, Callable[[Floats, Floats], Input]] = {
        "attitude": lambda time_s, values: Attitude(time_s, values, **sigmas),
        "dvl": lambda time_s, values: Dvl(time_s, values, np.full(len(time_s), np.nan), **sigmas),
        "altitude": lambda time_s, values: Dvl(time_s, np.full((len(time_s), 3), np.nan), values[:, 0]),
        "depth": lambda time_s, values: Depth(time_s, values[:, 0], **sigmas),
        "position": lambda time_s, values: Position(time_s, values, "latitude_deg" in series.names),
    }
    return _Sensor(
        _Held(series.time_s[:, None], label), [_Held(series.values, label)], makers[name], name == "attitude"
    )


def _coordinates(group: h5py.Group) -> tuple[list[DatasetColumn], bool]:
    geographic = "north_m" not in group and "east_m" not in group
    names = ("latitude_deg", "longitude_deg") if geographic else ("north_m", "east_m")
    return [DatasetColumn(group, name) for name in names], geographic


def _position(group: h5py.Group) -> _Sensor:
    columns, geographic = _coordinates(group)
    return _Sensor(time_column(group), columns, lambda time_s, values: Position(time_s, values, geographic))


def _fixes(group: h5py.Group) -> _Sensor:
    columns, geographic = _coordinates(group)
    if holds(group.file, "position") and geographic == ("position/north_m" in group.file):
        raise InputError("fixes and position must both be in degrees or both in metres")
    columns.append(DatasetColumn(group, "sigma_m"))
    return _Sensor(
        time_column(group), columns, lambda time_s, values: Fix(time_s, values[:, :2], geographic, values[:, 2])
    )
