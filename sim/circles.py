"""Circles at several altitudes round one contact: the altitude pattern of Marston and Kennedy 2016, II."""

from dataclasses import replace

import numpy as np

from .course import Course
from .rigs import Rig
from .scenario import Scenario, Target
from .scene.floor import Shape
from .scene.solids import Thing
from .sensors import EPOCH_S, Origin, SensorErrors

RADIUS_M = 30.0
CENTRE_M = 0.0, RADIUS_M
ALTITUDES_M = np.linspace(4.5, 6.9, 9)
#: The band and the baseline are those of the paper's example in IV. It does not give the elements.
RIG = Rig(
    carrier_hz=175e3,
    bandwidth_hz=50e3,
    pulse_s=1e-3,
    elements=16,
    spacing_m=0.05,
    baseline_m=0.1,
    tilt_deg=12,
    tx_length_m=0.05,
    tx_position_m=(0.0, 0.16, 0.0),
    rx_centre_m=(0.0, 0.16, 0.0),
    range_m=38,
    ping_period_s=0.2,
    speed_m_s=1.5,
    altitude_m=float(ALTITUDES_M.mean()),
    depth_m=14.3,
    snr_db=10,
    sides=("starboard",),
)
_LAP_S = 600.0  # from the start of one to that of the next
_PEBBLES = 30
_PEBBLES_WITHIN_M = 2.2


def nine_circles(pings: int | None, seed: int) -> list[Scenario]:
    """From the lowest up, round a shell that stands out of the sand at 55°. Without `pings`, each is whole."""
    shell = Thing(*CENTRE_M, "cylinder", (0.7, 0.155, 0.155), 30, 55, raised_m=-0.1, strength_db=6)
    scene = replace(round_scene(RIG, RADIUS_M, seed), things=(shell,))
    return stacked(replace(scene, pings=pings or scene.pings), (ALTITUDES_M - RIG.altitude_m).tolist())


def round_scene(rig: Rig, radius_m: float, seed: int) -> Scenario:
    """One lap to starboard, with bright pebbles strewn about its centre."""
    spread_m = _PEBBLES_WITHIN_M * radius_m / RADIUS_M
    places_m = np.random.default_rng([seed, 6]).uniform(-spread_m, spread_m, (_PEBBLES, 2))
    return Scenario(
        rig,
        pings=int(2 * np.pi * radius_m / (rig.speed_m_s * rig.ping_period_s)) + 1,
        seed=seed,
        course=Course(heading_deg=0, turn_deg_m=np.degrees(1 / radius_m)),
        shape=Shape(anchor_m=(0.0, radius_m)),
        targets=tuple(Target(north_m, radius_m + east_m, 0.05) for north_m, east_m in places_m),
        engine="fast",
    )


def stacked(scene: Scenario, higher_m: list[float]) -> list[Scenario]:
    """A pass at each of those heights over the scene's own. None is quite on its track, or knows where it is."""
    passes = []
    for n, up_m in enumerate(higher_m):
        noise = np.random.default_rng([scene.seed, 7, n]).normal
        offset_m = noise(0, [0.1, 0.1, 0.02])
        north_m, east_m, down_m = offset_m if n else np.zeros(3)  # the first circle sets the frame
        errors = SensorErrors(
            attitude_bias_deg=tuple(noise(0, [0.02, 0.005, 0.1])),
            position_m=tuple(noise(0, [0.5, 0.5, 0.03])),
            sound_speed_m_s=noise(0, 0.5),
        )
        passes.append(
            replace(
                scene,
                course=replace(scene.course, start_m=(north_m, east_m, down_m - up_m)),
                errors=errors if n else scene.errors,
                origin=Origin(EPOCH_S + n * _LAP_S),
                repeat=n,
            )
        )
    return passes
