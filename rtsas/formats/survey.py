"""Reads a survey file (docs/formats.md) as the stream of messages that a vehicle would have sent."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.formats import hdf5
from rtsas.formats.hdf5 import Column, naming
from rtsas.formats.navigation_table import NavigationTable, Series
from rtsas.ingest.checks import LOOK_AHEAD_S, MAX_SIGMA, check_head, check_ping_size, check_sound_speed
from rtsas.messages import Attitude, Depth, Dvl, Echoes, Fix, Input, Position, RawPing, SoundSpeed
from rtsas.sonar import Head

FORMAT = "rtsas-survey"
FORMAT_VERSION = 1
HEAD_ATTRIBUTES = ("carrier_hz", "bandwidth_hz", "sample_rate_hz", "first_sample_s", "tx_length_m", "rx_length_m")
_STRETCH = 1024


class Survey:
    """An open survey file whose layout has been checked. Memory does not depend on its length."""

    def __init__(self, path: Path, navigation: NavigationTable | None = None) -> None:
        """The sensors that `navigation` has take the place of the file's own."""
        self.path, self._given = path, navigation.series if navigation else {}
        self.notes = [f"{navigation.path}: {note}" for note in navigation.notes] if navigation else []
        self._label = f"{navigation.path}: the time" if navigation else ""
        with naming(f"{path}: "):
            self._file = hdf5.open_file(path)
            try:
                self._read_layout(self._file)
            except BaseException:
                self._file.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return self._times.length

    @property
    def span_s(self) -> tuple[float, float]:
        """The times of the first ping and the last."""
        return float(self._times.stretch(0, 1)[0, 0]), float(self._times.stretch(len(self) - 1, len(self))[0, 0])

    @property
    def geographic(self) -> bool:
        if "position" in self._given:
            return "latitude_deg" in self._given["position"].names
        return any(_holds(self._file, name) and "latitude_deg" in self._file[name] for name in ("position", "fixes"))

    def sensor_spans(self) -> dict[str, tuple[int, float, float]]:
        """Each sensor's count of samples, and its first and last times."""
        return {name: (each.times.length, *_ends_s(each.times)) for name, each in self._sensors.items()}

    def messages(self) -> Iterator[Input]:
        """Each ping, after the sensor samples up to the end of its listening."""
        with naming(f"{self.path}: "):
            yield self._sound_speed
            for sensor in self._sensors.values():
                sensor.rewind()
            for start in range(0, len(self), _STRETCH):
                numbers, times_s = (c.stretch(start, start + _STRETCH)[:, 0] for c in (self._numbers, self._times))
                for index, (number, time_s) in enumerate(zip(numbers, times_s, strict=True), start):
                    heads = tuple(Echoes(head, hdf5.read(samples, index)) for head, samples in self._heads)
                    ping = RawPing(int(number), float(time_s), heads)
                    for sensor in self._sensors.values():
                        yield from sensor.up_to(ping.end_s + LOOK_AHEAD_S * (index == 0 and not sensor.ahead))
                    yield ping

    def _read_layout(self, file: h5py.File) -> None:
        if "format" not in file.attrs or hdf5.attribute(file, "format") != FORMAT:
            raise InputError(f'is not a survey: its attribute format must be "{FORMAT}"')
        if (version := hdf5.number(file, "version")) != FORMAT_VERSION:
            raise InputError(f"is a survey of version {version:g}, and this rtsas reads version {FORMAT_VERSION}")
        pings = hdf5.subgroup(file, "pings")
        self._times = _times(pings)
        self._numbers = Column(pings, "number").match(self._times)
        if not len(self):
            raise InputError("pings/time_s is empty: there are no pings")
        _check_rising(self._times)
        _check_rising(self._numbers, whole=True)
        heads = hdf5.subgroup(file, "heads")
        self._heads = [_head(hdf5.subgroup(heads, name), name, len(self)) for name in heads]
        with naming("heads: "):
            check_ping_size(len(self._heads), sum(int(np.prod(data.shape[1:4])) for _, data in self._heads))
        self._sound_speed = _sound_speed(file)
        own = {"attitude": _attitude, "dvl": _dvl, "depth": _depth, "position": _position, "fixes": _fixes}
        self._sensors: dict[str, _Sensor] = {}
        for name in (*own, "altitude"):
            if name in self._given:
                group = file[name] if isinstance(file.get(name), h5py.Group) else None
                self._sensors[name] = _tabled(name, self._given[name], self._label, group)
            elif name == "attitude" or (name in own and _holds(file, name)):
                self._sensors[name] = own[name](hdf5.subgroup(file, name))
        for name, sensor in self._sensors.items():
            _check_clock(sensor.times, self.span_s, required=name == "attitude")


