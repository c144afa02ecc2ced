"""The ingest stage: checks what arrives, and gives each ping the sensor samples that belong to it by time stamp."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import IngestConfig
from rtsas.errors import InputError
from rtsas.ingest.checks import MAX_HEADS, check_sound_speed
from rtsas.ingest.history import CLOCK_STEP_S
from rtsas.ingest.numbering import Numbering, next_numbering
from rtsas.ingest.pings import PingChecker
from rtsas.ingest.rewiring import Rewiring, corrected_samples
from rtsas.ingest.sensor_store import SensorStore
from rtsas.ingest.unrecording import Unrecorder
from rtsas.installation import AS_DRAWN, Installation
from rtsas.messages import AnyPing, Input, Ping, RawPing, SoundSpeed
from rtsas.stage import Stage

_DEFAULT_SIGMA_M_S = 15.0  # of the configured sound speed, which nothing has measured
_MAX_WAITING = 16  # pings that wait for their attitude
_MAX_PING_RATE_HZ = 50

_MOUNTING_DEG = slice(0, 3)  # in `Ping.corrections`
_SOUND_SPEED_M_S = 3


@dataclass(frozen=True)
class IngestState:
    sound_speed: SoundSpeed | None  # which may have been sent only once
    numbering: Numbering | None
    heads: tuple[str, ...]


class Ingest(Stage):
    state_type = IngestState

    def __init__(self, config: IngestConfig, installation: Installation = AS_DRAWN) -> None:
        super().__init__()
        self._installation = installation
        self._rewiring = Rewiring(installation)
        self._unrecorder = Unrecorder()
        # A replay sends the sensors' samples in step with the stamps of a sonar whose clock is behind by this much.
        self._sensors_lag_s = max(-installation.sonar_clock_ahead_s, 0.0)
        mounting_deg = config.mounting_roll_deg, config.mounting_pitch_deg, config.mounting_yaw_deg
        self._corrections = np.array([*mounting_deg, config.sound_speed_offset_m_s])
        self._wait_s = config.attitude_wait_s
        self.flush_timeout_s = config.attitude_wait_s
        self._sensors = SensorStore(self)
        self._sound_speed: SoundSpeed | None = None
        self._default_sound_speed = SoundSpeed(config.sound_speed_m_s, np.empty(0), np.empty(0), _DEFAULT_SIGMA_M_S)
        #: Depths and speeds to use in place of any that arrive.
        self.profile: tuple[Floats, Floats] | None = None
        self._checker = PingChecker()
        self._waiting: deque[RawPing] = deque()
        self._numbering: Numbering | None = None
        self._heads: set[str] = set()  # whose echoes have arrived

    def begin_survey(self) -> None:
        """The sensors' histories are kept, since the first ping will need their last samples."""
        self._numbering = None
        self._heads = set()
        self._sensors.begin_survey()

    def alarms(self) -> list[str]:
        return [f"{name} is not on the pings' clock" for name in sorted(self._sensors.unsynchronised)]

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
                ready = self._recorded(message)
            elif isinstance(message, RawPing):
                raw = self._checker.checked(message, self._corrections[_MOUNTING_DEG], self.rejected, self.mended)
                self._waiting.append(self._installed(raw))
            elif isinstance(message, SoundSpeed):
                self._sound_speed = self._corrected(message, float(self._corrections[_SOUND_SPEED_M_S]))
            else:
                self._sensors.add(corrected_samples(message, self._installation))
        except InputError as error:
            counter = self.dropped if isinstance(message, AnyPing) else self.rejected
            counter[str(error)] += 1
        while self._waiting and self._ready(self._waiting[0]):
            ready += self._attach(self._waiting.popleft())
        return ready

    def flush(self) -> list[Ping]:
        waiting = self._waiting
        self._waiting = deque()
        return [ping for raw in waiting for ping in self._attach(raw)]

    def _ready(self, ping: RawPing) -> bool:
        """Whether attitude has arrived up to the end of its listening time, or it has waited long enough."""
        end_s = ping.end_s
        most_waiting = _MAX_WAITING + _MAX_PING_RATE_HZ * self._sensors_lag_s
        if (
            abs(self._waiting[-1].end_s - end_s) > self._wait_s + self._sensors_lag_s
            or len(self._waiting) > most_waiting
        ):
            return True
        # After a step back, attitude on the old clock is later than the ping, but does not cover it.
        attitude_s = self._sensors.attitude.latest_s
        return attitude_s >= end_s and self._before_last_ping(end_s) == self._before_last_ping(attitude_s)

    def _before_last_ping(self, time_s: float) -> bool:
        """Whether that time is so far before the last ping that its clock must have been stepped."""
        return bool(self._numbering and time_s < self._numbering.time_s - CLOCK_STEP_S)

    def _installed(self, ping: RawPing) -> RawPing:
        """Rewired, and on the sensors' clock."""
        time_s = ping.time_s - self._installation.sonar_clock_ahead_s
        return RawPing(ping.number, time_s, self._rewiring.applied(ping.heads, self.rejected))

    def _recorded(self, ping: Ping) -> list[Ping]:
        """A recorded ping has its context already. Only corrections that differ from its own are applied."""
        if ping.corrections.shape != (4,):
            raise InputError("recorded ping has shapes that disagree")
        extra = self._corrections - ping.corrections
        sound_speed = self._corrected(ping.context.sound_speed, float(extra[_SOUND_SPEED_M_S]))
        raw = self._checker.checked(ping.raw, extra[_MOUNTING_DEG], self.rejected, self.mended)
        if ping.installation != self._installation:
            raw = self._installed(self._unrecorder.ping(replace(ping, heads=raw.heads)))
        if ping.installation.of_sensors == self._installation.of_sensors:
            context = replace(ping.context, sound_speed=sound_speed)
            return [*self.flush(), Ping(context, raw.heads, self._corrections, self._installation)]
        for message in self._unrecorder.sensors(ping):
            self._sensors.add(corrected_samples(message, self._installation))
        self._sensors.smoothed_jitter_rad = ping.context.attitude.jitter_rad
        self._sound_speed = sound_speed
        self._sensors_lag_s = max(raw.time_s - ping.context.time_s, 0.0)
        self._waiting.append(raw)
        return []

    def _corrected(self, sound_speed: SoundSpeed, offset_m_s: float) -> SoundSpeed:
        depth_m, speed_m_s = self.profile or (sound_speed.profile_depth_m, sound_speed.profile_speed_m_s)
        corrected = SoundSpeed(sound_speed.at_sonar_m_s + offset_m_s, depth_m, speed_m_s, sound_speed.sigma_m_s)
        check_sound_speed(corrected)
        return corrected

    def _attach(self, ping: RawPing) -> list[Ping]:
        """The ping with its context, or nothing if it has to be dropped."""
        sensors = self._sensors
        try:
            # The pings' time may go back only if the attitude's has gone back too.
            may_go_back = self._before_last_ping(sensors.attitude.latest_s)
            numbering, fault = next_numbering(self._numbering, ping.number, ping.time_s, may_go_back)
            attitude = sensors.attitude_across(ping)
        except InputError as error:
            self.dropped[str(error)] += 1
            return []
        if self._numbering:
            sensors.check_clocks(min(self._numbering.time_s, ping.time_s), max(sensors.attitude.latest_s, ping.end_s))
        self._numbering = numbering
        if fault:
            self.mended[fault] += 1
        self._count_missing_heads(ping)
        if self._sound_speed is None:
            self.mended["no sound speed was sent, so the configured one is used"] += 1
        sound_speed = self._sound_speed or self._corrected(self._default_sound_speed, 0.0)
        context = sensors.take_context(ping, numbering.number, attitude, sound_speed)
        return [Ping(context, ping.heads, self._corrections, self._installation)]

    def _count_missing_heads(self, ping: RawPing) -> None:
        names = {echoes.head.name for echoes in ping.heads}
        self.mended.update(f"ping has nothing from head {name:.40}" for name in sorted(self._heads - names))
        all_names = self._heads | names
        self._heads = all_names if len(all_names) <= MAX_HEADS else names
