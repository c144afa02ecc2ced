"""The delay stage. It keeps its own coarse velocity and seafloor, because no later stage may feed back to it."""

import copy
from collections import defaultdict

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import DelayConfig
from rtsas.geometry import world_from_body
from rtsas.messages import ChannelHealth, CompressedEchoes, CompressedPing, Context, Delays, HeadDelays
from rtsas.navigation.delay.channel_scatter import ChannelScatter
from rtsas.navigation.delay.coarse_motion import step_converged, step_residuals
from rtsas.navigation.delay.coarse_velocity import CoarseVelocityFilter
from rtsas.navigation.delay.floor_prior import FloorPrior
from rtsas.navigation.delay.head_delays import measure_delays
from rtsas.navigation.delay.overlap import longest_step_m
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.navigation.delay.search import search_overlap
from rtsas.navigation.delay.windows import range_windows
from rtsas.stage import Stage

_MAX_ITERATIONS = 4  # of one head's measurement
_MAX_PERIOD_S = 30.0  # longer is a pause, or a step of the clock
_CONVERGED_RAD = 0.08  # a head is measured again if its prior seafloor moves by more; empirical

EchoPair = tuple[CompressedEchoes, CompressedEchoes]  # one head's, on the earlier ping and the later
ContextPair = tuple[Context, Context]


class Delay(Stage):
    def __init__(self, config: DelayConfig) -> None:
        super().__init__()
        self._config = config
        self._earlier: CompressedPing | None = None
        self._velocity = CoarseVelocityFilter()
        self._floors: dict[str, FloorPrior] = defaultdict(FloorPrior)
        self._channels: dict[str, ChannelScatter] = defaultdict(ChannelScatter)
        self._step_from_velocity: Floats = np.eye(3)  # between the last two pings

    def process(self, message: CompressedPing) -> list[Delays]:
        earlier = self._earlier
        self._earlier = message
        context = message.context
        period_s = context.time_s - earlier.context.time_s if earlier else 0.0
        health = tuple(map(_channel_health, message.heads))
        for echoes in message.heads:
            self._channels[echoes.head.name].add(echoes, context.sound_speed.at_sonar_m_s)
        self._velocity.predict(abs(period_s))
        if len(context.dvl.time_s):
            self._velocity.fuse_dvl(context.dvl, context.time_s)
        if earlier is None or context.number != earlier.context.number + 1 or not 0 < period_s < _MAX_PERIOD_S:
            return [Delays(context, None, (), health)]

        echo_pairs = _matching_heads(earlier, message)
        for _, echoes in echo_pairs:
            boresight_height_m = echoes.boresight_height_m(context.sound_speed.at_sonar_m_s)
            live_rows = int(echoes.live.any(axis=1).sum())
            self._floors[echoes.head.name].start_ping(echoes.head, live_rows, context.altitude_m, boresight_height_m)
        contexts = earlier.context, context
        self._step_from_velocity = _step_from_velocity(contexts)
        heads = self._measure_heads(echo_pairs, contexts)
        if not _overlap_confirmed(heads):
            heads = self._reacquire(echo_pairs, contexts, heads)
        return [Delays(context, earlier.context, heads, health)]

    def _ping_pair(self, echoes: EchoPair, contexts: ContextPair) -> PingPair | None:
        """With the present velocity and seafloor. None if no window reaches that seafloor."""
        floor = self._floors[echoes[1].head.name]
        windows = range_windows(*echoes, contexts[1].sound_speed.at_sonar_m_s, self._config.window_wavelengths, floor)
        step_m = self._step_from_velocity @ self._velocity.velocity_m_s
        return PingPair(echoes, contexts, windows, floor, step_m) if windows else None

    def _measure_heads(self, echo_pairs: list[EchoPair], contexts: ContextPair) -> tuple[HeadDelays, ...]:
        measured = [self._measure_head(echoes, contexts) for echoes in echo_pairs]
        return tuple(delays for delays in measured if delays)

    def _measure_head(self, echoes: EchoPair, contexts: ContextPair) -> HeadDelays | None:
        """Measure, update the velocity and the seafloor from the result, and repeat until both have converged."""
        result = None
        for _ in range(_MAX_ITERATIONS):
            pair = self._ping_pair(echoes, contexts)
            if pair is None:
                if self._floors[echoes[1].head.name].try_fallback():
                    continue
                break
            delays = measure_delays(pair, self._config.min_coherence, self._channels[pair.head.name].sigma_rad)
            if delays is None:
                break
            converged = self._update_floor(delays, pair)
            if np.count_nonzero(delays.head.between_pings @ delays.valid):
                result = delays
                converged &= self._update_velocity(delays, pair)
            if converged:
                break
        return result

    def _reacquire(
        self, echo_pairs: list[EchoPair], contexts: ContextPair, heads: tuple[HeadDelays, ...]
    ) -> tuple[HeadDelays, ...]:
        """Search every overlap and measure again. If that does no better, keep `heads` and the velocity as it was."""
        velocity = copy.deepcopy(self._velocity)
        if self._search(echo_pairs, contexts):
            searched = self._measure_heads(echo_pairs, contexts)
            if _overlap_confirmed(searched) or (searched and not heads):
                return searched
        self._velocity = velocity
        return heads

    def _search(self, echo_pairs: list[EchoPair], contexts: ContextPair) -> bool:
        """Reinitialise the velocity from a search of every overlap. Returns whether any head found one."""
        assumed_m_s = self._velocity.velocity_m_s
        corrections = []
        for echoes in echo_pairs:
            pair = self._ping_pair(echoes, contexts)
            correction = search_overlap(pair) if pair else None
            if correction:
                corrections.append(correction)
        if corrections:
            self._velocity.reset_covariance()
        for correction in corrections:
            jacobian = correction.directions @ self._step_from_velocity
            innovation_m = jacobian @ (assumed_m_s - self._velocity.velocity_m_s) + correction.distance_m
            self._velocity.update(jacobian, innovation_m, correction.sigma_m)
        return bool(corrections)

    def _update_floor(self, delays: HeadDelays, pair: PingPair) -> bool:
        """Returns whether the seafloor that was assumed was near enough, or there is no other to try."""
        floor = self._floors[delays.head.name]
        change_rad = floor.update(delays, pair.sound_speed_m_s)
        if change_rad is None:
            return not floor.try_fallback()
        return change_rad < _CONVERGED_RAD

    def _update_velocity(self, delays: HeadDelays, pair: PingPair) -> bool:
        """Returns whether the velocity that was assumed was near enough."""
        assumed_m_s = self._velocity.velocity_m_s
        residuals = step_residuals(delays, pair)
        jacobian = residuals.direction @ self._step_from_velocity
        self._velocity.update(jacobian, residuals.distance_m, residuals.sigma_m, allow_manoeuvre=True)
        return step_converged(pair, self._step_from_velocity @ (self._velocity.velocity_m_s - assumed_m_s))


