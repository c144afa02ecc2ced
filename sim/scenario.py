"""A simulated survey: what the vehicle sends, and the truth that it does not."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
from scipy.spatial.transform import Rotation

from rtsas.arrays import Complexes, Flags, Floats
from rtsas.errors import RunError, naming
from rtsas.messages import Echoes, Input, RawPing, SoundSpeed
from rtsas.sonar import Head

from .course import Course, PlannedPath
from .echoes import beam_half_width, synthesise
from .fast_echoes import FastEngine
from .flaws.flaw import Flaw
from .flaws.mistakes import Mistakes
from .path import Trajectory
from .receiver import Losses, Receiver
from .rigs import Rig
from .scene.floor import Seafloor, Shape
from .scene.lighting import routes
from .scene.patches import Route, Scatterers
from .scene.solids import Pipe, Rocks, Thing
from .scene.water import Water
from .scene.world import BeamSector, Contents, World
from .sensors import Origin, SensorErrors, SimulatedSensors, on_clock, some_samples


@dataclass(frozen=True)
class Target:
    """A point on or over the seafloor, placed from north = east = 0 and the course."""

    ahead_m: float
    starboard_m: float
    area_m2: float = 1.0  # of seafloor that echoes as strongly
    raised_m: float = 0.0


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
    shape: Shape = field(default_factory=Shape)
    targets: tuple[Target, ...] = ()
    things: tuple[Thing | Pipe, ...] = ()
    rocks: Rocks = field(default_factory=Rocks)
    sound_speed_m_s: float = 1500.0  # of water with no profile; it also sizes the record
    water: Water = field(default_factory=Water)
    losses: Losses | None = None  # without them, the SNR is the same at every range and slope
    scatterers_per_cell: float = 10.0  # in a resolution cell of one element, at half of full range
    engine: str = "exact"  # or fast
    origin: Origin = field(default_factory=Origin)
    effects: tuple[Effect, ...] = ()
    rescale: Rescale | None = None
    repeat: int = 0  # another pass over the same scene, with its own wander and noise
    flaws: tuple[Flaw, ...] = ()  # faults too; they act in this order, after the effects
    mistakes: Mistakes = field(default_factory=Mistakes)

    @property
    def flawed_errors(self) -> SensorErrors:
        return reduce(lambda errors, flaw: flaw.sensor_errors(errors), self.flaws, self.errors)


class Simulation:
    def __init__(self, scenario: Scenario, path: Trajectory | None = None) -> None:
        """With a `path`, the vehicle follows that and not the scenario's course."""
        self.scenario = scenario
        rig = scenario.rig
        for flaw in scenario.flaws:
            with naming(f"{type(flaw).__name__}."):
                flaw.check(rig)
        scenario.mistakes.check(rig)
        course = scenario.course
        path_rng, floor_rng = np.random.default_rng([scenario.seed, 0]).spawn(2)
        if scenario.repeat:
            path_rng = np.random.default_rng([scenario.seed, 0, scenario.repeat])
        self.floor = Seafloor(
            rig.depth_m + rig.altitude_m, rig.altitude_m, scenario.shape, course.heading_deg, floor_rng
        )
        self.path = path or PlannedPath(course, rig.speed_m_s, rig.depth_m, path_rng, self.floor.down_m)
        self._rescale = scenario.rescale or Rescale(scenario.pings, rig.range_m, rig.ping_period_s)
        self.heads = rig.heads()
        self.samples = self._samples(rig.range_m)
        self._mounted = {head.name: self._as_mounted(head) for head in self.heads}
        level_m = np.array([complex(target.ahead_m, target.starboard_m) for target in scenario.targets])
        level_m = level_m * np.exp(1j * np.radians(course.heading_deg))
        self.targets_m = self.floor.on_floor_m(np.column_stack([level_m.real, level_m.imag]))
        self.targets_m[:, 2] -= [target.raised_m for target in scenario.targets]
        self._world = World(self.floor, self._contents(), rig.range_m, scenario.seed)
        self.receiver = Receiver(rig, self.samples, scenario.sound_speed_m_s, scenario.losses)
        self._fast = {
            name: FastEngine(head, self.samples, scenario.sound_speed_m_s, rig.altitude_m)
            for name, head in self._mounted.items()
            if scenario.engine == "fast"
        }

    @cached_property
    def ping_s(self) -> Floats:
        """(pings,) on the path."""
        return self._times_s(np.arange(self.scenario.pings, dtype=np.float64))

    def _times_s(self, numbers: Floats) -> Floats:
        later = self._rescale
        before_s = np.minimum(numbers, later.ping) * self.scenario.rig.ping_period_s
        return on_clock(before_s + np.maximum(numbers - later.ping, 0) * later.ping_period_s)

    def messages(self) -> Iterator[Input]:
        """Each ping, after the sensor samples up to the end of its listening, as the vehicle sends them."""
        for true in self.true_messages():
            message = self.reported(true)
            lost = self.lost(true)
            if not lost.any():
                yield message
            elif not lost.all():
                yield some_samples(message, ~lost)

    def reported(self, true: Input) -> Input:
        """What the flaws and the mistakes make of one of the `true_messages`, or of some of its samples."""
        message = true
        for flaw in self.scenario.flaws:
            message = flaw.sent(self, message, self._since_start_s(true))
        return self.scenario.mistakes.sent(message)

    def lost(self, true: Input) -> Flags:
        """(K,) which samples of one of the `true_messages` never arrive. The last ping does, to end the survey."""
        time_s = self._since_start_s(true)
        lost = np.zeros(len(time_s), bool)
        if isinstance(true, RawPing) and true.number + 1 == self.scenario.pings:
            return lost
        for flaw in self.scenario.flaws:
            lost |= flaw.loses(true, time_s)
        return lost

    def _since_start_s(self, true: Input) -> Floats:
        return np.atleast_1d(getattr(true, "time_s", ())) - self.scenario.origin.time_s

    def true_messages(self) -> Iterator[Input]:
        """With true stamps and wiring, and none lost. The samples of the pings have their flaws already."""
        scenario = self.scenario
        stated_m_s = None
        sensor_rng, noise_rng = np.random.default_rng([scenario.seed, 1, scenario.repeat]).spawn(2)
        sensors = SimulatedSensors(self.path, self.floor, scenario.flawed_errors, scenario.origin, sensor_rng)
        for number in range(scenario.pings):
            time_s = float(self._times_s(np.array(float(number))))
            count = self.samples if number < self._rescale.ping else self._samples(self._rescale.range_m)
            self._check_afloat(time_s)
            if stated_m_s != (stated_m_s := self.sound_speed_m_s(time_s) + scenario.errors.sound_speed_m_s):
                depth_m, speed_m_s = scenario.water.depth_and_speed
                yield SoundSpeed(stated_m_s, depth_m, speed_m_s, sigma_m_s=0.01)
            yield from sensors.up_to(time_s + self.heads[0].record_s(count))
            samples = (self.receiver.digitised(self.heard(h, time_s)[..., :count], noise_rng) for h in self.heads)
            yield RawPing(number, scenario.origin.time_s + time_s, tuple(map(Echoes, self.heads, samples)))

    def sound_speed_m_s(self, time_s: float) -> float:
        """At the sonar."""
        scenario = self.scenario
        if not scenario.water.profile:
            return scenario.sound_speed_m_s
        return float(np.interp(self._pose(self.heads[0], time_s)[0][2], *scenario.water.depth_and_speed))

    def heard(self, head: Head, time_s: float) -> Complexes:
        """(rows, elements, samples) without noise or losses; a level seafloor's echo has an rms of about one."""
        found = self._routes(head, time_s)
        if self._fast:
            heard = self._fast[head.name].synthesise(self.path, time_s, found, self.sound_speed_m_s(time_s))
            heard *= np.float32(1 / self.receiver.level)
        else:
            heard = np.sum([self.echoes(head, time_s, route.scatterers()) for route in found], axis=0)
        for effect in self.scenario.effects:
            heard = effect(self, head, time_s, heard)
        for flaw in self.scenario.flaws:
            heard = flaw.heard(self, head, time_s, heard)
        return heard

    def seafloor(self, head: Head, time_s: float) -> Scatterers:
        """The scatterers that this head lights directly."""
        return self._routes(head, time_s)[0].scatterers()

    def echoes(self, head: Head, time_s: float, scatterers: Scatterers) -> Complexes:
        """By the exact engine, at the scale of `heard`."""
        speed_m_s = self.sound_speed_m_s(time_s)
        found = synthesise(self._mounted[head.name], self.path, time_s, scatterers, self.samples, speed_m_s)
        return found / np.float32(self.receiver.level)

    def _routes(self, head: Head, time_s: float) -> list[Route]:
        scenario = self.scenario
        head = self._mounted[head.name]
        speed_m_s = self.sound_speed_m_s(time_s)
        origin_m, world_from_body = self._pose(head, time_s)
        axis = world_from_body @ head.axis
        boresight = world_from_body @ head.boresight
        beam = BeamSector(origin_m, axis, boresight, beam_half_width(head, speed_m_s), scenario.rig.range_m)
        rng = np.random.default_rng([scenario.seed, 3, round(time_s * 1e6), head.side > 0])
        return routes(self._world.view(beam), beam, scenario.water, scenario.rig.altitude_m, rng)

    def _pose(self, head: Head, time_s: float) -> tuple[Floats, Floats]:
        """The transmitter's place, and the vehicle's attitude."""
        world_from_body = self.path.world_from_body(at_s := np.array([time_s]))[0]
        return self.path.position_m(at_s)[0] + world_from_body @ head.tx_position_m, world_from_body

    def _check_afloat(self, time_s: float) -> None:
        position_m = self.path.position_m(np.array([time_s]))
        if not 0 <= position_m[0, 2] < self.floor.down_m(position_m[:, :2])[0]:
            where = "left the water" if position_m[0, 2] < 0 else "hit the seafloor"
            raise RunError(
                f"the simulated vehicle {where} after {time_s:.1f} s, at a depth of {position_m[0, 2]:.1f} m"
            )

    def _contents(self) -> Contents:
        scenario = self.scenario
        rig = self.scenario.rig
        beam_rad = scenario.sound_speed_m_s / rig.carrier_hz / np.hypot(rig.tx_length_m, rig.spacing_m)
        cell_m2 = beam_rad * rig.range_m / 2 * scenario.sound_speed_m_s / (2 * rig.bandwidth_hz)
        solids = [each.solids(self.floor, (scenario.seed, 5, n)) for n, each in enumerate(scenario.things)]
        return Contents(
            per_m2=scenario.scatterers_per_cell / cell_m2,
            faced=scenario.losses is not None,
            solids=[solid for parts in solids for solid in parts],
            rocks=scenario.rocks,
            points_m=self.targets_m,
            point_area_m2=np.array([target.area_m2 for target in scenario.targets]),
        )

    def _as_mounted(self, head: Head) -> Head:
        turn = Rotation.from_rotvec(
            head.side / 2 * np.array(self.scenario.errors.mounting_deg), degrees=True
        ).as_matrix()
        rx_m = head.tx_position_m + (head.rx_position_m - head.tx_position_m) @ turn.T
        head = replace(head, rx_position_m=rx_m, boresight=turn @ head.boresight)
        for flaw in self.scenario.flaws:
            head = flaw.mounted(self, head)
        return head

    def _samples(self, range_m: float) -> int:
        return round(2 * range_m / self.scenario.sound_speed_m_s * self.scenario.rig.sample_rate_hz)
