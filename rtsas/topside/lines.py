"""Boils one ping's navigation, delays and soundings down to what the page draws."""

from collections import defaultdict, deque

import numpy as np

from rtsas.arrays import Floats, Halves, Octets, median
from rtsas.messages import ChannelHealth, Delays, HeadDelays, HeadSoundings, Navigation, Soundings, Trace
from rtsas.topside.digests import (
    DEAD,
    LIVE,
    POLARITY_REVERSED,
    Detail,
    HeadDetail,
    Line,
    SideDigest,
    VehiclePose,
    level_bytes,
)

SIDESCAN_SAMPLES = 512
COHERENCE_SAMPLES = 64
_MOST_SOUNDINGS = 128
_MOST_WINDOWS = 128
_GAIN_BINS = 32  # in range
_GAIN_EVERY = 4  # pings
_GAIN_KEPT = 64  # curves, which together span much more than a wreck
_LONGEST_GAP = 2  # pings. More were lost, and the map must show that hole
_NONE = np.empty(0, np.uint8)


def pose_of(navigation: Navigation, delays: Delays | None, anchored: bool) -> VehiclePose:
    body = navigation.body
    dvl_m_s = delays.context.dvl.velocity_m_s if delays else np.empty((0, 3))
    return VehiclePose(
        number=navigation.number,
        time_s=navigation.time_s,
        track_s=navigation.track_s,
        anchored=anchored,
        origin_deg=navigation.origin_deg,
        position_m=navigation.position_m,
        sigma_m=float(np.hypot(*navigation.position_sigma_m[:2])),
        heading_rad=float(navigation.angles_rad[2] % (2 * np.pi)),
        altitude_m=body.altitude_m,
        from_echoes=navigation.source == "sonar",
        velocity_m_s=tuple(body.velocity_m_s.tolist()),
        velocity_sigma_m_s=tuple(np.sqrt(np.abs(np.diag(body.covariance))).tolist()),
        dvl_m_s=tuple(dvl_m_s[-1].tolist()) if len(dvl_m_s) else (),
    )


class WaterfallLines:
    """Each side is drawn from its first head."""

    def __init__(self) -> None:
        self._gains: dict[float, _Gain] = defaultdict(_Gain)
        self._last: VehiclePose | None = None

    def line(self, pose: VehiclePose, delays: Delays | None, soundings: Soundings | None) -> Line:
        last = self._last
        self._last = pose
        if not (last and last.track_s == pose.track_s and 0 < pose.number - last.number <= _LONGEST_GAP):
            last = pose
        heads: list[ChannelHealth | Trace] = [
            *(delays.channel_health if delays else ()),
            *(soundings.traces if soundings else ()),
        ]
        firsts = {head.side: head for head in reversed(heads)}
        sides = tuple(self._side(firsts[side], pose, delays, soundings) for side in sorted(firsts))
        return Line(pose, (*last.position_m[:2].tolist(), last.heading_rad), sides)

    def _side(
        self, head: ChannelHealth | Trace, pose: VehiclePose, delays: Delays | None, soundings: Soundings | None
    ) -> SideDigest:
        water = delays.context.sound_speed if delays else soundings.sound_speed  # type: ignore[union-attr]
        range_m = head.last_travel_s * water.at_sonar_m_s / 2
        sidescan = _NONE
        coherence = _NONE
        floor = (0.0, 0.0, np.empty((0, 3), np.float16))
        if delays:
            measured = next((x for x in delays.heads if x.head.name == head.name), None)
            coherence = _coherence(measured, head.last_travel_s)
        if soundings and (trace := next((x for x in soundings.traces if x.name == head.name), None)):
            sidescan = self._gains[head.side].evened(trace, (pose.altitude_m or 0) / range_m)
        if soundings and (found := next((x for x in soundings.heads if x.name == head.name and len(x.travel_s)), None)):
            floor = _profile(found, pose)
        return SideDigest(head.side, range_m, sidescan, coherence, *floor)


