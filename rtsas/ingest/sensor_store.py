"""The vehicle's sensor samples: checked as they arrive, and handed out by their time stamps."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats, interpolate_columns
from rtsas.errors import InputError
from rtsas.geodesy import local_m, wrapped
from rtsas.ingest.attitude import MAX_ATTITUDE_GAP_S, attitude_track
from rtsas.ingest.checks import LOOK_AHEAD_S, MAX_SIGMA
from rtsas.ingest.history import SensorHistory
from rtsas.messages import Attitude, AttitudeTrack, Context, Depth, Dvl, Fix, Position, RawPing, SoundSpeed
from rtsas.stage import Stage

# A value beyond these is corrupt.
_MAX_SPEED_M_S = 50.0
_MAX_DEPTH_M = 12_000.0
_MAX_ANGLE_RAD = 1e4  # a heading may count whole turns
_MAX_DEGREES = [90.0, 360.0]  # latitude and longitude
_MAX_METRES = [1e8, 1e8]

_WILD_M = 10.0
_MAX_VEHICLE_SPEED_M_S = 10.0
_MAX_LATENCY_S = 30.0  # by which a sample may come late
_MAX_DVL_SAMPLES = 1000  # that one ping carries
_MAX_OTHER_SAMPLES = 200
_FRESH_S = 2.0  # how long an altitude or a position stays usable, and how far back the first ping looks


class SensorStore:
    """It counts faults in `stage`'s counters, which a node may replace, so they are looked up each time."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self.attitude = SensorHistory(3)
        self._dvl = SensorHistory(3)
        self._altitude = SensorHistory(1)
        self._depth = SensorHistory(1)
        self._position = SensorHistory(2)
        self._fixes = SensorHistory(3)  # coordinates and sigma
        self._histories = {
            "attitude": self.attitude,
            "DVL": self._dvl,
            "altitude": self._altitude,
            "depth": self._depth,
            "position": self._position,
            "fix": self._fixes,
        }
        self._attitude_sigma_rad: Floats = np.zeros(3)
        self._heading_jitter_rad = 0.0
        #: (3,) of attitude samples that were smoothed before they came, so that their noise no longer shows.
        self.smoothed_jitter_rad: Floats = np.zeros(3)
        self._dvl_sigma_m_s = Dvl.sigma_m_s
        self._depth_sigma_m = Depth.sigma_m
        self._position_geographic = False
        self._fixes_geographic = False
        self._first_ping_s: float | None = None
        self.unsynchronised: set[str] = set()  # the sensors whose stamps are not on the pings' clock

    def begin_survey(self) -> None:
        self._first_ping_s = None
        for history in self._histories.values():
            history.rewind()

    def add(self, message: Attitude | Dvl | Depth | Position | Fix) -> None:
        """Raises InputError for a message that cannot be used at all."""
        match message:
            case Attitude():
                self._add_attitude(message)
            case Dvl():
                self._add_dvl(message)
            case Depth():
                self._depth_sigma_m = _checked_sigma("depth", message.sigma_m)
                self._add("depth", message.time_s, message.depth_m[..., None], _MAX_DEPTH_M)
            case Position():
                self._add("position", message.time_s, _coordinates(message), _coordinate_limits(message))
                self._position_geographic = message.geographic
            case Fix():
                self._add_fix(message)

    def _add_attitude(self, message: Attitude) -> None:
        roll_pitch_sigma_deg = _checked_sigma("attitude", message.roll_pitch_sigma_deg)
        heading_sigma_deg = _checked_sigma("attitude", message.heading_sigma_deg)
        self._add("attitude", message.time_s, np.radians(message.angles_deg), _MAX_ANGLE_RAD)
        self._attitude_sigma_rad = np.radians([roll_pitch_sigma_deg, roll_pitch_sigma_deg, heading_sigma_deg])
        self._heading_jitter_rad = np.radians(_checked_sigma("heading", message.heading_doubt_deg))

    def _add_dvl(self, message: Dvl) -> None:
        sigma_m_s = _checked_sigma("DVL", message.sigma_m_s)
        if message.velocity_m_s.shape != (*message.time_s.shape, 3):
            raise InputError("DVL message has shapes that disagree")
        bottom_lock = ~np.isnan(message.velocity_m_s).all(axis=-1)
        if bottom_lock.any():
            self._dvl_sigma_m_s = sigma_m_s
        self._add("DVL", message.time_s[bottom_lock], message.velocity_m_s[bottom_lock], _MAX_SPEED_M_S)
        if message.altitude_m.shape == message.time_s.shape:
            usable = (message.altitude_m > 0) & (message.altitude_m < _MAX_DEPTH_M)
            self._altitude.add(message.time_s[usable], message.altitude_m[usable, None])

    def _add_fix(self, message: Fix) -> None:
        if message.coordinates.shape != (*message.sigma_m.shape, 2):
            raise InputError("fix message has shapes that disagree")
        if len(self._position.time_s) and message.geographic != self._position_geographic:
            raise InputError("fix and position must both be in degrees or both in metres")
        values = np.column_stack([_coordinates(message), np.where(message.sigma_m > 0, message.sigma_m, np.nan)])
        self._add("fix", message.time_s, values, [*_coordinate_limits(message), MAX_SIGMA])
        self._fixes_geographic = message.geographic

    def _add(self, name: str, time_s: Floats, values: Floats, limit: float | list[float]) -> None:
        history = self._histories[name]
        if time_s.ndim != 1 or values.shape != (len(time_s), history.values.shape[1]):
            raise InputError(f"{name} message has shapes that disagree")
        steps_back = history.steps_back
        refused = history.add(time_s, np.where(np.abs(values) <= limit, values, np.nan))
        if refused:
            self._stage.rejected[f"{name} sample is out of range or out of order"] += refused
        if history.steps_back > steps_back:
            self._stage.mended[f"{name} clock stepped back"] += history.steps_back - steps_back

    def attitude_across(self, ping: RawPing) -> AttitudeTrack:
        """Raises InputError if the samples do not cover it."""
        end_s = ping.end_s
        track = attitude_track(self.attitude, ping.time_s, end_s, self._attitude_sigma_rad)
        if track is None:
            near_s, _ = self.attitude.between(end_s - LOOK_AHEAD_S, end_s + LOOK_AHEAD_S)
            unsynchronised = self.attitude.added and not len(near_s)
            raise InputError("no attitude on the pings' clock" if unsynchronised else "no attitude")
        jitter_rad = np.hypot(track.jitter_rad, [0, 0, self._heading_jitter_rad])
        return replace(track, jitter_rad=np.maximum(jitter_rad, self.smoothed_jitter_rad))

    def check_clocks(self, since_s: float, until_s: float) -> None:
        """Samples that came since the last ping should be stamped near then. GPS time, for one, is 18 s from UTC."""
        for name, history in self._histories.items():
            if not history.added or name == "attitude":
                continue
            latency_s = _MAX_LATENCY_S if name == "fix" else LOOK_AHEAD_S
            refused = history.refuse_added(since_s - latency_s, until_s + LOOK_AHEAD_S)
            if refused:
                self._stage.rejected[f"{name} is not on the pings' clock"] += refused
            if refused == history.added:
                self.unsynchronised.add(name)
            else:
                self.unsynchronised.discard(name)

    def take_context(self, ping: RawPing, number: int, attitude: AttitudeTrack, sound_speed: SoundSpeed) -> Context:
        """With the samples up to the end of listening that no earlier ping has taken."""
        end_s = ping.end_s
        # The first ping sets the frame. If depth or position has no sample yet, a later one that is here will do.
        reach_s = end_s
        if self._first_ping_s is None:
            self._first_ping_s = ping.time_s
            reach_s = end_s + LOOK_AHEAD_S
        self._first_ping_s = min(self._first_ping_s, ping.time_s)
        oldest_s = self._first_ping_s - _FRESH_S

        dvl, dvl_angles_rad = self._take_dvl(oldest_s, end_s)
        fresh_depth_s, _ = self._depth.between(ping.time_s - _FRESH_S, reach_s)
        depth_end_s = max(end_s, fresh_depth_s[0]) if len(fresh_depth_s) else end_s
        depth_s, depth_m = self._depth.take(oldest_s, depth_end_s, _MAX_OTHER_SAMPLES)
        fix_s, fixes = self._fixes.take(oldest_s, end_s, _MAX_OTHER_SAMPLES)
        _, altitude_m = self._altitude.between(end_s - _FRESH_S, end_s)
        position = self._position_at(ping.time_s, reach_s)
        for history in self._histories.values():
            history.discard_before(ping.time_s - _MAX_LATENCY_S)
        return Context(
            number=number,
            time_s=ping.time_s,
            attitude=attitude,
            sound_speed=sound_speed,
            dvl=dvl,
            dvl_angles_rad=dvl_angles_rad,
            depth=Depth(depth_s, depth_m[:, 0], self._depth_sigma_m),
            fixes=Fix(fix_s, fixes[:, :2], self._fixes_geographic, fixes[:, 2]),
            altitude_m=float(altitude_m[-1, 0]) if len(altitude_m) else None,
            position=position,
        )

    def _take_dvl(self, start_s: float, end_s: float) -> tuple[Dvl, Floats]:
        """The samples, and (K, 3) the attitude at each."""
        time_s, velocity_m_s = self._dvl.take(start_s, end_s, _MAX_DVL_SAMPLES)
        known_s, known_rad = self.attitude.between(time_s.min(initial=end_s) - 2 * MAX_ATTITUDE_GAP_S, end_s)
        if not len(known_s):
            known_s = self.attitude.time_s[:1]
            known_rad = self.attitude.values[:1]
        covered = time_s >= known_s[0] - MAX_ATTITUDE_GAP_S
        if not covered.all():
            self._stage.rejected["DVL sample has no attitude"] += int((~covered).sum())
        time_s = time_s[covered]
        velocity_m_s = velocity_m_s[covered]
        angles_rad = interpolate_columns(time_s, known_s, np.unwrap(known_rad, axis=0))
        return Dvl(time_s, velocity_m_s, np.full(len(time_s), np.nan), self._dvl_sigma_m_s), angles_rad

    def _position_at(self, time_s: float, end_s: float) -> Position | None:
        """Along the line through the two nearest samples, since a slow sensor may have none after the ping."""
        known_s, known = self._position.between(time_s - 2 * _FRESH_S, end_s)
        if not len(known_s):
            return None
        if self._first_ping_s == time_s:
            known_s, known = _without_wild(known_s, known, self._position_geographic)
        last = min(max(int(np.searchsorted(known_s, time_s)), 1), len(known_s) - 1)
        coordinates = known[last].copy()
        if last:
            change = known[last] - known[last - 1]
            change = wrapped(change) if self._position_geographic else change
            coordinates += change * (time_s - known_s[last]) / (known_s[last] - known_s[last - 1])
        coordinates = wrapped(coordinates) if self._position_geographic else coordinates
        return Position(np.array([time_s]), coordinates[None], self._position_geographic)


