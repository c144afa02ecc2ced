"""The chain's kernels against their numpy twins, on the arguments that they get while surveys are processed."""

import copy
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

from plain import TWINS, bathymetry, delay, geometry, interference, micronav, unwrap  # noqa: F401 (each fills TWINS)
from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.messages import Dvl, with_sound_speed
from rtsas.sim.scene.floor import Ramp
from support import SMALL, scenario, simulated, with_echoes, without

#: These have tests of their own, beside those of their modules.
TESTED_ELSEWHERE = {
    "_filter",
    "_neighbour_coherence",
    "_pair_elements",
    "_weights",
    "correlate",
    "energies",
    "find_peak",
    "median",
    "regrid",
    "trace",
    "world_from_body",
}


def with_faults(number, echoes):
    """A dead element, noise in one stretch, a burst from one direction in another, a snap and an offset."""
    samples = echoes.samples.copy()
    rng = np.random.default_rng(number)
    samples[0, 10] = 0
    samples[:, :, 1500:1900] = rng.normal(0, samples[:, :, 1500:1900].std(), samples[:, :, 1500:1900].shape)
    samples[:, :, 2300:2500] = rng.normal(0, 3 * samples[:, :, 2300:2500].std(), (200, 2))
    samples[:, :, 900:902] += 9000
    samples[:, :10] += 100
    return replace(echoes, samples=samples)


def surveys():
    stepped = scenario(5, replace(SMALL, rows=3, sides=("port",)), ramps=(Ramp(17, 17.5, 1.0),))
    profile = {"profile_depth_m": np.array([21.0, 23.0]), "profile_speed_m_s": np.array([1500.0, 1501.0])}
    yield simulated(scenario(5))[1]
    yield [with_sound_speed(message, **profile) for message in with_echoes(simulated(stepped)[1], with_faults)]
    yield without(simulated(scenario(4, replace(SMALL, rows=1, sides=("starboard",), speed_m_s=1.75)))[1], Dvl)


@pytest.fixture(scope="module")
def calls():
    """By kernel: its arguments before and after each call from Python, and its result."""
    Chain(Config())
    recorded = defaultdict(list)

    def spy(kernel):
        def call(*arguments):
            before = copy.deepcopy(arguments)
            result = kernel(*arguments)
            recorded[kernel].append((before, *copy.deepcopy((arguments, result))))
            return result

        return call

    with pytest.MonkeyPatch.context() as patch:
        for module in [module for name, module in sys.modules.items() if name.startswith("rtsas.")]:
            for name, value in list(vars(module).items()):
                if isinstance(value, Dispatcher) and ".sim." not in module.__name__:
                    patch.setattr(module, name, spy(value))
        for messages in list(surveys()):
            list(Chain(Config()).run(messages))
    return recorded


def assert_alike(got, expected, within):
    if isinstance(expected, tuple):
        for each in zip(got, expected, strict=True):
            assert_alike(*each, within)
    elif expected is not None:
        got = np.asarray(got) + 0.0
        expected = np.asarray(expected) + 0.0
        assert got.shape == expected.shape
        limit = within * np.nanmax(np.abs(expected), initial=0)
        np.testing.assert_allclose(got, expected, rtol=0, atol=limit + 1e-300)


@pytest.mark.parametrize("kernel", TWINS, ids=lambda each: f"{each.__module__.rpartition('.')[2]}.{each.__name__}")
def test_a_kernel_equals_its_numpy_twin(calls, kernel):
    twin, within = TWINS[kernel]
    assert calls[kernel]
    for arguments, changed, result in calls[kernel]:
        assert_alike(result, twin(*arguments), within)
        assert_alike(changed, arguments, within)


def test_every_kernel_has_a_twin(calls):
    assert {kernel.__name__ for kernel in calls.keys() - TWINS.keys()} == TESTED_ELSEWHERE
