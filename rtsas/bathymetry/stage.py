"""The bathymetry stage: pairs each compressed ping with its navigation, whichever comes first."""

from collections import defaultdict

from rtsas.bathymetry.follow import BottomTracker
from rtsas.bathymetry.sidescan import soundings_of, trace_of
from rtsas.config import BathymetryConfig
from rtsas.messages import CompressedPing, Navigation, Soundings
from rtsas.stage import Stage

_MAX_WAITING_BYTES = 48 << 20
_MAX_WAITING = 256


class Bathymetry(Stage):
    def __init__(self, config: BathymetryConfig) -> None:
        super().__init__()
        self._config = config
        self._from_surface = False
        self._followers: dict[str, BottomTracker] = defaultdict(lambda: BottomTracker(config))
        self._pings: list[CompressedPing] = []
        self._navigations: list[Navigation] = []

    def process(self, message: CompressedPing | Navigation) -> list[Soundings]:
        if isinstance(message, Navigation):
            self._navigations = [*self._navigations[-_MAX_WAITING:], message]
        else:
            self._pings.append(message)
        done = []
        while self._pings and self._navigations:
            number = self._pings[0].context.number
            if self._navigations[0].number < number:
                self._navigations.pop(0)
            elif self._navigations[0].number > number:
                self._give_up("no navigation")
            else:
                done.append(self._sound(self._pings.pop(0), self._navigations.pop(0)))
        while len(self._pings) > 2 and (len(self._pings) > _MAX_WAITING or self._waiting_bytes() > _MAX_WAITING_BYTES):
            self._give_up("navigation too late")
        return done

    def flush(self) -> list[Soundings]:
        while self._pings:
            self._give_up("no navigation")
        return []

    def _give_up(self, cause: str) -> None:
        self._pings.pop(0)
        self.dropped[cause] += 1

    def _waiting_bytes(self) -> int:
        return sum(echoes.samples.nbytes for ping in self._pings for echoes in ping.heads)

    def _sound(self, ping: CompressedPing, navigation: Navigation) -> Soundings:
        config = self._config
        context = ping.context
        heads = []
        traces = []
        self._from_surface |= len(context.depth.time_s) > 0
        for echoes in ping.heads:
            swath = self._followers[echoes.head.name].follow(echoes, context, navigation)
            if echoes.head.rows > 1:
                heads.append(soundings_of(swath, echoes, context, navigation, config, self._from_surface))
            if config.sidescan_samples:
                traces.append(trace_of(swath, echoes, context, config))
        water = context.sound_speed
        altitude_m = context.altitude_m
        return Soundings(
            context.number, context.time_s, tuple(heads), tuple(traces), water, altitude_m, self._from_surface
        )
