"""The delay stage. It keeps its own rough idea of motion and seafloor, because nothing later may feed back."""

import copy
import math
from collections import defaultdict

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.config import DelayConfig
from rtsas.geometry import world_from_body
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import clamp, sin_cos
from rtsas.kernels.vectors import dot, put, row, vector
from rtsas.messages import ChannelHealth, CompressedEchoes, CompressedPing, Context, Delays, HeadDelays
from rtsas.navigation.delay.floor_prior import FloorPrior
from rtsas.navigation.delay.overlap import longest_step_m
from rtsas.navigation.delay.pair_delays import measure_delays
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.navigation.delay.search import search_overlap
from rtsas.navigation.delay.velocity_guess import AXES, VelocityGuess
from rtsas.navigation.delay.windows import lay_windows
from rtsas.navigation.screen import screen
from rtsas.stage import Stage

_MAX_PASSES = 4
_MAX_PERIOD_S = 30.0  # longer is a pause, or a step of the clock
# A head is measured again if the motion or the seafloor turns out further than this from what was assumed.
_SETTLED_SPACINGS = 0.25
_SETTLED_RAD = 0.08
_SETTLED_SAMPLES = 0.5
_SETTLED_CYCLES = 0.15  # across one window


class Delay(Stage):
    def __init__(self, config: DelayConfig) -> None:
        super().__init__()
        self._config = config
        self._earlier: CompressedPing | None = None
        self._guess = VelocityGuess()
        self._floors: dict[str, FloorPrior] = defaultdict(FloorPrior)
        self._step_from_velocity = AXES  # between the last two pings

    def process(self, message: CompressedPing) -> list[Delays]:
        earlier = self._earlier
        self._earlier = message
        context = message.context
        seconds = context.time_s - earlier.context.time_s if earlier else 0.0
        hearing = tuple(map(_hearing, message.heads))
        self._guess.advance(abs(seconds))
        if len(context.dvl.time_s):
            velocity_m_s = context.dvl.velocity_m_s[-1]
            sigma_m_s = context.dvl.sigma_m_s + 0.005 * math.hypot(*velocity_m_s) + 1e-6
            sigma_m_s += self._guess.acceleration_m_s2 * abs(context.time_s - context.dvl.time_s[-1]) / 2
            self._guess.update(AXES, velocity_m_s - self._guess.velocity_m_s, np.full(3, sigma_m_s))
        if earlier is None or context.number != earlier.context.number + 1 or not 0 < seconds < _MAX_PERIOD_S:
            return [Delays(context, None, (), hearing)]

        before = {echoes.head.name: echoes for echoes in earlier.heads}
        both = [(before[e.head.name], e) for e in message.heads if _comparable(before.get(e.head.name), e)]
        for _, echoes in both:
            aimed_m = echoes.aimed_height_m(context.sound_speed.at_sonar_m_s)
            self._floors[echoes.head.name].start_ping(echoes.head, context.altitude_m, aimed_m)
        contexts = earlier.context, context
        self._step_from_velocity = _step_from_velocity(contexts)
        heads = self._measure(both, contexts)
        if not _sure_of_overlap(heads):
            guess = copy.deepcopy(self._guess)
            searched = self._measure(both, contexts) if self._search(both, contexts) else ()
            if _sure_of_overlap(searched) or (searched and not heads):
                heads = searched
            else:
                self._guess = guess
        return [Delays(context, earlier.context, heads, hearing)]

    def _pair(
        self, echoes: tuple[CompressedEchoes, CompressedEchoes], contexts: tuple[Context, Context]
    ) -> PingPair | None:
        floor = self._floors[echoes[1].head.name]
        windows = lay_windows(*echoes, contexts[1].sound_speed.at_sonar_m_s, self._config.window_wavelengths, floor)
        step_m = self._step_from_velocity @ self._guess.velocity_m_s
        return PingPair(echoes, contexts, windows, floor, step_m) if windows else None

    def _measure(
        self, both: list[tuple[CompressedEchoes, CompressedEchoes]], contexts: tuple[Context, Context]
    ) -> tuple[HeadDelays, ...]:
        """Measure each head, and again if what it found was far from what it assumed."""
        heads = []
        for echoes in both:
            result = None
            for _ in range(_MAX_PASSES):
                pair = self._pair(echoes, contexts)
                delays = measure_delays(pair, self._config.min_coherence) if pair else None
                if pair is None and self._floors[echoes[1].head.name].try_another():
                    continue
                if pair is None or delays is None:
                    break
                settled = self._learn_floor(delays, pair)
                if np.count_nonzero(delays.head.between_pings @ delays.valid):
                    result = delays
                    settled &= self._learn_motion(delays, pair)
                if settled:
                    break
            if result:
                heads.append(result)
        return tuple(heads)

    def _search(self, both: list[tuple[CompressedEchoes, CompressedEchoes]], contexts: tuple[Context, Context]) -> bool:
        assumed_m_s = self._guess.velocity_m_s
        pairs = [pair for echoes in both if (pair := self._pair(echoes, contexts))]
        finds = [found for pair in pairs if (found := search_overlap(pair))]
        if finds:
            self._guess.forget()
        for found in finds:
            rows = found.directions @ self._step_from_velocity
            self._guess.update(rows, rows @ (assumed_m_s - self._guess.velocity_m_s) + found.distance_m, found.sigma_m)
        return bool(finds)

    def _learn_floor(self, delays: HeadDelays, pair: PingPair) -> bool:
        floor = self._floors[delays.head.name]
        moved_rad = floor.learn(delays, pair.sound_speed_m_s)
        return not floor.try_another() if moved_rad is None else moved_rad < _SETTLED_RAD

    def _learn_motion(self, delays: HeadDelays, pair: PingPair) -> bool:
        """Returns whether the motion that was assumed was near enough."""
        head = delays.head
        metres_per_s = pair.sound_speed_m_s / 2
        surge_m = (0.0, 0.0)
        if surge := delays.surge:
            error_m = clamp(surge.distance_m - pair.surge_m, -head.spacing_m, head.spacing_m)
            surge_m = error_m, surge.sigma_m + head.spacing_m / 100
        coarse = head.same_row, delays.valid, delays.expected_s - delays.coarse_s, delays.coarse_sigma_s
        table = _distances(*coarse, metres_per_s, delays.depression_rad, pair.sight, pair.axis[0], *surge_m)
        assumed_m_s = self._guess.velocity_m_s
        self._guess.update(table[:, :3] @ self._step_from_velocity, table[:, 3], table[:, 4], insist=True)

        change_m = self._step_from_velocity @ (self._guess.velocity_m_s - assumed_m_s)
        most_m, between_m = _moved(pair.sight, change_m)
        return bool(
            abs(pair.axis[0] @ change_m) < _SETTLED_SPACINGS * head.spacing_m / 2
            and most_m / metres_per_s * pair.windows.sample_rate_hz < _SETTLED_SAMPLES
            and between_m / metres_per_s * head.carrier_hz < _SETTLED_CYCLES
        )


