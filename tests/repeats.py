"""Passes that repeat one another, as survey files."""

import io
from contextlib import redirect_stdout
from dataclasses import replace

import numpy as np

from rtsas.sim.circles import RIG, round_scene
from rtsas.sim.course import Course
from rtsas.sim.files import write_survey
from rtsas.sim.scenario import Simulation
from rtsas.sim.sensors import EPOCH_S, Origin, SensorErrors
from support import SMALL, in_process, scenario

ONE_SIDE = replace(SMALL, sides=("starboard",))
WRONG = SensorErrors(attitude_bias_deg=(0.1, 0, 0.4), position_m=(0.5, -1.2, 0.07), sound_speed_m_s=1.5)
RADIUS_M = 10.0
ROUND = replace(RIG, range_m=13, altitude_m=2.2, depth_m=17.8, spacing_m=0.04, tx_length_m=0.04, speed_m_s=1.2)


def line(pings=32, rig=ONE_SIDE, **changes):
    """To the north."""
    return scenario(pings, rig, **{"course": Course(heading_deg=0), "engine": "fast"} | changes)


def again(first, start_m=(0.05, 0.15, -0.15), repeat=1, **changes):
    later = {
        "course": replace(first.course, start_m=start_m),
        "errors": WRONG,
        "origin": Origin(EPOCH_S + 600 * repeat),
    }
    return replace(first, repeat=repeat, **later | changes)


def circle(**changes):
    return replace(round_scene(ROUND, RADIUS_M, 0), **{"scatterers_per_cell": 4} | changes)


def written(path, each, keep=lambda message: True):
    """The path, and the simulation."""
    simulation = Simulation(each)
    write_survey(path, filter(keep, simulation.messages()))
    return path, simulation


def run(*arguments):
    """The command's status, its standard error and its standard output."""
    with redirect_stdout(io.StringIO()) as printed:
        return *in_process(*arguments), printed.getvalue()


def navigation(folder, name):
    return np.genfromtxt(folder / name / "navigation.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


def columns(rows, pattern="{}_m", names=("north", "east", "down")):
    return np.column_stack([rows[pattern.format(name)] for name in names])


def aligned_error_m(folder, first, other):
    """(P, 3) of the other's rows, less the first's own error at its nearest ping. And those rows."""
    found = []
    for path, simulation in first, other:
        rows = navigation(folder, path.stem)
        true_m = simulation.path.position_m(simulation.ping_s[rows["ping"]])
        found.append((true_m, columns(rows) - true_m))
    nearest = np.linalg.norm(found[1][0][:, None] - found[0][0], axis=2).argmin(axis=1)
    return found[1][1] - found[0][1][nearest], rows