def _without_wild(time_s: Floats, coordinates: Floats, geographic: bool) -> tuple[Floats, Floats]:
    """Those of (K, 2) positions that a vehicle could reach from their median, if they are most of them."""
    level_m = local_m(coordinates, coordinates[0]) if geographic else coordinates
    distance_m = np.linalg.norm(level_m - np.median(level_m, axis=0), axis=1)
    reachable = distance_m < _WILD_M + _MAX_VEHICLE_SPEED_M_S * np.ptp(time_s) / 2
    return (time_s[reachable], coordinates[reachable]) if reachable.mean() > 0.5 else (time_s, coordinates)


def _coordinates(message: Position | Fix) -> Floats:
    """With NaN for 0°N 0°E, which a receiver with no fix may send."""
    if not message.geographic or message.coordinates.ndim != 2:
        return message.coordinates
    return np.where(message.coordinates.any(axis=1, keepdims=True), message.coordinates, np.nan)


def _coordinate_limits(message: Position | Fix) -> list[float]:
    return _MAX_DEGREES if message.geographic else _MAX_METRES


def _checked_sigma(name: str, sigma: float) -> float:
    if not 0 <= sigma <= MAX_SIGMA:
        raise InputError(f"{name} sigma is not from 0 to {MAX_SIGMA:g}")
    return np.asarray(sigma).item()