class _Held:
    """Columns in memory that read as a file's do."""

    def __init__(self, values: Floats, label: str) -> None:
        self._values, self.label, self.length = values, label, len(values)

    def stretch(self, start: int, stop: int) -> Floats:
        return self._values[start:stop]

    def match(self, _: object) -> "_Held":
        return self


class _Sensor:
    """One sensor's samples, handed out in time order. Its columns are `Column`s, or `_Held`."""

    def __init__(
        self, times: Any, columns: list[Any], make: Callable[[Floats, Floats], Input], ahead: bool = False
    ) -> None:
        self.times, self._make, self.ahead = times, make, ahead
        self._columns = [times, *(column.match(times) for column in columns)]
        self.rewind()

    def rewind(self) -> None:
        self._next, self._latest_s = 0, -np.inf
        self._held: Floats = np.empty((0, 1))

    def up_to(self, end_s: float) -> Iterator[Input]:
        """The samples not yet given, to `end_s`; with `ahead`, also the first one that reaches it."""
        while self._latest_s < end_s:
            if not len(self._held):
                if self._next >= self.times.length:
                    return
                stretches = [column.stretch(self._next, self._next + _STRETCH + 1) for column in self._columns]
                self._held, self._next = np.hstack(stretches, dtype=np.float64), self._next + _STRETCH
                # One stamp from the future would hold back all after it. Blanked, ingest passes over it and counts it.
                time_s = self._held[:, 0]
                before_s = np.concatenate([[self._latest_s], time_s[:-2]])[: len(time_s) - 1]
                time_s[:-1][(time_s[:-1] > time_s[1:]) & (time_s[1:] > before_s)] = np.nan
                self._held = self._held[:_STRETCH]
            time_s = self._held[:, 0]
            beyond = np.flatnonzero(time_s >= end_s if self.ahead else time_s > end_s)
            count = beyond[0] + self.ahead if len(beyond) else len(time_s)
            if not count:
                return
            given, self._held = self._held[:count], self._held[count:]
            self._latest_s = np.fmax.reduce(given[:, 0], initial=self._latest_s)
            yield self._make(given[:, 0].copy(), given[:, 1:].copy())


def _holds(file: h5py.File, name: str) -> bool:
    """An optional group that is empty counts as absent."""
    return name in file and any(getattr(data, "size", 1) for data in hdf5.subgroup(file, name).values())


def _times(group: h5py.Group) -> Column:
    times = Column(group, "time_s")
    if times.dtype.kind == "f" and times.dtype.itemsize < 8 and times.length and times.stretch(0, 1)[0, 0] > 1e4:
        raise InputError(f"{times.label} is {times.dtype}, too coarse for UNIX seconds; it must be float64")
    return times


def _check_rising(column: Column, whole: bool = False) -> None:
    for start in range(0, column.length, _STRETCH):
        values = column.stretch(start, start + _STRETCH + 1)[:, 0]
        if not np.isfinite(values).all() or (whole and ((values % 1).any() or np.abs(values).max() >= 2**63)):
            raise InputError(f"{column.label} has a value that is not a {'whole' if whole else 'finite'} number")
        if len(flat := np.flatnonzero(values[1:] <= values[:-1])):
            raise InputError(f"{column.label} does not rise at index {start + flat[0] + 1}")


def _ends_s(times: Column) -> tuple[float, float]:
    first, last = times.stretch(0, 3), times.stretch(max(times.length - 3, 0), times.length)
    return float(np.fmin.reduce(first[:, 0])), float(np.fmax.reduce(last[:, 0]))


def _check_clock(sensor: Column, span_s: tuple[float, float], required: bool) -> None:
    """Refuse a sensor that is on another clock, since all of its samples would be passed over in silence."""
    if not sensor.length:
        if required:
            raise InputError(f"{sensor.label} is empty")
        return
    first_s, last_s = _ends_s(sensor)
    start_s, stop_s = span_s
    slack_s = 1.0 if required else 3600.0
    if first_s > stop_s + slack_s or last_s < start_s - slack_s:
        raise InputError(
            f"{sensor.label} runs from {first_s:.1f} to {last_s:.1f}, but the pings from {start_s:.1f} to "
            f"{stop_s:.1f}; both must be UNIX seconds"
        )


