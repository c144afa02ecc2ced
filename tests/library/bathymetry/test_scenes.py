"""Soundings over hard seafloors, held against the truth."""

from dataclasses import replace
from functools import lru_cache
from types import SimpleNamespace

import numpy as np
import pytest

from rtsas.bathymetry.first_return import first_return_s
from rtsas.bathymetry.stage import Bathymetry
from rtsas.chain import Chain
from rtsas.config import BathymetryConfig, Config
from rtsas.iho import ORDERS
from rtsas.messages import Attitude, CompressedPing, Depth, Dvl, Navigation, SoundSpeed
from rtsas.sim.assess import rms
from rtsas.sim.effects import ElementGains, OtherSonar
from rtsas.sim.receiver import COUNTS
from rtsas.sim.scenario import Target
from rtsas.sim.scene.floor import Ramp
from rtsas.sim.sensors import SensorErrors
from spoilers import DarkSide, MirroredSeafloor, Shoal
from support import SMALL, as_complex, scenario, simulated, with_echoes, without

RIG = replace(SMALL, sides=("starboard",), range_m=45, altitude_m=8)


def scene(pings=5, rig=RIG, **changes):
    return simulated(scenario(pings, rig, **changes))


def inputs(messages):
    return [m for _, m in Chain(Config(), "micronav").run(messages) if isinstance(m, CompressedPing | Navigation)]


def sounded(simulation, messages, given=None, **settings):
    stage = Bathymetry(BathymetryConfig(**settings))
    pings = [done for message in given or inputs(messages) for done in stage.process(message)]
    heads = [ping.heads[0] for ping in pings]
    found = {
        name: np.concatenate([getattr(head, name) for head in heads])
        for name in ("position_m", "sigma_down_m", "backscatter_db", "iho_order", "travel_s")
    }
    level_m = found["position_m"][:, :2]
    down_m = found["position_m"][:, 2]
    return SimpleNamespace(
        **found,
        pings=pings,
        counts=np.array([len(head.coherence) for head in heads]),
        abeam_m=(level_m @ [1, 1j] * np.exp(-1j * np.radians(simulation.scenario.course.heading_deg))).imag,
        error_m=down_m - simulation.floor.down_m(level_m),
    )


@lru_cache
def plain():
    return sounded(*scene())


def assert_right(found, at_least, median_m=0.008):
    assert found.counts.min() >= at_least, found.counts
    assert np.median(np.abs(found.error_m)) < median_m
    assert np.abs(found.error_m / found.sigma_down_m).max() < 6


def no_altitude(messages):
    return [replace(m, altitude_m=m.altitude_m * np.nan) if isinstance(m, Dvl) else m for m in messages]


@pytest.mark.parametrize("estimator", ["ccf", "cuf", "auto"])
@pytest.mark.accuracy
def test_each_estimator_sounds_a_plain_seafloor(estimator):
    assert_right(sounded(*scene(), estimator=estimator), 33)


@pytest.mark.parametrize(("slope", "at_least"), [(-0.12, 29), (0.4, 33)])
@pytest.mark.accuracy
def test_slopes_and_a_seafloor_above_the_sonar(slope, at_least):
    found = sounded(*scene(ramps=(Ramp(0, 100, 100 * slope),)))
    assert_right(found, at_least)
    assert (found.position_m[:, 2].min() < RIG.depth_m - 6) == (slope > 0)


@pytest.mark.accuracy
def test_steps_are_sounded_on_each_level_and_their_flanks_get_larger_sigmas():
    found = sounded(*scene(relief=0, ramps=(Ramp(15, 15.01, 0.4), Ramp(30, 30.01, 2))))
    away = np.abs(found.abeam_m[:, None] - [15, 30.5]).min(axis=1) > 2.2  # the tall step lays over its own top
    assert away.sum() > 5 * 23
    assert np.abs(found.error_m[away]).max() < 0.06
    assert np.abs(found.error_m / found.sigma_down_m).max() < 6


def test_a_shadow_gives_no_sounding_and_the_seafloor_beyond_it_is_right():
    """With little noise, what fills a shadow is the coherent side lobes of its edges."""
    found = sounded(*scene(rig=replace(RIG, snr_db=40), relief=0, ramps=(Ramp(14, 18, 2.5), Ramp(18, 19, -3.5))))
    shadow_m = 18, 18 * 9 / 5.5
    assert not ((found.abeam_m > shadow_m[0] + 0.3) & (found.abeam_m < shadow_m[1] - 0.3)).any()
    beyond = found.abeam_m > shadow_m[1]
    assert beyond.sum() >= 5 * 10
    assert np.abs(found.error_m[beyond]).max() < 0.03


