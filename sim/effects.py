"""What can spoil the echoes. Each effect changes one head's noise-free samples, in which the seafloor's rms is one."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Complexes
from rtsas.sonar import Head

from .scenario import Simulation
from .scene.patches import Scatterers


@dataclass(frozen=True)
class DarkSide:
    name: str
    from_s: float = 0.0
    until_s: float = np.inf

    def __call__(self, simulation: Simulation, head: Head, time_s: float, heard: Complexes) -> Complexes:
        return heard * np.float32(not (head.name == self.name and self.from_s <= time_s < self.until_s))


@dataclass(frozen=True)
class ElementGains:
    """Zero for a dead element, -1 for one wired backwards."""

    gains: tuple[tuple[int, int, float], ...]  # row, element, gain

    def __call__(self, simulation: Simulation, head: Head, time_s: float, heard: Complexes) -> Complexes:
        factor = np.ones((head.rows, head.elements, 1), np.float32)
        for row, element, gain in self.gains:
            factor[row, element] = gain
        return heard * factor


@dataclass(frozen=True)
class Shoal:
    """Fish in a ball, swimming together. It is placed from the vehicle's first position, and stays at its depth."""

    centre_m: tuple[float, float, float]  # north, east, and below the vehicle
    radius_m: float
    velocity_m_s: tuple[float, float]
    area_m2: float  # of seafloor that echoes as strongly as the whole shoal
    scatter_m_s: float = 0.02  # of each fish's own velocity
    fish: int = 2000

    def __call__(self, simulation: Simulation, head: Head, time_s: float, heard: Complexes) -> Complexes:
        rng = np.random.default_rng([simulation.scenario.seed, 2])
        start_m = rng.normal(
            np.add(self.centre_m, [0, 0, simulation.scenario.rig.depth_m]), self.radius_m / 2, (self.fish, 3)
        )
        velocity_m_s = rng.normal([*self.velocity_m_s, 0], self.scatter_m_s, (self.fish, 3))
        amplitude = np.full(self.fish, np.sqrt(self.area_m2 / self.fish), np.complex64)
        return heard + simulation.echoes(head, time_s, Scatterers(start_m + velocity_m_s * time_s, amplitude))


@dataclass(frozen=True)
class MirroredSeafloor:
    """Of the water's multipath, only the route by the surface both ways, and at any strength."""

    gain: float
    glassy: bool = False  # a rough surface gives new phases on every ping

    def __call__(self, simulation: Simulation, head: Head, time_s: float, heard: Complexes) -> Complexes:
        floor, rng = simulation.seafloor(head, time_s), np.random.default_rng([round(time_s * 1e6), 3])
        phase = np.exp(2j * np.pi * rng.random(len(floor.amplitude)) * (not self.glassy))
        image = Scatterers(floor.position_m * [1, 1, -1], (self.gain * phase * floor.amplitude).astype(np.complex64))
        return heard + simulation.echoes(head, time_s, image)


@dataclass(frozen=True)
class OtherSonar:
    """Pulses like our own from a level direction, a little ahead of broadside, on another clock."""

    period_s: float
    level_db: float  # over the seafloor's echo

    def __call__(self, simulation: Simulation, head: Head, time_s: float, heard: Complexes) -> Complexes:
        direction = np.array([0.02, head.side, 0])
        cycles = head.rx_position_m @ direction * head.carrier_hz / simulation.sound_speed_m_s(time_s)
        pulse = 10 ** (self.level_db / 20) * np.exp(2j * np.pi * cycles)[..., None] * head.replica
        heard = heard.copy()
        first_s = (self.period_s / 3 - time_s) % self.period_s
        for at_s in np.arange(first_s, head.record_s(heard.shape[2]), self.period_s):
            stretch = heard[..., round(at_s * head.sample_rate_hz) :][..., : pulse.shape[2]]
            stretch += pulse[..., : stretch.shape[2]] * np.exp(-2j * np.pi * head.carrier_hz * at_s)
        return heard