def _channel_health(echoes: CompressedEchoes) -> ChannelHealth:
    head = echoes.head
    return ChannelHealth(
        head.name,
        head.side,
        echoes.last_travel_s,
        longest_step_m(head),
        echoes.live,
        echoes.polarity_reversed,
        echoes.energy,
    )


def _overlap_confirmed(heads: tuple[HeadDelays, ...]) -> bool:
    """Point targets are coherent at any overlap. Only a surge, which needs speckle, shows that it is the right one."""
    return any(delays.surge for delays in heads)


def _step_from_velocity(contexts: ContextPair) -> Floats:
    """(3, 3) from body-frame velocity to the world-frame step between two pings."""
    earlier, later = (world_from_body(context.attitude.angles_rad[0]) for context in contexts)
    return (earlier + later) / 2 * (contexts[1].time_s - contexts[0].time_s)


def _matching_heads(earlier: CompressedPing, later: CompressedPing) -> list[EchoPair]:
    by_name = {echoes.head.name: echoes for echoes in earlier.heads}
    pairs = [(by_name[echoes.head.name], echoes) for echoes in later.heads if echoes.head.name in by_name]
    return [pair for pair in pairs if _comparable(*pair)]


def _comparable(earlier: CompressedEchoes, later: CompressedEchoes) -> bool:
    """Whether a head kept its band and its elements. Its range scale may change."""
    if (earlier.head.carrier_hz, earlier.sample_rate_hz) != (later.head.carrier_hz, later.sample_rate_hz):
        return False
    return earlier.head is later.head or np.array_equal(earlier.head.rx_position_m, later.head.rx_position_m)
