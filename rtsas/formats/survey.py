"""Reads a survey file (docs/formats.md) as the stream of messages that a vehicle would have sent."""

import difflib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.formats import hdf5
from rtsas.formats.hdf5 import DatasetColumn, naming
from rtsas.formats.navigation_table import NavigationTable
from rtsas.formats.survey_sensors import STRETCH, ends_s, holds, read_sensors, time_column
from rtsas.formats.versions import check_version
from rtsas.ingest.checks import LOOK_AHEAD_S, check_head, check_ping_size, check_sound_speed
from rtsas.messages import Echoes, Input, RawPing, SoundSpeed
from rtsas.sonar import Head

FORMAT = "rtsas-survey"
FORMAT_VERSION = 1
_LEAD_S = 2.0  # of sensor samples, before a ping that is sought
HEAD_ATTRIBUTES = ("carrier_hz", "bandwidth_hz", "sample_rate_hz", "first_sample_s", "tx_length_m", "rx_length_m")
_OPTIONAL = {
    "": ("dvl", "depth", "position", "fixes", "sound_speed", "sound_speed_sigma_m_s"),
    "attitude/": ("roll_pitch_sigma_deg", "heading_sigma_deg"),
    "dvl/": ("altitude_m", "sigma_m_s"),
    "depth/": ("sigma_m",),
}
_REQUIRED = "sound_speed_m_s", "heading_deg"  # those that are spelt like an optional one


class Survey:
    """An open survey file whose layout has been checked. Memory does not depend on its length."""

    def __init__(self, path: Path, navigation: NavigationTable | None = None) -> None:
        """The sensors that `navigation` has take the place of the file's own."""
        self.path = path
        self.settings: dict[str, Any] = {}
        #: The most by which the sonar's clock is ahead of the sensors', and behind. Their samples reach that far.
        self.clock_reach_s = 0.0, 0.0
        self._navigation = navigation
        self.notes = [f"{navigation.path}: {note}" for note in navigation.notes] if navigation else []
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
        if self._navigation and (position := self._navigation.series.get("position")):
            return "latitude_deg" in position.names
        return any(holds(self._file, name) and "latitude_deg" in self._file[name] for name in ("position", "fixes"))

    @property
    def positioned(self) -> bool:
        """If not, north and east count from the first ping, wherever that was."""
        return any(self._sensors[name].times.length for name in ("position", "fixes") if name in self._sensors)

    def sensor_spans(self) -> dict[str, tuple[int, float, float]]:
        """Each sensor's count of samples, and its first and last times."""
        return {name: (each.times.length, *ends_s(each.times)) for name, each in self._sensors.items()}

    def times_s(self) -> Floats:
        """Of every ping."""
        return self._times.stretch(0, len(self))[:, 0]

    def messages(self, first: int = 0) -> Iterator[Input]:
        """Each ping from that index on, after the sensor samples up to the end of its listening."""
        with naming(f"{self.path}: "):
            yield self._sound_speed
            ahead_s, behind_s = self.clock_reach_s
            from_s = self._times.stretch(first, first + 1)[0, 0] - _LEAD_S - ahead_s if first else -np.inf
            for sensor in self._sensors.values():
                sensor.rewind()
                deque(sensor.up_to(from_s), maxlen=0)
            for start in range(first, len(self), STRETCH):
                numbers, times_s = (c.stretch(start, start + STRETCH)[:, 0] for c in (self._numbers, self._times))
                for index, (number, time_s) in enumerate(zip(numbers, times_s, strict=True), start):
                    heads = tuple(Echoes(head, hdf5.read(samples, index)) for head, samples in self._heads)
                    ping = RawPing(int(number), float(time_s), heads)
                    for sensor in self._sensors.values():
                        look_ahead_s = LOOK_AHEAD_S * (index == first and not sensor.ahead)
                        yield from sensor.up_to(ping.end_s + behind_s + look_ahead_s)
                    yield ping

    def _read_layout(self, file: h5py.File) -> None:
        if "format" not in file.attrs or hdf5.attribute(file, "format") != FORMAT:
            raise InputError(f'is not a survey: its attribute format must be "{FORMAT}"')
        check_version(f"{hdf5.number(file, 'version'):g}", FORMAT_VERSION)
        pings = hdf5.subgroup(file, "pings")
        self._times = time_column(pings)
        self._numbers = DatasetColumn(pings, "number").match(self._times)
        if not len(self):
            raise InputError("pings/time_s is empty: there are no pings")
        _check_rising(self._times)
        _check_rising(self._numbers, whole=True)
        heads = hdf5.subgroup(file, "heads")
        self._heads = [_head(hdf5.subgroup(heads, name), name, len(self)) for name in heads]
        with naming("heads: "):
            check_ping_size(len(self._heads), sum(int(np.prod(data.shape[1:4])) for _, data in self._heads))
        self._sound_speed = _sound_speed(file)
        self._sensors = read_sensors(file, self._navigation, self.span_s)
        self.notes += [f"{self.path}: {note}" for note in _doubts(file)]


def _doubts(file: h5py.File) -> Iterator[str]:
    """Slips that would otherwise pass in silence. Other groups and fields of one's own are welcome."""
    for place, names in _OPTIONAL.items():
        if isinstance(group := file.get(place or "/"), h5py.Group):
            present = [str(each) for each in islice(chain(group, group.attrs), 256)]
            others = {each.lower(): each for each in present if each not in (*names, *_REQUIRED)}
            for name in (name for name in names if name not in present):
                for close in difflib.get_close_matches(name, others, 1, 0.8):
                    yield f"{place}{others[close]} is passed over; if it is meant as {place}{name}, rename it"
    if getattr(file.get("depth/depth_m"), "size", 0):
        with suppress(InputError):  # as when a table stands in for it
            if (DatasetColumn(file["depth"], "depth_m").stretch(0, STRETCH) < -1).all():
                yield "depth/depth_m is negative, which is above the surface; depths count downwards"


def _check_rising(column: DatasetColumn, whole: bool = False) -> None:
    for start in range(0, column.length, STRETCH):
        values = column.stretch(start, start + STRETCH + 1)[:, 0]
        if not np.isfinite(values).all() or (whole and ((values % 1).any() or np.abs(values).max() >= 2**63)):
            raise InputError(f"{column.label} has a value that is not a {'whole' if whole else 'finite'} number")
        if len(flat := np.flatnonzero(values[1:] <= values[:-1])):
            raise InputError(f"{column.label} does not rise at index {start + flat[0] + 1}")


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


def _sound_speed(file: h5py.File) -> SoundSpeed:
    depth_m = speed_m_s = np.empty(0)
    if holds(file, "sound_speed"):
        profile = hdf5.subgroup(file, "sound_speed")
        depth_m, speed_m_s = (hdf5.flat(hdf5.small_reals(profile, name)) for name in ("depth_m", "speed_m_s"))
    stated = "sound_speed_sigma_m_s" in file.attrs
    sigma_m_s = hdf5.number(file, "sound_speed_sigma_m_s") if stated else SoundSpeed.sigma_m_s
    water = SoundSpeed(hdf5.number(file, "sound_speed_m_s"), depth_m, speed_m_s, sigma_m_s)
    check_sound_speed(water)
    return water