@kernel("(f8[:, :], f8[:])")
def _moved(sight: Floats, change_m: Floats) -> tuple[float, float]:
    """The most along any of (Q, 3) lines of sight, and the most by which two neighbours differ."""
    most_m = between_m = 0.0
    for q in range(len(sight)):
        most_m = max(most_m, abs(dot(row(sight, q), vector(change_m))))
        between_m = max(between_m, abs(dot(row(sight, q) - row(sight, max(q - 1, 0)), vector(change_m))))
    return most_m, between_m


@kernel("f8[:, ::1](b1[:], b1[:, :], f8[:, :], f8[:, :], f8, f8[:], f8[:, :], f8[:], f8, f8)")
def _distances(
    same_row: Flags,
    valid: Flags,
    early_s: Floats,
    sigma_s: Floats,
    metres_per_s: float,
    depression_rad: Floats,
    sight: Floats,
    axis: Floats,
    surge_m: float,
    surge_sigma_m: float,
) -> Floats:
    """(N, 5) a direction, how much further than was assumed the head moved along it, and the sigma of that.

    They come from the coarse delays that agree with each other, and from the surge if that has a sigma.
    """
    table = np.empty((valid.size + 1, 5))
    count = 0
    kept = 0
    window = np.empty(valid.size, np.int64)
    distance_m = np.empty(valid.size)
    sigma_m = np.empty(valid.size)
    for p in range(len(valid)):
        for q in range(len(sight)):
            window[count] = q
            distance_m[count] = early_s[p, q] * metres_per_s
            sigma_m[count] = sigma_s[p, q] * metres_per_s
            count += same_row[p] and valid[p, q]
    shape = np.empty((2, count))
    for n in range(count):
        shape[1, n], shape[0, n] = sin_cos(depression_rad[window[n]])
    inliers, scale = screen(shape, distance_m[:count], sigma_m[:count])
    for n in range(count):
        put(table, kept, row(sight, window[n]))
        table[kept, 3] = distance_m[n]
        table[kept, 4] = sigma_m[n] * max(scale, 1.5)
        kept = kept + inliers[n]
    put(table, kept, vector(axis))
    table[kept, 3] = surge_m
    table[kept, 4] = surge_sigma_m
    return table[: kept + (surge_sigma_m > 0)]


def _hearing(echoes: CompressedEchoes) -> ChannelHealth:
    head = echoes.head
    elements = (echoes.live, echoes.polarity_reversed, echoes.energy)
    return ChannelHealth(head.name, head.side, echoes.last_travel_s, longest_step_m(head), *elements)


def _sure_of_overlap(heads: tuple[HeadDelays, ...]) -> bool:
    """Lone targets are coherent at any overlap. Only speckle shows that it is the right one."""
    return any(delays.surge for delays in heads)


def _step_from_velocity(contexts: tuple[Context, Context]) -> Floats:
    """(3, 3) from body-frame velocity to the world-frame step between two pings."""
    earlier, later = (world_from_body(context.attitude.angles_rad[0]) for context in contexts)
    return (earlier + later) / 2 * (contexts[1].time_s - contexts[0].time_s)


def _comparable(earlier: CompressedEchoes | None, later: CompressedEchoes) -> bool:
    """Whether a head kept its band and its elements. Its range scale may change."""
    return (
        earlier is not None
        and (earlier.head.carrier_hz, earlier.sample_rate_hz) == (later.head.carrier_hz, later.sample_rate_hz)
        and (earlier.head is later.head or np.array_equal(earlier.head.rx_position_m, later.head.rx_position_m))
    )