@pytest.mark.parametrize(
    "changes",
    [
        {"effects": (OtherSonar(0.037, 20),)},
        {"effects": (OtherSonar(0.05, 10),)},
        {"effects": (Shoal((-2.6, 1.5, 2), 1.0, (0.2, 0), 2),)},
        {"targets": (Target(0.3, 25, 5000),)},
    ],
    ids=["another sonar", "one in step", "fish in the water column", "a very bright target"],
)
def test_other_echoes_are_not_taken_for_seafloor(changes):
    assert_right(sounded(*scene(**changes)), 28)


def test_a_burst_that_does_not_compress_gives_no_sounding():
    def burst(number, echoes):
        samples = echoes.samples.copy()
        noise = np.random.default_rng(number).normal(0, 8 * COUNTS, (250, 2)).astype(np.int16)
        samples[:, :, 1500 + 800 * (number % 2) :][:, :, :250] += noise
        return replace(echoes, samples=samples)

    simulation, messages = scene()
    assert_right(sounded(simulation, with_echoes(messages, burst)), 15)


def test_an_echo_from_above_the_surface_gives_no_sounding():
    found = sounded(*scene(rig=replace(RIG, depth_m=3), effects=(MirroredSeafloor(8.0, glassy=True),)))
    assert found.position_m[:, 2].min(initial=1) > 0
    assert found.counts.max() < 12


@pytest.mark.parametrize("altitude_m", [4, 8, 18])
def test_the_first_bottom_return_stands_in_for_the_altimeter(altitude_m):
    simulation, messages = scene(2, replace(RIG, altitude_m=altitude_m, tilt_deg=25), relief=0)
    given = [replace(m, floor=()) if isinstance(m, Navigation) else m for m in inputs(no_altitude(messages))]
    assert first_return_s(given[0].heads[0]) * 750 == pytest.approx(altitude_m, rel=0.1)
    # Plain correlation needs a good start, and the boresight gives a poor one.
    assert_right(
        sounded(simulation, None, given, estimator="ccf"),
        0.9 * (np.sqrt(43**2 - altitude_m**2) - 0.63 * altitude_m - 3),
    )


def test_noise_alone_has_no_first_return_and_no_soundings():
    simulation, messages = scene(3, effects=(DarkSide("starboard"),))
    given = inputs(messages)
    assert (first_return_s(given[0].heads[0]), sounded(simulation, None, given).counts.sum()) == (None, 0)


def test_a_wrong_altimeter_is_overruled():
    simulation, messages = scene()
    wrong = [replace(m, altitude_m=m.altitude_m + 25) if isinstance(m, Dvl) else m for m in messages]
    given = [replace(m, floor=()) if isinstance(m, Navigation) else m for m in inputs(wrong)]
    assert_right(sounded(simulation, None, given), 33)


def test_the_seafloor_is_found_again_after_a_loss_though_it_has_dropped():
    cliff = Ramp(1.2, 1.3, -7, ahead=True)
    found = sounded(*scene(26, effects=(DarkSide("starboard", 0.25, 1.95),), ramps=(cliff,)))
    assert (found.counts[:3].min() >= 33, found.counts[3:20].max(), found.counts[20:].min() >= 26) == (True, 0, True)
    assert np.abs(found.error_m).max() < 0.06


@pytest.mark.long
def test_navigation_holds_across_a_cliff():
    simulation, messages = scene(26, replace(RIG, range_m=73, altitude_m=10), ramps=(Ramp(2, 2.1, -5, ahead=True),))
    track_m = np.array([m.position_m for m in inputs(messages) if isinstance(m, Navigation)])
    assert np.linalg.norm(track_m - simulation.path.position_m(simulation.ping_s), axis=1).max() < 0.15


@pytest.mark.accuracy
def test_more_rows_are_all_used():
    """Between the same outer rows, six give 0.85 of the error that two do."""
    simulation, messages = scene(16, replace(RIG, rows=6, snr_db=0), relief=0, errors=SensorErrors(depth_sigma_m=1e-4))
    given = inputs(messages)
    outer = [
        replace(m, heads=(replace(m.heads[0], live=m.heads[0].live & np.c_[[1, 0, 0, 0, 0, 1]].astype(bool)),))
        if isinstance(m, CompressedPing)
        else m
        for m in given
    ]
    six, two = (sounded(simulation, None, each) for each in (given, outer))
    assert rms(six.error_m) < 0.92 * rms(two.error_m)
    assert rms(six.error_m / six.sigma_down_m) == pytest.approx(1, abs=0.2)


