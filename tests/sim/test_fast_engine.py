"""The fast engine against the exact one, on the same scatterers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtsas.signal.matched_filter import Compressor
from rtsas.sim.assess import trial
from rtsas.sim.course import Course
from rtsas.sim.fast_echoes import _lag, _spread
from rtsas.sim.receiver import Losses
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Simulation, Target
from rtsas.sim.scene.floor import Ripples, Shape
from rtsas.sim.scene.solids import Rocks, Thing
from rtsas.sim.scene.water import Water
from rtsas.sim.sensors import SensorErrors
from support import SMALL, assert_navigates, delayed, scenario, simulated, speckle

ONE_SIDE = replace(SMALL, sides=("starboard",))
HISAS = replace(PRESETS["hisas"], sides=("starboard",), range_m=60)
CASES = {
    "plain": (-30, {}),
    "long rows behind their transmitter, in a tight turn": (-30, {"rig": HISAS, "course": Course(turn_deg_m=5)}),
    "one element": (-30, {"rig": replace(ONE_SIDE, elements=1, rows=1)}),
    "askew, with three rows": (-30, {"rig": replace(ONE_SIDE, rows=3), "errors": SensorErrors(mounting_deg=(2, 3, 4))}),
    "bent rays": (-25, {"water": Water(((0, 1520), (40, 1500)))}),
    "shadows and layover": (
        -30,
        {
            "things": (Thing(-16, 10, size_m=(4, 2, 2.5)),),
            "rocks": Rocks(2000),
            "shape": Shape(ripples=(Ripples(bearing_deg=150),)),
            "losses": Losses(60),
        },
    ),
    "a glassy surface": (-15, {"rig": replace(ONE_SIDE, depth_m=3), "water": Water(surface=0.8, glassy=True)}),
}


def both(changes):
    """Compressed echoes of the far half, by the exact engine and the fast one."""
    exact, fast = (Simulation(scenario(**{"rig": ONE_SIDE} | changes, engine=e)) for e in ("exact", "fast"))
    compress = Compressor(exact.heads[0], exact.samples, False, "none")
    return [compress(each.heard(exact.heads[0], 0.4))[..., exact.samples // 2 :] for each in (exact, fast)]


@pytest.mark.parametrize("case", CASES)
def test_the_samples_are_the_exact_engines(case):
    exact, fast = both(CASES[case][1])
    assert 20 * np.log10(np.linalg.norm(fast - exact) / np.linalg.norm(exact)) < CASES[case][0]


@settings(max_examples=10)
@given(st.floats(-1, 2), st.floats(17, 27))
def test_a_points_delay_at_every_element_is_the_exact_engines(ahead_m, starboard_m):
    rig = replace(ONE_SIDE, elements=4, rows=1)
    exact, fast = both(
        {"rig": rig, "scatterers_per_cell": 0.01, "targets": (Target(1 + ahead_m / 2, starboard_m, 1e6),)}
    )
    delay_s = np.angle((exact * fast.conj()).sum(axis=2)) / (2 * np.pi * rig.carrier_hz)
    assert np.abs(delay_s * 750).max() < 1e-5  # metres of range: a five-hundredth of a wavelength


def test_navigation_and_depth_come_out_the_same():
    exact, fast = (trial(*simulated(scenario(engine=engine))) for engine in ("exact", "fast"))
    assert_navigates(fast)
    assert np.abs((fast.step_m - exact.step_m) / exact.step_sigma_m).max() < 0.5
    assert np.abs((fast.depth_m - exact.depth_m) / exact.depth_sigma_m).max() < 0.3


def test_spreading_equals_a_plain_sum():
    rng = np.random.default_rng(0)
    lines, response = (speckle(rng, shape, 1).astype(np.complex64) for shape in ((300, 7), (3, 300)))
    step = np.exp(2j * np.pi * rng.random((3, 300)))
    expected = response * np.einsum("fu,efu->ef", lines, step[..., None] ** np.arange(7))
    assert np.abs(_spread(lines, np.float32([step.real, step.imag]), response) - expected).max() < 1e-4


def test_the_lag_is_a_true_delay():
    signal, out = (
        speckle(np.random.default_rng(0), (1, 512), 0.75).astype(np.complex64),
        np.empty((1, 400), np.complex64),
    )
    _lag(signal, 50, np.full((1, 400), 0.1, np.float32), np.full((1, 400), 1j, np.complex64), out)
    assert np.std(out - 1j * delayed(signal, 0.1, 0)[:, 50:450]) < 0.025 < 0.1 < np.std(out - 1j * signal[:, 50:450])