class _Gain:
    """One side's usual level by range."""

    def __init__(self) -> None:
        self._curves: deque[Floats] = deque(maxlen=_GAIN_KEPT)
        self._curve_db = np.zeros(_GAIN_BINS)
        self._pings = 0
        self._last_s = 0.0

    def evened(self, trace: Trace, nadir: float) -> Octets:
        """`nadir` is a share of the range."""
        power = _stretched(np.nan_to_num(10 ** (trace.level_db.astype(float) / 10)), SIDESCAN_SAMPLES)
        if not power.any():
            return np.zeros(SIDESCAN_SAMPLES, np.uint8)
        if abs(trace.last_travel_s - self._last_s) > 0.05 * self._last_s:
            self._curves.clear()
            self._pings = 0
            self._last_s = trace.last_travel_s
        floor = 1e-9 * power.max()
        if self._pings % _GAIN_EVERY == 0:
            self._curves.append(10 * np.log10(power.reshape(_GAIN_BINS, -1).mean(axis=1) + floor))
            curve_db = np.median(self._curves, axis=0)
            first = min(int(nadir * _GAIN_BINS), _GAIN_BINS - 1)
            padded_db = np.pad(curve_db, 2, "edge")
            self._curve_db = np.median(np.lib.stride_tricks.sliding_window_view(padded_db, 5), axis=1)
            # Short of the strongest return the gain is held, so that the water column stays dark.
            peak = first + int(self._curve_db[first:].argmax())
            self._curve_db[:peak] = self._curve_db[peak]
        self._pings += 1
        return level_bytes(10 * np.log10(power + floor) - _stretched(self._curve_db, SIDESCAN_SAMPLES)) * (power > 0)


def _stretched(values: Floats, count: int) -> Floats:
    """To another number of even steps: by means if they are fewer."""
    if len(values) > count:
        edges = np.arange(count + 1) * len(values) // count
        return np.add.reduceat(values, edges[:-1]) / np.diff(edges)
    return np.interp((np.arange(count) + 0.5) * len(values) / count - 0.5, np.arange(len(values)), values)


def _coherence(delays: HeadDelays | None, last_travel_s: float) -> Octets:
    if not delays:
        return np.zeros(COHERENCE_SAMPLES, np.uint8)
    rows = delays.head.same_row
    by_window = np.nan_to_num(delays.coherence[rows] * delays.valid[rows]).max(axis=0)
    at_s = (np.arange(COHERENCE_SAMPLES) + 0.5) * last_travel_s / COHERENCE_SAMPLES
    half_s = np.diff(delays.travel_s).max(initial=last_travel_s / COHERENCE_SAMPLES) / 2
    within = (at_s > delays.travel_s[0] - half_s) & (at_s < delays.travel_s[-1] + 2 * half_s)
    return (255 * np.clip(np.interp(at_s, delays.travel_s, by_window), 0, 1) * within).round().astype(np.uint8)


def _profile(found: HeadSoundings, pose: VehiclePose) -> tuple[float, float, Halves]:
    some = slice(None, None, -(-len(found.travel_s) // _MOST_SOUNDINGS))
    offset_m = found.position_m[some, :2] - pose.position_m[:2]
    down_m = found.position_m[some, 2]
    body_m = offset_m @ [1, 1j] * np.exp(-1j * pose.heading_rad)
    floor_m = median(down_m)
    return (
        floor_m,
        median(body_m.real),
        _halves(np.column_stack([body_m.imag, down_m - floor_m, found.sigma_down_m[some]])),
    )


def detail_of(delays: Delays) -> Detail:
    measured = {each.head.name: each for each in delays.heads}
    speed_m_s = delays.context.sound_speed.at_sonar_m_s
    heads = []
    for head in delays.channel_health:
        energy = np.maximum(head.energy.astype(float), 1e-300)
        level_db = np.clip(10 * np.log10(energy / median(energy.ravel())), -99, 99)
        states = np.where(head.live, np.where(head.polarity_reversed, POLARITY_REVERSED, LIVE), DEAD).astype(np.uint8)
        travel_s, cycles = _cycles(measured[head.name]) if head.name in measured else (np.empty(0), np.empty((2, 0)))
        some = slice(None, None, len(travel_s) // _MOST_WINDOWS + 1)
        range_m = travel_s[some] * speed_m_s / 2
        heads.append(HeadDetail(head.name, head.side, states, *map(_halves, (level_db, range_m, cycles[:, some]))))
    return Detail(tuple(heads))


def _cycles(delays: HeadDelays) -> tuple[Floats, Floats]:
    """Of the row with the most accepted delays. Unwrapping began from the cycle nearest to the coarse delay."""
    pair = int(np.argmax(delays.head.same_row * (1 + delays.valid.sum(axis=1))))
    carrier_hz = delays.head.carrier_hz
    delay_s = delays.delay_s[pair]
    after = (delay_s - delays.expected_s[pair] + delays.motion_s) * carrier_hz
    before = after + np.round((delays.coarse_s[pair] - delay_s) * carrier_hz)
    return delays.travel_s, np.array([before, np.where(delays.valid[pair], after, np.nan)])


def _halves(values: Floats) -> Halves:
    return np.clip(values, -6e4, 6e4).astype(np.float16)
