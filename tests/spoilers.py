"""Effects on the simulator's echoes that only tests need (see sim/effects.py)."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Complexes
from rtsas.sim.scenario import Simulation
from rtsas.sim.scene.patches import Scatterers
from rtsas.sonar import Head


@dataclass(frozen=True)
class DarkSide:
    name: str
    from_s: float = 0.0
    until_s: float = np.inf

    def __call__(self, simulation: Simulation, head: Head, time_s: float, heard: Complexes) -> Complexes:
        return heard * np.float32(not (head.name == self.name and self.from_s <= time_s < self.until_s))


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
