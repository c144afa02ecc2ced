"""A simulated survey: what the vehicle sends, and the truth that it does not."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from rtsas.arrays import Complexes, Floats, Samples
from rtsas.messages import Echoes, Input, RawPing, SoundSpeed
from rtsas.sonar import Head

from .echoes import beam_half_width, synthesise
from .path import Course, VehiclePath
from .rigs import Rig
from .scene import Ramp, Scatterers, Seafloor, Speckle
from .sensors import EPOCH_S, SensorErrors, Sensors, on_clock
from .shadows import in_sight

COUNTS = 300.0  # rms of the seafloor's echo in the 16-bit samples, which leaves 40 dB for bright targets


@dataclass(frozen=True)
class Target:
    """A point on the seafloor, placed from the vehicle's first position and its course."""

    ahead_m: float
    starboard_m: float
    area_m2: float = 1.0  # of seafloor that echoes as strongly


@dataclass(frozen=True)
class Rescale:
    """From this ping on, the sonar has another range, no longer than the rig's, and another period."""

    ping: int
    range_m: float
    ping_period_s: float


Effect = Callable[["Simulation", Head, float, Complexes], Complexes]


@dataclass(frozen=True)
class Scenario:
    rig: Rig
    pings: int
    seed: int = 0
    course: Course = field(default_factory=Course)
    errors: SensorErrors = field(default_factory=SensorErrors)
    relief: float = 1.0  # times the usual
    ramps: tuple[Ramp, ...] = ()  # with any, the seafloor casts shadows
    targets: tuple[Target, ...] = ()
    sound_speed_m_s: float = 1500.0
    scatterers_per_cell: float = 10.0
    effects: tuple[Effect, ...] = ()
    rescale: Rescale | None = None


class Simulation:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, rig = scenario, scenario.rig
        path_rng, floor_rng = np.random.default_rng([scenario.seed, 0]).spawn(2)
        self.path = VehiclePath(scenario.course, rig.speed_m_s, rig.depth_m, path_rng)
        self.floor = Seafloor(
            rig.depth_m + rig.altitude_m,
            rig.altitude_m,
            scenario.relief,
            floor_rng,
            scenario.ramps,
            scenario.course.heading_deg,
        )
        self._rescale = later = scenario.rescale or Rescale(scenario.pings, rig.range_m, rig.ping_period_s)
        numbers = np.arange(scenario.pings, dtype=np.float64)
        self.ping_s: Floats = on_clock(
            np.minimum(numbers, later.ping) * rig.ping_period_s
            + np.maximum(numbers - later.ping, 0) * later.ping_period_s
        )
        self.heads, self.samples = rig.heads(), self._samples(rig.range_m)
        self.targets = self._place(scenario.targets)
        self._speckle = {
            head.name: Speckle(
                self.floor, self.path, rig, scenario.sound_speed_m_s, scenario.scatterers_per_cell, scenario.seed
            )
            for head in self.heads
        }
        self._level = 1.0
        bare = self.echoes(self.heads[0], 0.0, self.seafloor(self.heads[0], 0.0))
        self._level = float(np.sqrt(np.mean(np.abs(bare[..., self.samples // 2 :]) ** 2)))

    def messages(self) -> Iterator[Input]:
        """Each ping, after the sensor samples up to the end of its listening."""
        scenario = self.scenario
        sensor_rng, noise_rng = np.random.default_rng([scenario.seed, 1]).spawn(2)
        sensors = Sensors(self.path, self.floor, scenario.errors, sensor_rng)
        stated_m_s = scenario.sound_speed_m_s + scenario.errors.sound_speed_m_s
        yield SoundSpeed(stated_m_s, np.empty(0), np.empty(0), sigma_m_s=0.01)
        for number, time_s in enumerate(self.ping_s.tolist()):
            count = self.samples if number < self._rescale.ping else self._samples(self._rescale.range_m)
            yield from sensors.up_to(time_s + self.heads[0].record_s(count))
            heads = (Echoes(h, self._digitised(self.heard(h, time_s)[..., :count], noise_rng)) for h in self.heads)
            yield RawPing(number, EPOCH_S + time_s, tuple(heads))

    def heard(self, head: Head, time_s: float) -> Complexes:
        """(rows, elements, samples) without noise; the seafloor's echo has an rms of about one."""
        heard = self.echoes(head, time_s, Scatterers.joined([self.seafloor(head, time_s), self.targets]))
        for effect in self.scenario.effects:
            heard = effect(self, head, time_s, heard)
        return heard

    def seafloor(self, head: Head, time_s: float) -> Scatterers:
        """The part that this head lights."""
        scenario, at_s, head = self.scenario, np.array([time_s]), self._as_mounted(head)
        world_from_body = self.path.world_from_body(at_s)[0]
        origin_m = self.path.position_m(at_s)[0] + world_from_body @ head.tx_position_m
        floor = self._speckle[head.name].in_beam(
            origin_m,
            world_from_body @ head.axis,
            world_from_body @ head.boresight,
            beam_half_width(head, scenario.sound_speed_m_s),
            scenario.rig.range_m,
        )
        if not scenario.ramps:
            return floor
        lit = in_sight(self.floor, origin_m, floor.position_m)
        return Scatterers(floor.position_m[lit], floor.amplitude[lit])

    def echoes(self, head: Head, time_s: float, scatterers: Scatterers) -> Complexes:
        """At the scale of `heard`."""
        scenario, head = self.scenario, self._as_mounted(head)
        found = synthesise(head, self.path, time_s, scatterers, self.samples, scenario.sound_speed_m_s)
        return found / np.float32(self._level)

    def _as_mounted(self, head: Head) -> Head:
        turn = Rotation.from_rotvec(
            head.side / 2 * np.array(self.scenario.errors.mounting_deg), degrees=True
        ).as_matrix()
        rx_m = head.tx_position_m + (head.rx_position_m - head.tx_position_m) @ turn.T
        return replace(head, rx_position_m=rx_m, boresight=turn @ head.boresight)

    def _samples(self, range_m: float) -> int:
        return round(2 * range_m / self.scenario.sound_speed_m_s * self.scenario.rig.sample_rate_hz)

    def _digitised(self, heard: Complexes, rng: np.random.Generator) -> Samples:
        rig = self.scenario.rig
        # The noise fills the sample rate, and compression keeps the part within the band.
        sigma = np.sqrt(rig.sample_rate_hz / rig.bandwidth_hz / 10 ** (rig.snr_db / 10) / 2)
        counts = rng.standard_normal((*heard.shape, 2), np.float32) * np.float32(sigma)
        counts += np.ascontiguousarray(heard).view(np.float32).reshape(counts.shape)
        return np.clip(np.rint(counts * np.float32(COUNTS)), -32767, 32767).astype(np.int16)

    def _place(self, targets: tuple[Target, ...]) -> Scatterers:
        course = np.exp(1j * np.radians(self.scenario.course.heading_deg))
        level = np.array([complex(target.ahead_m, target.starboard_m) for target in targets]) * course
        level_m = np.column_stack([level.real, level.imag])
        amplitude = np.sqrt([target.area_m2 for target in targets]).astype(np.complex64)
        return Scatterers(np.column_stack([level_m, self.floor.down_m(level_m)]), amplitude)
