"""Ingest: checks what arrives, and gives each ping the sensor samples that its time stamps claim."""

from collections import deque
from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats, interpolate_columns
from rtsas.config import IngestConfig
from rtsas.errors import InputError
from rtsas.geodesy import wrapped
from rtsas.ingest.checks import LOOK_AHEAD_S, MAX_SIGMA, check_head, check_ping_size, check_sound_speed
from rtsas.ingest.heads import in_order, remounted
from rtsas.ingest.sensors import MAX_ATTITUDE_GAP_S, History, attitude_track
from rtsas.messages import Attitude, Context, Depth, Dvl, Echoes, Fix, Input, Ping, Position, RawPing, SoundSpeed
from rtsas.stage import Stage

MAX_SPEED_M_S = 50.0
MAX_DEPTH_M = 12_000.0
_LATEST_S = 30.0  # by which a sample may come late
_FRESH_S = 2.0  # how long an altitude or a position stays usable, and how far back the first ping looks


class Ingest(Stage):
    def __init__(self, config: IngestConfig) -> None:
        super().__init__()
        self._config = config
        self.patience_s = self._wait_s = config.attitude_wait_s
        self._attitude, self._dvl, self._altitude = History(3), History(3), History(1)
        self._depth, self._position = History(1), History(2)
        self._fixes, self._fixes_geographic = History(3), False
        self._attitude_sigma_rad: Floats = np.zeros(3)
        self._dvl_sigma_m_s, self._depth_sigma_m = Dvl.sigma_m_s, Depth.sigma_m
        self._geographic = False
        self._sound_speed: SoundSpeed | None = None
        self._waiting: deque[RawPing] = deque()
        self._last: tuple[int, float] | None = None  # number and time of the last ping taken
        self._first_s: float | None = None

    def process(self, message: Input) -> list[Ping]:
        try:
            if isinstance(message, RawPing):
                self._waiting.append(self._checked(message))
            else:
                self._store(message)
        except InputError as error:
            (self.dropped if isinstance(message, RawPing) else self.rejected)[str(error)] += 1
        ready: list[Ping] = []
        while self._waiting and self._has_waited(self._waiting[0]):
            ready += self._attach(self._waiting.popleft())
        return ready

    def flush(self) -> list[Ping]:
        waiting, self._waiting = self._waiting, deque()
        return [ping for raw in waiting for ping in self._attach(raw)]

    def _has_waited(self, ping: RawPing) -> bool:
        end_s = ping.end_s
        return self._attitude.latest_s >= end_s or self._waiting[-1].end_s > end_s + self._wait_s

    def _checked(self, ping: RawPing) -> RawPing:
        for echoes in ping.heads:
            check_head(echoes.head, echoes.samples.shape, echoes.samples.dtype)
        check_ping_size(len(ping.heads), sum(int(np.prod(echoes.samples.shape[:3])) for echoes in ping.heads))
        if len({echoes.head.name for echoes in ping.heads}) < len(ping.heads):
            raise InputError("two heads have the same name")
        if not np.isfinite(ping.time_s):
            raise InputError("ping time is not finite")
        if self._last and not (ping.number > self._last[0] and ping.time_s > self._last[1]):
            raise InputError("ping number or time does not rise")
        heads = tuple(remounted(in_order(self._finite(echoes)), self._config) for echoes in ping.heads)
        self._last = ping.number, ping.time_s
        return replace(ping, heads=heads)

    def _finite(self, echoes: Echoes) -> Echoes:
        """An element with a sample that is not a number is silenced, and is then found dead."""
        samples = echoes.samples
        if (
            samples.dtype.kind == "i"
            or (good := np.isfinite(samples).reshape(*samples.shape[:2], -1).all(axis=2)).all()
        ):
            return echoes
        if not good.any():
            raise InputError(f"samples of head {echoes.head.name:.40} are not finite")
        self.rejected[f"samples of an element of head {echoes.head.name:.40} are not finite"] += int((~good).sum())
        samples = samples.copy()
        samples[~good] = 0
        return replace(echoes, samples=samples)

    def _store(self, message: Attitude | Dvl | Depth | Position | Fix | SoundSpeed) -> None:
        match message:
            case SoundSpeed():
                corrected = replace(message, at_sonar_m_s=message.at_sonar_m_s + self._config.sound_speed_offset_m_s)
                check_sound_speed(corrected)
                self._sound_speed = corrected
            case Attitude():
                sigma_deg = _sigmas("attitude", *[message.roll_pitch_sigma_deg] * 2, message.heading_sigma_deg)
                self._add("attitude", self._attitude, message.time_s, np.radians(message.angles_deg), 1e4)
                self._attitude_sigma_rad = np.radians(sigma_deg)
            case Dvl():
                (self._dvl_sigma_m_s,) = _sigmas("DVL", message.sigma_m_s).tolist()
                self._add("DVL", self._dvl, message.time_s, message.velocity_m_s, MAX_SPEED_M_S)
                if message.altitude_m.shape == message.time_s.shape:
                    usable = (message.altitude_m > 0) & (message.altitude_m < MAX_DEPTH_M)
                    self._altitude.add(message.time_s[usable], message.altitude_m[usable, None])
            case Depth():
                (self._depth_sigma_m,) = _sigmas("depth", message.sigma_m).tolist()
                self._add("depth", self._depth, message.time_s, message.depth_m[..., None], MAX_DEPTH_M)
            case Position():
                self._add("position", self._position, message.time_s, message.coordinates, _limits(message))
                self._geographic = message.geographic
            case Fix():
                if message.coordinates.shape != (*message.sigma_m.shape, 2):
                    raise InputError("fix message has shapes that disagree")
                if len(self._position.time_s) and message.geographic != self._geographic:
                    raise InputError("fix and position must both be in degrees or both in metres")
                values = np.column_stack([message.coordinates, np.where(message.sigma_m > 0, message.sigma_m, np.nan)])
                self._add("fix", self._fixes, message.time_s, values, [*_limits(message), MAX_SIGMA])
                self._fixes_geographic = message.geographic

    def _add(self, name: str, history: History, time_s: Floats, values: Floats, limit: float | list[float]) -> None:
        if time_s.ndim != 1 or values.shape != (len(time_s), history.values.shape[1]):
            raise InputError(f"{name} message has shapes that disagree")
        if refused := history.add(time_s, np.where(np.abs(values) <= limit, values, np.nan)):
            self.rejected[f"{name} sample is out of range or out of order"] += refused

    def _attach(self, ping: RawPing) -> list[Ping]:
        end_s = ping.end_s
        attitude = attitude_track(self._attitude, ping.time_s, end_s, self._attitude_sigma_rad)
        if attitude is None or self._sound_speed is None:
            self.dropped["no attitude" if attitude is None else "no sound speed"] += 1
            return []
        # The first ping sets the frame. If depth or position has no sample yet, one that is already here will do.
        reach_s = end_s
        if self._first_s is None:
            self._first_s, reach_s = ping.time_s, end_s + LOOK_AHEAD_S
        depth_to_s = max(end_s, self._depth.between(ping.time_s - _FRESH_S, reach_s)[0][:1].max(initial=end_s))
        dvl, dvl_angles_rad = self._take_dvl(self._first_s - _FRESH_S, end_s)
        depth_s, depth_m = self._depth.take(self._first_s - _FRESH_S, depth_to_s)
        fix_s, fixes = self._fixes.take(self._first_s - _FRESH_S, end_s)
        _, altitude_m = self._altitude.between(end_s - _FRESH_S, end_s)
        context = Context(
            number=ping.number,
            time_s=ping.time_s,
            attitude=attitude,
            sound_speed=self._sound_speed,
            dvl=dvl,
            dvl_angles_rad=dvl_angles_rad,
            depth=Depth(depth_s, depth_m[:, 0], self._depth_sigma_m),
            fixes=Fix(fix_s, fixes[:, :2], self._fixes_geographic, fixes[:, 2]),
            altitude_m=float(altitude_m[-1, 0]) if len(altitude_m) else None,
            position=self._position_at(ping.time_s, reach_s),
        )
        for history in (self._attitude, self._dvl, self._altitude, self._depth, self._position, self._fixes):
            history.forget(ping.time_s - _LATEST_S)
        return [Ping(context, ping.heads)]

    def _take_dvl(self, start_s: float, end_s: float) -> tuple[Dvl, Floats]:
        time_s, velocity_m_s = self._dvl.take(start_s, end_s)
        known_s, known_rad = self._attitude.between(time_s.min(initial=end_s) - 2 * MAX_ATTITUDE_GAP_S, end_s)
        if not len(known_s):
            known_s, known_rad = self._attitude.time_s[:1], self._attitude.values[:1]
        covered = time_s >= known_s[0] - MAX_ATTITUDE_GAP_S
        if not covered.all():
            self.rejected["DVL sample has no attitude"] += int((~covered).sum())
        time_s, velocity_m_s = time_s[covered], velocity_m_s[covered]
        angles_rad = interpolate_columns(time_s, known_s, np.unwrap(known_rad, axis=0))
        return Dvl(time_s, velocity_m_s, np.full(len(time_s), np.nan), self._dvl_sigma_m_s), angles_rad

    def _position_at(self, time_s: float, end_s: float) -> Position | None:
        """Along the line through the two nearest samples, since a slow sensor may have none after the ping."""
        known_s, known = self._position.between(time_s - 2 * _FRESH_S, end_s)
        if not len(known_s):
            return None
        last = min(max(int(np.searchsorted(known_s, time_s)), 1), len(known_s) - 1)
        coordinates = known[last].copy()
        if last:
            change = known[last] - known[last - 1]
            change = wrapped(change) if self._geographic else change
            coordinates += change * (time_s - known_s[last]) / (known_s[last] - known_s[last - 1])
        coordinates = wrapped(coordinates) if self._geographic else coordinates
        return Position(np.array([time_s]), coordinates[None], self._geographic)


def _limits(message: Position | Fix) -> list[float]:
    return [90, 360] if message.geographic else [1e8, 1e8]


def _sigmas(name: str, *values: float) -> Floats:
    if not all(0 <= value <= MAX_SIGMA for value in values):
        raise InputError(f"{name} sigma is not from 0 to {MAX_SIGMA:g}")
    return np.array(values)