def test_a_dead_outer_row_leaves_the_others_sounding():
    dead = ElementGains(tuple((0, element, 0.0) for element in range(RIG.elements)))
    simulation, messages = scene(rig=replace(RIG, rows=3), effects=(dead,))
    assert_right(sounded(simulation, messages), 32, 0.012)


@pytest.mark.parametrize(
    "errors",
    [SensorErrors(attitude_bias_deg=(0.2, 0, 0)), SensorErrors(sound_speed_m_s=4)],
    ids=["roll", "sound speed"],
)
@pytest.mark.accuracy
def test_the_sigma_covers_a_sensors_stated_error(errors):
    simulation, messages = scene(errors=errors)
    stated = [replace(m, sigma_m_s=abs(errors.sound_speed_m_s)) if isinstance(m, SoundSpeed) else m for m in messages]
    found = sounded(simulation, stated)
    assert rms(found.error_m) > 2 * rms(plain().error_m)
    assert np.abs(found.error_m / found.sigma_down_m).max() < 1.5


def test_the_sigma_covers_a_profile_that_is_out_or_ends_early():
    simulation, messages = scene()

    def with_profile(sigma_m_s, *points):
        water = SoundSpeed(1500.0, *np.array(points, float).T.copy(), sigma_m_s)
        return sounded(simulation, [water, *without(messages, SoundSpeed)])

    for found in (with_profile(1, (20, 1500), (28, 1501), (99, 1501)), with_profile(0.01, (0, 1500), (9, 1500))):
        far = found.abeam_m > 35
        assert abs(found.error_m[far].mean() - plain().error_m[plain().abeam_m > 35].mean()) > 0.005
        assert 0.3 < rms(found.error_m[far] / found.sigma_down_m[far]) < 1.3


def test_water_above_a_profile_widens_the_sigma():
    simulation, messages = scene()
    deep = SoundSpeed(1500.0, np.array([200, 300.0]), np.full(2, 1500.0), 0.01)
    found = sounded(simulation, [deep, *without(messages, SoundSpeed)])
    assert found.sigma_down_m.max() == pytest.approx(0.1 * (found.abeam_m.max() ** 2 - 8**2) / 3000, rel=0.05)


def test_iho_orders_follow_the_sigma_and_need_a_depth_sensor():
    simulation, messages = scene()
    rough = [replace(m, roll_pitch_sigma_deg=0.5) if isinstance(m, Attitude) else m for m in messages]
    cases = (
        plain(),
        sounded(simulation, rough),
        sounded(*scene(), datum_sigma_m=0.4),
        sounded(simulation, without(messages, Depth)),
    )
    orders = [{ORDERS[n] for n in found.iho_order} for found in cases]
    assert orders == [{"exclusive"}, set(ORDERS[:4]), {"2"}, {"none"}]


def test_backscatter_is_in_the_units_of_the_samples():
    simulation, messages = scene()
    assert np.median(plain().backscatter_db[plain().abeam_m > 22]) == pytest.approx(
        20 * np.log10(COUNTS * 0.45), abs=2.5
    )
    # Floats are scaled afresh on every ping, which must not show.
    volts = with_echoes(messages, lambda n, e: replace(e, samples=as_complex(e.samples) * 1e-6 * 3**n))
    found = sounded(simulation, volts)
    expected_db = plain().backscatter_db - 120 + np.repeat(20 * np.log10(3) * np.arange(5), plain().counts)
    assert np.abs(found.backscatter_db - expected_db).max() < 0.1
    raised = sounded(simulation, messages, spreading_db=30, absorption_db_km=60)
    range_m = plain().travel_s * 750
    assert np.abs(raised.backscatter_db - plain().backscatter_db - 30 * np.log10(range_m) - 0.12 * range_m).max() < 1e-6


def test_sidescan_shows_a_target_at_its_range_even_with_one_row():
    _simulation, messages = scene(2, replace(RIG, rows=1), relief=0, targets=(Target(0.4, 25, 10),))
    ping = [m for topic, m in Chain(Config()).run(messages) if topic == "soundings"][-1]
    (trace,) = ping.traces
    range_m = (np.arange(1024) + 0.5) / 1024 * trace.last_travel_s * 750
    assert (ping.heads, trace.side) == ((), 1)
    assert range_m[trace.level_db.argmax()] == pytest.approx(np.hypot(24.75, 7.95), abs=0.15)
    noise_db = 20 * np.log10(COUNTS) - RIG.snr_db - 10 * np.log10(RIG.elements)
    noise = 10 ** (trace.level_db[(range_m > 2) & (range_m < 7)] / 10)
    assert 10 * np.log10(noise.mean()) == pytest.approx(noise_db, abs=1)
