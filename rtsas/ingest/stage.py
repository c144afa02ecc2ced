"""Ingest: checks what arrives, and gives each ping the sensor samples that its time stamps claim."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Floats, interpolate_columns
from rtsas.config import IngestConfig
from rtsas.errors import InputError
from rtsas.geodesy import wrapped
from rtsas.ingest.checks import LOOK_AHEAD_S, MAX_HEADS, MAX_SIGMA, check_sound_speed
from rtsas.ingest.numbering import Numbering, next_numbering
from rtsas.ingest.pings import PingChecker
from rtsas.ingest.sensors import MAX_ATTITUDE_GAP_S, STEP_S, SensorHistory, attitude_track
from rtsas.messages import (
    AnyPing,
    Attitude,
    Context,
    Depth,
    Dvl,
    Fix,
    Input,
    Ping,
    Position,
    RawPing,
    SoundSpeed,
)
from rtsas.stage import Stage

MAX_SPEED_M_S = 50.0
MAX_DEPTH_M = 12_000.0
_ASSUMED_SIGMA_M_S = 15.0
_MAX_WAITING = 16  # pings
_LATEST_S = 30.0  # by which a sample may come late
_MOST_DVL, _MOST_OTHERS = 1000, 200  # samples that one ping carries
_FRESH_S = 2.0  # how long an altitude or a position stays usable, and how far back the first ping looks


@dataclass(frozen=True)
class IngestState:
    sound_speed: SoundSpeed | None  # which may have been sent only once
    numbering: Numbering | None
    heads: tuple[str, ...]


class Ingest(Stage):
    state_type = IngestState

    def __init__(self, config: IngestConfig) -> None:
        super().__init__()
        mounting_deg = config.mounting_roll_deg, config.mounting_pitch_deg, config.mounting_yaw_deg
        self._corrections = np.array([*mounting_deg, config.sound_speed_offset_m_s])
        self.flush_timeout_s = self._wait_s = config.attitude_wait_s
        self._attitude = SensorHistory(3)
        self._dvl = SensorHistory(3)
        self._altitude = SensorHistory(1)
        self._depth = SensorHistory(1)
        self._position = SensorHistory(2)
        self._fixes = SensorHistory(3)
        self._fixes_geographic = False
        self._histories = {
            "attitude": self._attitude,
            "DVL": self._dvl,
            "altitude": self._altitude,
            "depth": self._depth,
            "position": self._position,
            "fix": self._fixes,
        }
        self._attitude_sigma_rad: Floats = np.zeros(3)
        self._dvl_sigma_m_s = Dvl.sigma_m_s
        self._depth_sigma_m = Depth.sigma_m
        self._geographic = False
        self._sound_speed: SoundSpeed | None = None
        self._assumed = SoundSpeed(config.sound_speed_m_s, np.empty(0), np.empty(0), _ASSUMED_SIGMA_M_S)
        #: Depths and speeds to use in place of any that arrive.
        self.profile: tuple[Floats, Floats] | None = None
        self._checker = PingChecker()
        self._waiting: deque[RawPing] = deque()
        self._numbering: Numbering | None = None
        self._heads: set[str] = set()  # that have been heard
        self._first_s: float | None = None
        self._heading_doubt_rad = 0.0
        self._astray: set[str] = set()  # sensors

    def begin_survey(self) -> None:
        """With the same sensors, whose last samples the first ping will need."""
        self._numbering = None
        self._heads = set()
        self._first_s = None
        for history in self._histories.values():
            history.take_again()

    def alarms(self) -> list[str]:
        return [f"{name} is not on the pings' clock" for name in sorted(self._astray)]

    def state(self) -> IngestState:
        return IngestState(self._sound_speed, self._numbering, tuple(self._heads))

    def resume(self, state: IngestState) -> None:
        self._sound_speed = state.sound_speed
        self._numbering = state.numbering
        self._heads = set(state.heads)

    def process(self, message: Input) -> list[Ping]:
        ready: list[Ping] = []
        try:
            if isinstance(message, Ping):
                ready = [*self.flush(), self._recorded(message)]
            elif isinstance(message, RawPing):
                self._waiting.append(self._checker.checked(message, self._corrections[:3], self.rejected, self.mended))
            else:
                self._store(message)
        except InputError as error:
            (self.dropped if isinstance(message, AnyPing) else self.rejected)[str(error)] += 1
        while self._waiting and self._has_waited(self._waiting[0]):
            ready += self._attach(self._waiting.popleft())
        return ready

    def flush(self) -> list[Ping]:
        waiting = self._waiting
        self._waiting = deque()
        return [ping for raw in waiting for ping in self._attach(raw)]

    def _has_waited(self, ping: RawPing) -> bool:
        end_s = ping.end_s
        overtaken = abs(self._waiting[-1].end_s - end_s) > self._wait_s or len(self._waiting) > _MAX_WAITING
        # After a step back, attitude on the old clock is later than the ping, but does not cover it.
        return overtaken or (self._attitude.latest_s >= end_s and self._went_back(end_s) == self._went_back())

    def _went_back(self, time_s: float | None = None) -> bool:
        """Whether that time, or the attitude's clock, is from well before the last ping."""
        time_s = self._attitude.latest_s if time_s is None else time_s
        return bool(self._numbering and time_s < self._numbering.time_s - STEP_S)

    def _recorded(self, ping: Ping) -> Ping:
        """It has its sensors already. Only corrections that differ from those it was recorded with are made."""
        if ping.corrections.shape != (4,):
            raise InputError("recorded ping has shapes that disagree")
        more = self._corrections - ping.corrections
        heads = self._checker.checked(ping.raw, more[:3], self.rejected, self.mended).heads
        water = self._corrected(ping.context.sound_speed, float(more[3]))
        return Ping(replace(ping.context, sound_speed=water), heads, self._corrections)

    def _corrected(self, water: SoundSpeed, offset_m_s: float) -> SoundSpeed:
        depth_m, speed_m_s = self.profile or (water.profile_depth_m, water.profile_speed_m_s)
        corrected = SoundSpeed(water.at_sonar_m_s + offset_m_s, depth_m, speed_m_s, water.sigma_m_s)
        check_sound_speed(corrected)
        return corrected

    def _store(self, message: Attitude | Dvl | Depth | Position | Fix | SoundSpeed) -> None:
        match message:
            case SoundSpeed():
                self._sound_speed = self._corrected(message, float(self._corrections[3]))
            case Attitude():
                sigma_deg = _sigmas("attitude", *[message.roll_pitch_sigma_deg] * 2, message.heading_sigma_deg)
                self._add("attitude", self._attitude, message.time_s, np.radians(message.angles_deg), 1e4)
                self._attitude_sigma_rad = np.radians(sigma_deg)
                self._heading_doubt_rad = np.radians(_sigmas("heading", message.heading_doubt_deg))[0]
            case Dvl():
                (sigma_m_s,) = _sigmas("DVL", message.sigma_m_s).tolist()
                if message.velocity_m_s.shape != (*message.time_s.shape, 3):
                    raise InputError("DVL message has shapes that disagree")
                locked = ~np.isnan(message.velocity_m_s).all(axis=-1)
                self._dvl_sigma_m_s = sigma_m_s if locked.any() else self._dvl_sigma_m_s
                self._add("DVL", self._dvl, message.time_s[locked], message.velocity_m_s[locked], MAX_SPEED_M_S)
                if message.altitude_m.shape == message.time_s.shape:
                    usable = (message.altitude_m > 0) & (message.altitude_m < MAX_DEPTH_M)
                    self._altitude.add(message.time_s[usable], message.altitude_m[usable, None])
            case Depth():
                (self._depth_sigma_m,) = _sigmas("depth", message.sigma_m).tolist()
                self._add("depth", self._depth, message.time_s, message.depth_m[..., None], MAX_DEPTH_M)
            case Position():
                self._add("position", self._position, message.time_s, _located(message), _limits(message))
                self._geographic = message.geographic
            case Fix():
                if message.coordinates.shape != (*message.sigma_m.shape, 2):
                    raise InputError("fix message has shapes that disagree")
                if len(self._position.time_s) and message.geographic != self._geographic:
                    raise InputError("fix and position must both be in degrees or both in metres")
                values = np.column_stack([_located(message), np.where(message.sigma_m > 0, message.sigma_m, np.nan)])
                self._add("fix", self._fixes, message.time_s, values, [*_limits(message), MAX_SIGMA])
                self._fixes_geographic = message.geographic

    def _add(
        self, name: str, history: SensorHistory, time_s: Floats, values: Floats, limit: float | list[float]
    ) -> None:
        if time_s.ndim != 1 or values.shape != (len(time_s), history.values.shape[1]):
            raise InputError(f"{name} message has shapes that disagree")
        steps_back = history.steps_back
        if refused := history.add(time_s, np.where(np.abs(values) <= limit, values, np.nan)):
            self.rejected[f"{name} sample is out of range or out of order"] += refused
        if history.steps_back > steps_back:
            self.mended[f"{name} clock stepped back"] += history.steps_back - steps_back

    def _attach(self, ping: RawPing) -> list[Ping]:
        end_s = ping.end_s
        attitude = attitude_track(self._attitude, ping.time_s, end_s, self._attitude_sigma_rad)
        try:
            # Time may go back only if the attitude's has gone with it.
            numbering, fault = next_numbering(self._numbering, ping.number, ping.time_s, self._went_back())
            if attitude is None:
                near_s, _ = self._attitude.between(end_s - LOOK_AHEAD_S, end_s + LOOK_AHEAD_S)
                raise InputError(
                    "no attitude" + (" on the pings' clock" if self._attitude.added and not len(near_s) else "")
                )
        except InputError as error:
            self.dropped[str(error)] += 1
            return []
        if self._numbering:
            self._check_clocks(min(self._numbering.time_s, ping.time_s), max(self._attitude.latest_s, end_s))
        self._numbering = numbering
        attitude = replace(attitude, jitter_rad=np.hypot(attitude.jitter_rad, [0, 0, self._heading_doubt_rad]))
        self.mended.update([*filter(None, [fault]), *self._faults(ping)])
        # The first ping sets the frame. If depth or position has no sample yet, one that is already here will do.
        reach_s = end_s
        if self._first_s is None:
            self._first_s = ping.time_s
            reach_s = end_s + LOOK_AHEAD_S
        self._first_s = min(self._first_s, ping.time_s)
        depth_to_s = max(end_s, self._depth.between(ping.time_s - _FRESH_S, reach_s)[0][:1].max(initial=end_s))
        dvl, dvl_angles_rad = self._take_dvl(self._first_s - _FRESH_S, end_s)
        depth_s, depth_m = self._depth.take(self._first_s - _FRESH_S, depth_to_s, _MOST_OTHERS)
        fix_s, fixes = self._fixes.take(self._first_s - _FRESH_S, end_s, _MOST_OTHERS)
        _, altitude_m = self._altitude.between(end_s - _FRESH_S, end_s)
        context = Context(
            number=numbering.number,
            time_s=ping.time_s,
            attitude=attitude,
            sound_speed=self._sound_speed or self._corrected(self._assumed, 0.0),
            dvl=dvl,
            dvl_angles_rad=dvl_angles_rad,
            depth=Depth(depth_s, depth_m[:, 0], self._depth_sigma_m),
            fixes=Fix(fix_s, fixes[:, :2], self._fixes_geographic, fixes[:, 2]),
            altitude_m=float(altitude_m[-1, 0]) if len(altitude_m) else None,
            position=self._position_at(ping.time_s, reach_s),
        )
        for history in self._histories.values():
            history.forget(ping.time_s - _LATEST_S)
        return [Ping(context, ping.heads, self._corrections)]

    def _check_clocks(self, since_s: float, until_s: float) -> None:
        """What has come since the last ping should be stamped near then. GPS time, for one, is 18 s from UTC."""
        for name, history in self._histories.items():
            if history.added and name != "attitude":
                late_s = _LATEST_S if name == "fix" else LOOK_AHEAD_S
                if refused := history.refuse_added(since_s - late_s, until_s + LOOK_AHEAD_S):
                    self.rejected[f"{name} is not on the pings' clock"] += refused
                (self._astray.add if refused == history.added else self._astray.discard)(name)

    def _faults(self, ping: RawPing) -> list[str]:
        """Those that the ping goes on in spite of."""
        names = {echoes.head.name for echoes in ping.heads}
        faults = [f"ping has nothing from head {name:.40}" for name in sorted(self._heads - names)]
        self._heads = self._heads | names if len(self._heads | names) <= MAX_HEADS else names
        return faults + (
            ["no sound speed was sent, so the configured one is used"] if self._sound_speed is None else []
        )

    def _take_dvl(self, start_s: float, end_s: float) -> tuple[Dvl, Floats]:
        time_s, velocity_m_s = self._dvl.take(start_s, end_s, _MOST_DVL)
        known_s, known_rad = self._attitude.between(time_s.min(initial=end_s) - 2 * MAX_ATTITUDE_GAP_S, end_s)
        if not len(known_s):
            known_s = self._attitude.time_s[:1]
            known_rad = self._attitude.values[:1]
        covered = time_s >= known_s[0] - MAX_ATTITUDE_GAP_S
        if not covered.all():
            self.rejected["DVL sample has no attitude"] += int((~covered).sum())
        time_s = time_s[covered]
        velocity_m_s = velocity_m_s[covered]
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


def _located(message: Position | Fix) -> Floats:
    """A receiver with no fix may say 0°N 0°E."""
    if not message.geographic or message.coordinates.ndim != 2:
        return message.coordinates
    return np.where(message.coordinates.any(axis=1, keepdims=True), message.coordinates, np.nan)


def _limits(message: Position | Fix) -> list[float]:
    return [90, 360] if message.geographic else [1e8, 1e8]


def _sigmas(name: str, *values: float) -> Floats:
    if not all(0 <= value <= MAX_SIGMA for value in values):
        raise InputError(f"{name} sigma is not from 0 to {MAX_SIGMA:g}")
    return np.array(values)
