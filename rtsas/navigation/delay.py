"""The delay stage. It keeps its own rough idea of motion and seafloor, because nothing later may feed back."""

import copy
from collections import defaultdict

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import DelayConfig
from rtsas.geometry import world_from_body
from rtsas.messages import CompressedEchoes, CompressedPing, Context, Delays, HeadDelays, Hearing
from rtsas.navigation.overlap import longest_step_m
from rtsas.navigation.pair_delays import measure_delays
from rtsas.navigation.ping_pair import PingPair
from rtsas.navigation.screen import screen
from rtsas.navigation.search import search_overlap
from rtsas.navigation.velocity_guess import VelocityGuess
from rtsas.navigation.windows import FloorPrior, lay_windows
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

    def process(self, message: CompressedPing) -> list[Delays]:
        earlier, self._earlier, context = self._earlier, message, message.context
        seconds = context.time_s - earlier.context.time_s if earlier else 0.0
        hearing = tuple(map(_hearing, message.heads))
        self._guess.advance(abs(seconds))
        if len(context.dvl.time_s):
            velocity_m_s = context.dvl.velocity_m_s[-1]
            sigma_m_s = context.dvl.sigma_m_s + 0.005 * np.linalg.norm(velocity_m_s) + 1e-6
            sigma_m_s += self._guess.acceleration_m_s2 * abs(context.time_s - context.dvl.time_s[-1]) / 2
            self._guess.update(np.eye(3), velocity_m_s, float(sigma_m_s))
        if earlier is None or context.number != earlier.context.number + 1 or not 0 < seconds < _MAX_PERIOD_S:
            return [Delays(context, None, (), hearing)]

        before = {echoes.head.name: echoes for echoes in earlier.heads}
        both = [(before[e.head.name], e) for e in message.heads if _comparable(before.get(e.head.name), e)]
        for _, echoes in both:
            aimed_m = echoes.aimed_height_m(context.sound_speed.at_sonar_m_s)
            self._floors[echoes.head.name].start_ping(echoes.head, context.altitude_m, aimed_m)
        contexts = earlier.context, context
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
        step_m = _step_from_velocity(contexts) @ self._guess.velocity_m_s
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
                if delays.valid[delays.head.between_pings].any():
                    result = delays
                    settled &= self._learn_motion(delays, pair, contexts)
                if settled:
                    break
            if result:
                heads.append(result)
        return tuple(heads)

    def _search(self, both: list[tuple[CompressedEchoes, CompressedEchoes]], contexts: tuple[Context, Context]) -> bool:
        step_from_velocity, assumed_m_s = _step_from_velocity(contexts), self._guess.velocity_m_s
        pairs = [pair for echoes in both if (pair := self._pair(echoes, contexts))]
        finds = [found for pair in pairs if (found := search_overlap(pair))]
        if finds:
            self._guess.forget()
        for found in finds:
            rows = found.directions @ step_from_velocity
            self._guess.update(rows, rows @ assumed_m_s + found.distance_m, found.sigma_m)
        return bool(finds)

    def _learn_floor(self, delays: HeadDelays, pair: PingPair) -> bool:
        usable = delays.valid & ~delays.head.between_pings[:, None]
        weights = usable * (delays.slope_s_rad / delays.coarse_sigma_s) ** 2
        seen = weights.sum(axis=0) > 1
        if seen.sum() < 3:
            return not self._floors[delays.head.name].try_another()
        misfit = usable * (delays.coarse_s - delays.expected_s) * delays.slope_s_rad / delays.coarse_sigma_s**2
        information = weights.sum(axis=0)[seen]
        depression_rad = delays.depression_rad[seen] + misfit.sum(axis=0)[seen] / information
        range_m = delays.travel_s[seen] * pair.sound_speed_m_s / 2
        moved_rad = self._floors[delays.head.name].update(range_m, depression_rad, information**-0.5)
        return moved_rad < _SETTLED_RAD

    def _learn_motion(self, delays: HeadDelays, pair: PingPair, contexts: tuple[Context, Context]) -> bool:
        """Returns whether the motion that was assumed was near enough."""
        head, knots, metres_per_s = delays.head, pair.windows.centres, pair.sound_speed_m_s / 2
        sight = pair.fan.directions(pair.depression_rad)[knots]
        row, window = np.nonzero(delays.valid & head.same_row[:, None])
        directions, distance_m = sight[window], (delays.expected_s - delays.coarse_s)[row, window] * metres_per_s
        sigma_m = delays.coarse_sigma_s[row, window] * metres_per_s
        if len(row):
            depression_rad = delays.depression_rad[window]
            keep, scale = screen(np.column_stack([np.cos(depression_rad), np.sin(depression_rad)]), distance_m, sigma_m)
            directions, distance_m, sigma_m = directions[keep], distance_m[keep], sigma_m[keep] * max(scale, 1.5)
        if delays.surge:
            error_m = np.clip(delays.surge.distance_m - pair.surge_m, -head.spacing_m, head.spacing_m)
            directions, distance_m = np.vstack([directions, pair.fan.axis[knots[0]]]), np.append(distance_m, error_m)
            sigma_m = np.append(sigma_m, delays.surge.sigma_m + head.spacing_m / 100)
        step_from_velocity, assumed_m_s = _step_from_velocity(contexts), self._guess.velocity_m_s
        rows = directions @ step_from_velocity
        self._guess.update(rows, rows @ assumed_m_s + distance_m, sigma_m, insist=True)

        change_m = step_from_velocity @ (self._guess.velocity_m_s - assumed_m_s)
        late_s = sight @ change_m / metres_per_s
        return bool(
            abs(pair.fan.axis[knots[0]] @ change_m) < _SETTLED_SPACINGS * head.spacing_m / 2
            and np.abs(late_s).max() * pair.windows.sample_rate_hz < _SETTLED_SAMPLES
            and np.abs(np.diff(late_s)).max(initial=0) * head.carrier_hz < _SETTLED_CYCLES
        )


def _hearing(echoes: CompressedEchoes) -> Hearing:
    head, elements = echoes.head, (echoes.live, echoes.turned, echoes.energy)
    return Hearing(head.name, head.side, echoes.last_travel_s, longest_step_m(head), *elements)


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
        and np.array_equal(earlier.head.rx_position_m, later.head.rx_position_m)
    )
