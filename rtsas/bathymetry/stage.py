"""The bathymetry stage: pairs each compressed ping with its navigation, whichever comes first."""

from collections import defaultdict

from rtsas.bathymetry.bottom_tracker import BottomTracker
from rtsas.bathymetry.outputs import soundings_of, trace_of
from rtsas.config import BathymetryConfig
from rtsas.integrity.monitor import SoundingsMonitor
from rtsas.integrity.seafloor import SwathEvidence
from rtsas.messages import CompressedPing, Finding, Navigation, Soundings
from rtsas.stage import Stage

# Bounds on the pings that wait for their navigation.
_MAX_WAITING_BYTES = 48 << 20
_MAX_WAITING = 256
_MIN_WAITING = 2  # however large they are


class Bathymetry(Stage):
    def __init__(self, config: BathymetryConfig) -> None:
        super().__init__()
        self._config = config
        self._from_surface = False
        self._trackers: dict[str, BottomTracker] = defaultdict(lambda: BottomTracker(config))
        self._pings: list[CompressedPing] = []
        self._navigations: list[Navigation] = []
        self._monitor = SoundingsMonitor()

    def findings(self) -> tuple[Finding, ...]:
        return self._monitor.recent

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
                self._drop_oldest("no navigation")
            else:
                done.append(self._soundings(self._pings.pop(0), self._navigations.pop(0)))
        while len(self._pings) > _MIN_WAITING and (
            len(self._pings) > _MAX_WAITING or self._waiting_bytes() > _MAX_WAITING_BYTES
        ):
            self._drop_oldest("navigation too late")
        return done

    def flush(self) -> list[Soundings]:
        while self._pings:
            self._drop_oldest("no navigation")
        return []

    def _drop_oldest(self, cause: str) -> None:
        self._pings.pop(0)
        self.dropped[cause] += 1

    def _waiting_bytes(self) -> int:
        return sum(echoes.samples.nbytes for ping in self._pings for echoes in ping.heads)

    def _soundings(self, ping: CompressedPing, navigation: Navigation) -> Soundings:
        config = self._config
        context = ping.context
        heads = []
        evidence = []
        traces = []
        self._from_surface |= len(context.depth.time_s) > 0
        for echoes in ping.heads:
            swath = self._trackers[echoes.head.name].track(echoes, context, navigation)
            if echoes.head.rows > 1:
                heads.append(soundings_of(swath, echoes, context, navigation, config, self._from_surface))
                arrivals = swath.accepted
                above_surface = len(arrivals) - len(heads[-1].coherence)
                evidence.append(
                    SwathEvidence(above_surface, arrivals.phase_less_envelope_cycles, arrivals.envelope_sigma_cycles)
                )
            if config.sidescan_samples:
                traces.append(trace_of(swath, echoes, context, config))
        soundings = Soundings(
            context.number,
            context.time_s,
            tuple(heads),
            tuple(traces),
            context.sound_speed,
            context.altitude_m,
            self._from_surface,
        )
        return self._monitor.checked(soundings, evidence, navigation)