def _head(group: h5py.Group, name: str, pings: int) -> tuple[Head, h5py.Dataset]:
    head = Head(
        name=name,
        **{field: hdf5.number(group, field) for field in HEAD_ATTRIBUTES},
        tx_position_m=hdf5.flat(hdf5.small_reals(group, "tx_position_m")),
        rx_position_m=hdf5.small_reals(group, "rx_position_m"),
        boresight=hdf5.flat(hdf5.small_reals(group, "boresight")),
        replica=hdf5.flat(hdf5.small(group, "replica")),
    )
    samples = hdf5.dataset(group, "samples")
    with naming(f"heads/{name}/"):
        if samples.shape[:1] != (pings,):
            order = " (MATLAB writes axes in reverse: permute them first)" if samples.shape[-1:] == (pings,) else ""
            raise InputError(f"samples has shape {samples.shape}, but pings/time_s has {pings} pings{order}")
        check_head(head, samples.shape[1:], hdf5.number_type(samples))
    return head, samples


def _sigmas(group: h5py.Group, *names: str) -> dict[str, float]:
    stated = {name: hdf5.number(group, name) for name in names if name in group.attrs}
    for name, value in stated.items():
        if not 0 <= value <= MAX_SIGMA:
            raise InputError(
                f"attribute {group.name.lstrip('/')}/{name} is {value:g}; it must be from 0 to {MAX_SIGMA:g}"
            )
    return stated


def _sound_speed(file: h5py.File) -> SoundSpeed:
    depth_m = speed_m_s = np.empty(0)
    if _holds(file, "sound_speed"):
        profile = hdf5.subgroup(file, "sound_speed")
        depth_m, speed_m_s = (hdf5.flat(hdf5.small_reals(profile, name)) for name in ("depth_m", "speed_m_s"))
    stated = "sound_speed_sigma_m_s" in file.attrs
    sigma_m_s = hdf5.number(file, "sound_speed_sigma_m_s") if stated else SoundSpeed.sigma_m_s
    water = SoundSpeed(hdf5.number(file, "sound_speed_m_s"), depth_m, speed_m_s, sigma_m_s)
    check_sound_speed(water)
    return water


def _attitude(group: h5py.Group) -> _Sensor:
    sigmas = _sigmas(group, "roll_pitch_sigma_deg", "heading_sigma_deg")
    columns = [Column(group, name) for name in ("roll_deg", "pitch_deg", "heading_deg")]
    return _Sensor(_times(group), columns, lambda time_s, values: Attitude(time_s, values, **sigmas), ahead=True)


def _dvl(group: h5py.Group) -> _Sensor:
    sigmas = _sigmas(group, "sigma_m_s")
    columns = [Column(group, "velocity_m_s", 3)] + ([Column(group, "altitude_m")] if "altitude_m" in group else [])

    def make(time_s: Floats, values: Floats) -> Dvl:
        altitude_m = values[:, 3] if len(columns) == 2 else np.full(len(time_s), np.nan)
        return Dvl(time_s, values[:, :3], altitude_m, **sigmas)

    return _Sensor(_times(group), columns, make)


def _depth(group: h5py.Group) -> _Sensor:
    sigmas = _sigmas(group, "sigma_m")
    return _Sensor(_times(group), [Column(group, "depth_m")], lambda t, values: Depth(t, values[:, 0], **sigmas))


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


def _coordinates(group: h5py.Group) -> tuple[list[Column], bool]:
    geographic = "north_m" not in group and "east_m" not in group
    names = ("latitude_deg", "longitude_deg") if geographic else ("north_m", "east_m")
    return [Column(group, name) for name in names], geographic


def _position(group: h5py.Group) -> _Sensor:
    columns, geographic = _coordinates(group)
    return _Sensor(_times(group), columns, lambda time_s, values: Position(time_s, values, geographic))


def _fixes(group: h5py.Group) -> _Sensor:
    columns, geographic = _coordinates(group)
    if _holds(group.file, "position") and geographic == ("position/north_m" in group.file):
        raise InputError("fixes and position must both be in degrees or both in metres")
    columns.append(Column(group, "sigma_m"))
    return _Sensor(_times(group), columns, lambda time_s, values: Fix(time_s, values[:, :2], geographic, values[:, 2]))
