from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.optimize import brentq

from rtsas.formats.survey import Survey
from rtsas.messages import Dvl
from rtsas.signal.matched_filter import Compressor
from rtsas.sim.course import Course, PlannedPath
from rtsas.sim.echoes import synthesise
from rtsas.sim.scenario import Scenario, Simulation
from rtsas.sim.scene.floor import Shape
from rtsas.sim.scene.patches import Scatterers
from support import SMALL, as_complex, delayed, in_process, pings_of, rtsas, scenario, simulated


def test_echoes_equal_a_plain_sum_over_scatterers():
    head, rng = replace(SMALL, elements=3, tx_position_m=(1, 0.2, 0)).heads()[1], np.random.default_rng(0)
    head = replace(head, first_sample_s=0.01)
    path = PlannedPath(Course(0, turn_deg_m=2, wander=3), 1.5, 20, rng)
    points_m = np.column_stack([rng.normal(1.2, 0.5, 6), rng.uniform(10, 25, 6), rng.normal(25, 0.3, 6)])
    amplitudes = (rng.normal(size=6) + 1j * rng.normal(size=6)).astype(np.complex64)

    def pose(t, lever_m):
        at_s = np.array([0.3 + head.pulse_s / 2 + t])
        return path.position_m(at_s)[0] + path.world_from_body(at_s)[0] @ lever_m, path.world_from_body(at_s)[0]

    def echo(point_m, rx_m):
        out_m = point_m - pose(0, head.tx_position_m)[0]
        travel_s = brentq(
            lambda t: np.linalg.norm(out_m) + np.linalg.norm(point_m - pose(t, rx_m)[0]) - 1500 * t, 0, 0.1, xtol=1e-14
        )
        legs = out_m @ pose(0, rx_m)[1], (point_m - pose(travel_s, rx_m)[0]) @ pose(travel_s, rx_m)[1]
        out, back = (leg / np.linalg.norm(leg) for leg in legs)
        gain = (
            np.sinc(10 * out[0])
            * (abs(out[0]) < 1 / 6.6)
            * np.sinc(6.6 * back[0])
            * (out @ head.boresight)
            * (back @ head.boresight)
        )
        pulse = delayed(np.pad(head.replica, (0, 3946)), travel_s * head.sample_rate_hz, 4.0)
        return gain * (750 * travel_s) ** 1.5 / np.prod(np.linalg.norm(legs, axis=1)) * pulse[750:2750]

    expected = np.array(
        [[amplitudes @ [echo(p, rx_m) for p in points_m] for rx_m in row] for row in head.rx_position_m]
    )
    found = synthesise(head, path, 0.3, Scatterers(points_m, amplitudes), 2000, 1500.0)
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)
    assert abs(np.angle(np.vdot(expected, found))) < 1e-3


@pytest.fixture(scope="module", params=["exact", "fast"])
def compressed(request):
    """Far-range echoes of one head, without noise and with it."""
    simulation = Simulation(Scenario(replace(SMALL, sides=("port",)), 1, shape=Shape(relief=0), engine=request.param))
    head = simulation.heads[0]
    compress = Compressor(head, simulation.samples, False, "none")
    noisy = as_complex(pings_of(simulation.messages())[0].heads[0].samples)
    heard = simulation.heard(head, 0.0)
    return compress(heard)[..., 1500:], compress(noisy)[..., 1500:], heard[..., 1500:]


def coherence(a, b):
    return abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)


def test_speckle_is_fully_developed(compressed):
    power = np.abs(compressed[0]) ** 2
    assert power.std() / power.mean() == pytest.approx(1, abs=0.1)


def test_coherence_between_elements_follows_the_beam(compressed):
    sine = np.linspace(-1, 1, 999) / 6.6
    beam = (np.sinc(10 * sine) * np.sinc(6.6 * sine)) ** 2
    expected = beam @ np.cos(2 * np.pi * 6.6 * sine) / beam.sum()
    assert coherence(compressed[0][0, 5], compressed[0][0, 6]) == pytest.approx(expected, abs=0.06)
    assert coherence(compressed[0][0, 2], compressed[0][0, 9]) < 0.08


def test_noise_gives_the_stated_snr(compressed):
    squared = coherence(*compressed[:2]) ** 2
    assert 10 * np.log10(squared / (1 - squared)) == pytest.approx(SMALL.snr_db, abs=0.7)


def test_the_seafloor_echoes_at_the_stated_level(compressed):
    assert np.sqrt(np.mean(np.abs(compressed[2]) ** 2)) == pytest.approx(1, abs=0.1)


def test_the_dvl_is_noisy_and_out_of_scale():
    simulation, messages = simulated(scenario(60, replace(SMALL, range_m=8, elements=2)))
    time_s, measured = (
        np.concatenate([getattr(m, f) for m in messages if isinstance(m, Dvl)]) for f in ("time_s", "velocity_m_s")
    )
    true_m_s = np.linalg.norm(simulation.path.velocity_m_s(time_s - pings_of(messages)[0].time_s), axis=1)
    error_m_s = np.linalg.norm(measured, axis=1) - true_m_s
    assert (error_m_s.mean(), error_m_s.std()) == pytest.approx((0.006, 0.008), abs=0.003)


@pytest.mark.parametrize(
    ("preset", "engine", "shape", "period_s"),
    [("muscle", "exact", (2, 12, 7300, 2), 0.1), ("hisas", "fast", (2, 32, 9500, 2), 1 / 3.75)],
)
def test_simulate_writes_a_survey_and_its_truth(tmp_path, preset, engine, shape, period_s):
    out = tmp_path / "new" / "x.h5"
    assert rtsas("simulate", "--preset", preset, "--pings", 2, "--engine", engine, "--out", out).returncode == 0
    assert sorted(path.name for path in out.parent.iterdir()) == ["x.h5", "x.truth.h5"]
    with Survey(out) as survey, h5py.File(out.with_name("x.truth.h5")) as truth:
        first, second = pings_of(survey.messages())
        assert [echoes.samples.shape for echoes in first.heads] == [shape, shape]
        assert second.time_s - first.time_s == pytest.approx(period_s, abs=1e-6)
        assert (truth["pings/position_m"].shape, truth["targets/position_m"].shape) == ((2, 3), (2, 3))
    assert "already exists" in in_process("simulate", "--out", out)[1]


def test_a_seed_repeats_and_another_differs():
    def samples(seed):
        return pings_of(Simulation(scenario(1, seed=seed)).messages())[0].heads[0].samples

    assert np.array_equal(samples(5), samples(5))
    assert coherence(as_complex(samples(5)), as_complex(samples(6))) < 0.05
