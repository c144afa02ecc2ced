"""The cross-uncertainty function against plain correlation, without a prior seafloor and with one (Sæbø 2010, 4.4)."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from rtsas.arrays import Floats
from rtsas.bathymetry.arrivals import RowBeams
from rtsas.bathymetry.prior import DepthProfile
from rtsas.chain import Chain
from rtsas.config import BathymetryConfig, Config
from rtsas.geometry import Motion
from rtsas.signal.row_unwrap import RowUnwrapper
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Scenario, Simulation
from rtsas.sim.scene.floor import Ramp, Shape

from .common import EXACT_SENSORS, Report, panels, soundings, table

RIG = replace(PRESETS["muscle"], sides=("starboard",), snr_db=15)
SLOPE = 0.2
STEERED_RAD = 0.25
PINGS = 40
ESTIMATORS = ("ccf", "cuf", "auto")
EDGES_M = np.array([10, 15, 20, 30, 45, 65]) + 0.5
CASES = ["no prior", "the last ping"]


def measure(prior: str) -> Floats:
    """(estimators, 3, bands) the share of patches kept, their mean coherence, and their rms depth error."""
    simulation = Simulation(Scenario(RIG, PINGS, errors=EXACT_SENSORS, shape=Shape(0, (Ramp(0, 100, 100 * SLOPE),))))
    results = []
    for estimator in ESTIMATORS:
        config = BathymetryConfig(estimator=estimator)
        if prior == "the last ping":
            found = soundings(simulation, Config(bathymetry=config))
            abeam_m = found.abeam_m
            coherence = found.coherence
            error_m = found.error_m
        else:
            abeam_m, coherence, error_m = _without_prior(simulation, config)
        bands = [(abeam_m > low) & (abeam_m <= high) for low, high in pairwise(EDGES_M)]
        count = np.sum(bands, axis=1)
        means = np.array(bands) @ np.column_stack([coherence, error_m**2]) / np.where(count > 9, count, np.nan)[:, None]
        results.append([count / np.diff(EDGES_M) / PINGS, means[:, 0], np.sqrt(means[:, 1])])
    return np.array(results)


def _without_prior(simulation: Simulation, config: BathymetryConfig) -> Floats:
    """One measurement of each ping, with the rows steered to one angle at every range, as in slant range."""
    found = []
    course_rad = np.radians(simulation.scenario.course.heading_deg)
    for topic, message in Chain(Config(), last="micronav").run(simulation.messages()):
        if topic == "compressed":
            ping = message
        if topic == "navigation":
            motion = Motion(
                np.vstack([message.position_m, message.velocity_m_s, np.zeros((2, 3))]), ping.context.attitude
            )
            prior = DepthProfile(
                np.array([0, 1000.0]), message.position_m[2] + np.array([0, 1000 * np.sin(STEERED_RAD)])
            )
            arrivals = RowBeams(ping.heads[0], motion, simulation.scenario.sound_speed_m_s, prior, config).arrivals(
                RowUnwrapper()
            )
            level_m = arrivals.point_m[:, :2]
            down_m = arrivals.point_m[:, 2]
            abeam_m = level_m @ [-np.sin(course_rad), np.cos(course_rad)]
            found.append([abeam_m, arrivals.coherence, down_m - simulation.floor.down_m(level_m)])
    return np.concatenate(found, axis=1)


def report(results: list[Floats]) -> Report:
    (figure, (left, right)) = panels(2)
    rows = []
    middle_m = (EDGES_M[1:] + EDGES_M[:-1]) / 2
    for prior, style, result in zip(CASES, ("o-", ".:"), results, strict=True):
        for n, (estimator, (kept, coherence, error_m)) in enumerate(zip(ESTIMATORS, result, strict=True)):
            if estimator != "auto":
                left.plot(middle_m, coherence, style, color=f"C{n}", label=f"{estimator}, {prior}")
                right.plot(middle_m, 1e3 * error_m, style, color=f"C{n}")
            cells = (
                f"{min(k, 1):.0%}" + f", {c:.2f}, {1e3 * e:.1f} mm" * bool(c > 0)
                for k, c, e in zip(kept, coherence, error_m, strict=True)
            )
            rows.append([prior, f"`{estimator}`", *cells])
    left.set(xlabel="ground range, m", ylabel="mean coherence of the patches kept")
    right.set(xlabel="ground range, m", ylabel="rms depth error, mm", ylim=0)
    left.legend()
    header = [
        "prior",
        "estimator",
        *(f"{low:.0f} to {high:.0f} m" for low, high in pairwise(EDGES_M - 0.5)),
    ]
    (plain_kept, *_), (kept, *_), _ = results[0]
    return Report(figure, table(header, rows), {"cuf keeps more at short range": bool(kept[0] > plain_kept[0] + 0.3)})
