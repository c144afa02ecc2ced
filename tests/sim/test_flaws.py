from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtsas import geodesy
from rtsas.config import load_config
from rtsas.errors import InputError
from rtsas.formats.survey import Survey
from rtsas.messages import Attitude, Depth, Dvl, Fix, Position, RawPing
from rtsas.sim.flaws.channels import ChannelErrors, ElementOffsets, RowPhase
from rtsas.sim.flaws.faults import StuckDepth, WildFix, WildPosition
from rtsas.sim.flaws.instruments import MemsAttitude, PingJitter, SerialAttitude, WavePressure
from rtsas.sim.flaws.mistakes import Mistakes
from rtsas.sim.flaws.noise import Bursts, Shrimp, Tone
from rtsas.sim.hardware import Instruments
from rtsas.sim.hil.own_chain import _settings
from rtsas.sim.hil.plan import make_plan
from rtsas.sim.hil.player import ScenarioPlayer
from rtsas.sim.hil.scenario_file import read_scenario
from rtsas.sim.receiver import COUNTS, Losses
from rtsas.sim.scenario import Simulation
from rtsas.sim.sensors import EPOCH_S, SensorErrors
from support import SMALL, as_complex, in_process, pings_of, scenario, simulated

TINY = replace(SMALL, range_m=15, altitude_m=3, elements=6)
PLAIN = scenario(15, TINY, engine="fast", errors=SensorErrors(fix_sigma_m=0.5))
RATE_HZ = TINY.sample_rate_hz


def flawed(*flaws, **changes):
    return list(Simulation(replace(PLAIN, flaws=flaws, **changes)).messages())


def column(messages, kind, name):
    return np.concatenate([np.atleast_1d(getattr(each, name)) for each in messages if isinstance(each, kind)])


def samples(messages):
    """(pings, sides, rows, elements, N) in units of the seafloor's echo."""
    return np.array([[as_complex(echoes.samples) for echoes in ping.heads] for ping in pings_of(messages)]) / COUNTS


def added(*flaws, **changes):
    return samples(flawed(*flaws, **changes)) - samples(simulated(replace(PLAIN, **changes))[1])


def change(kind, name, *flaws):
    return column(flawed(*flaws), kind, name) - column(simulated(PLAIN)[1], kind, name)


def level_db(values):
    return 10 * np.log10(np.mean(np.abs(values) ** 2))


@pytest.mark.parametrize("frequency_hz", [0.0, -7321.0])
def test_a_tone_has_its_level_and_runs_on_between_pings(frequency_hz):
    tone = added(Tone(frequency_hz, 6))
    time_s = 0.1 * np.arange(15)[:, None, None, None, None] + np.arange(tone.shape[-1]) / RATE_HZ
    steady = (tone * np.exp(-2j * np.pi * frequency_hz * time_s)).mean(axis=(0, 4))
    assert (level_db(tone), level_db(steady)) == pytest.approx((6, 6), abs=0.02)
    assert np.std(20 * np.log10(np.abs(steady))) > 1


def test_a_tone_drifts():
    tone = added(Tone(5000, 20, drift_hz=300, drift_period_s=1))[:, 0, 0, 0]
    found_hz = np.angle(np.vecdot(tone[:, :-1], tone[:, 1:])) * RATE_HZ / (2 * np.pi)
    assert found_hz == pytest.approx(5000 + 300 * np.sin(2 * np.pi * (0.1 * np.arange(15) + 0.01)), abs=1)


@pytest.mark.parametrize(("gain", "before", "rise_db"), [(True, False, 0), (True, True, 15), (False, True, 0)])
def test_only_a_tone_ahead_of_a_time_varying_gain_grows(gain, before, rise_db):
    tone = added(Tone(900, before_gain=before), losses=Losses(0, gain), pings=2)
    stated, half = (round((2 * range_m / 1500 + 1e-3) * RATE_HZ) for range_m in (11.25, 5.625))
    assert (level_db(tone[..., stated]), level_db(tone[..., half])) == pytest.approx((0, -rise_db), abs=0.2)


def test_snaps_are_short_and_come_at_their_rate():
    power = np.mean(np.abs(added(Shrimp(300, 20))) ** 2, axis=(2, 3)).ravel()
    peaks = (power[1:-1] > power[:-2]) & (power[1:-1] > power[2:]) & (power[1:-1] > 1)
    assert peaks.sum() == pytest.approx(300 * len(power) / RATE_HZ, rel=0.25)
    assert np.mean(power > 0) < 0.05
    assert np.median(10 * np.log10(power[1:-1][peaks])) == pytest.approx(16, abs=3)  # the beam takes about 4 dB


@pytest.mark.parametrize(("bandwidth_hz", "share"), [(None, 4000 / RATE_HZ), (0.0, 1), (8000.0, 0.5)])
def test_bursts_keep_their_clock_level_and_band(bandwidth_hz, share):
    burst = added(Bursts(0.007, 0.002, 10, 9000, bandwidth_hz))
    ping, sample = np.nonzero(burst[:, 0, 0, 0])
    turn = np.mean(np.exp(2j * np.pi * (0.1 * ping + sample / RATE_HZ) / 0.007))
    assert abs(turn) == pytest.approx(np.sinc(2 / 7), abs=0.02)
    assert level_db(burst) == pytest.approx(10 + 10 * np.log10(2 / 7), abs=0.6)
    spectrum = np.sum(np.abs(np.fft.fft(burst[:, 0, 0, 0])) ** 2, axis=0)
    near = np.abs(np.fft.fftfreq(len(spectrum), 1 / RATE_HZ) - 9000) < 2000
    assert spectrum[near].sum() / spectrum.sum() == pytest.approx(share, abs=0.06)


def heard(*flaws, **changes):
    simulation = Simulation(replace(PLAIN, flaws=flaws, **changes))
    return np.array([simulation.heard(head, 0.0) for head in simulation.heads])


def gains(*flaws, **changes):
    plain = heard(**changes)
    return np.vecdot(plain, heard(*flaws, **changes)) / np.vecdot(plain, plain)


def test_channel_errors_belong_to_the_sonar_and_not_the_survey():
    found = gains(ChannelErrors(2, 15), rig=replace(TINY, elements=24))
    assert (np.std(20 * np.log10(np.abs(found))), np.angle(found, True).std()) == pytest.approx((2, 15), rel=0.25)
    assert np.abs(np.angle(found).mean(axis=2)).max() < 1e-5
    assert gains(ChannelErrors(), seed=9) == pytest.approx(gains(ChannelErrors()), abs=1e-5)
    assert np.abs(gains(ChannelErrors(seed=1)) - gains(ChannelErrors())).max() > 0.1


def test_a_row_has_its_phase():
    expected_deg = np.broadcast_to([[[0], [0]], [[0], [-40]]], (2, 2, 6))
    assert np.angle(gains(RowPhase(-40, "starboard")), True) == pytest.approx(expected_deg, abs=1e-3)


def test_both_engines_give_misplaced_elements_the_same_phase():
    exact, fast = (np.angle(gains(ElementOffsets(), engine=engine)) for engine in ("exact", "fast"))
    assert exact.std() == pytest.approx(2 * np.pi * 0.0003 / 0.005, rel=0.4)
    assert np.abs(fast - exact).max() < 0.04


def test_jitter_moves_the_stamps_and_not_the_echoes():
    messages = flawed(PingJitter(0.002))
    assert np.std(column(messages, RawPing, "time_s") - EPOCH_S - 0.1 * np.arange(15)) == pytest.approx(0.002, rel=0.5)
    assert np.array_equal(samples(messages), samples(simulated(PLAIN)[1]))


def test_a_serial_sentence_is_slow_rounded_and_jittered():
    messages = flawed(SerialAttitude(20, 0.05, 0.001))
    gaps_s = np.diff(column(messages, Attitude, "time_s"))
    assert (gaps_s.mean(), gaps_s.std()) == pytest.approx((0.05, 0.0014), abs=0.0005)
    angles_deg = column(messages, Attitude, "angles_deg")
    true_deg = np.degrees(simulated(PLAIN)[0].path.angles_rad(0.05 * (np.arange(len(angles_deg)) - 9.7)))
    assert angles_deg / 0.05 == pytest.approx(np.round(angles_deg / 0.05), abs=1e-9)
    assert np.abs(angles_deg - true_deg).max() < 0.03
    assert column(messages, Attitude, "heading_sigma_deg") == pytest.approx(0.0145, abs=1e-4)


def test_a_mems_unit_wanders_as_it_states():
    time_s = np.arange(0, 3000, 0.5)
    level = Attitude(time_s, np.full((len(time_s), 3), 90.0), 0, 0)
    error_deg = MemsAttitude(0.2, 1, 5).sent(simulated(PLAIN)[0], level, time_s).angles_deg - 90
    assert error_deg.std(axis=0) == pytest.approx([0.2, 0.2, 1], rel=0.1)
    assert np.corrcoef(error_deg[10:, 0], error_deg[:-10, 0])[0, 1] == pytest.approx(np.exp(-1), abs=0.15)
    noise_deg = np.diff(change(Attitude, "angles_deg", MemsAttitude()), axis=0).std() / np.sqrt(2)
    assert noise_deg == pytest.approx(0.009, rel=0.2)
    assert change(Attitude, "heading_sigma_deg", MemsAttitude()) == pytest.approx(0.3, abs=0.002)


def test_waves_press_on_the_depth_gauge():
    error_m = change(Depth, "depth_m", WavePressure(0.3, 1))
    assert error_m[5:] == pytest.approx(-error_m[:-5], abs=1e-5)
    assert error_m[:10].std() == pytest.approx(0.3 / np.sqrt(2), abs=1e-5)


def test_a_depth_gauge_sticks():
    messages = flawed(StuckDepth(0.4, 0.3, 2.5))
    stuck_s = column(messages, Depth, "time_s")[column(messages, Depth, "depth_m") == 2.5]
    assert stuck_s - EPOCH_S == pytest.approx([0.417, 0.517, 0.617], abs=1e-6)


@pytest.mark.parametrize(
    ("fault", "kind", "other", "index"),
    [(WildPosition(-0.5), Position, Fix, 0), (WildPosition(0.3), Position, Fix, 4), (WildFix(0), Fix, Position, 0)],
)
def test_one_sample_is_wild(fault, kind, other, index):
    moved_deg = change(kind, "coordinates", replace(fault, by_m=(0, -900)))
    assert np.flatnonzero(moved_deg.any(axis=1)).tolist() == [index]
    assert moved_deg[index] == pytest.approx(
        geodesy.moved_deg(np.array([44, 9.5]), np.array([0, -900])) - [44, 9.5], abs=1e-6
    )
    assert not change(other, "coordinates", fault).any()


def mistaken(**mistakes):
    simulation = Simulation(replace(PLAIN, mistakes=Mistakes(**mistakes)))
    return [simulation.reported(message) for message in simulated(PLAIN)[1]]


SIDES = st.sampled_from(["none", "port", "starboard", "both"])


@settings(max_examples=20)
@given(st.booleans(), SIDES, SIDES, SIDES, SIDES)
def test_wiring_mistakes_combine_on_any_sides(swapped, conjugated, replica, elements, rows):
    messages = mistaken(
        sides_swapped=swapped,
        samples_conjugated=conjugated,
        replica_conjugated=replica,
        elements_reversed=elements,
        rows_swapped=rows,
    )
    true = pings_of(simulated(PLAIN)[1])[0].heads
    for n, echoes in enumerate(pings_of(messages)[0].heads):
        here = "both", true[n].head.name
        expected = as_complex(true[n ^ swapped].samples)[:: -1 if rows in here else 1, :: -1 if elements in here else 1]
        assert np.array_equal(as_complex(echoes.samples), expected.conj() if conjugated in here else expected)
        assert np.array_equal(echoes.head.replica.imag, true[n].head.replica.imag * (-1 if replica in here else 1))
        assert np.array_equal(echoes.head.rx_position_m, true[n].head.rx_position_m)


@pytest.mark.parametrize(
    ("mistakes", "kind", "name", "expected"),
    [
        ({"roll_negated": True}, Attitude, "angles_deg", lambda x: x * [-1, 1, 1]),
        ({"pitch_negated": True}, Attitude, "angles_deg", lambda x: x * [1, -1, 1]),
        ({"heading_negated": True}, Attitude, "angles_deg", lambda x: x * [1, 1, -1] + [0, 0, 360]),
        ({"heading_from_east": True}, Attitude, "angles_deg", lambda x: x * [1, 1, -1] + [0, 0, 90]),
        (
            {"attitude_in_radians": True, "roll_negated": True},
            Attitude,
            "angles_deg",
            lambda x: np.radians(x) * [-1, 1, 1],
        ),
        ({"depth_negated": True}, Depth, "depth_m", np.negative),
        ({"dvl_axes": "y, -z, x"}, Dvl, "velocity_m_s", lambda x: x[:, [1, 2, 0]] * [1, -1, 1]),
        ({"sonar_clock_ahead_s": 0.3}, RawPing, "time_s", lambda x: x + 0.3),
        ({"sonar_clock_ahead_s": 0.3}, Attitude, "time_s", lambda x: x),
    ],
)
def test_each_sensor_mistake(mistakes, kind, name, expected):
    true = column(simulated(PLAIN)[1], kind, name)
    assert column(mistaken(**mistakes), kind, name) == pytest.approx(expected(true), abs=1e-9)


def test_python_is_refused_a_setting_that_would_do_nothing():
    with pytest.raises(InputError, match="rows_swapped is True; it must be one of none, port"):
        flawed(mistakes=Mistakes(rows_swapped=True))
    with pytest.raises(InputError, match=r"RowPhase\.phase_deg is between rows"):
        flawed(RowPhase(), rig=replace(TINY, rows=1))


EVERYTHING = """
seconds = 1.5
sonar.range_m = 15
path.altitude_m = 3
sensors.fix_sigma_m = 0.7
mistakes = {rows_swapped = "port", replica_conjugated = "both", pitch_negated = true, sonar_clock_ahead_s = 0.25}
flaw = [{kind = "shrimp"}, {kind = "ping-jitter"}, {kind = "serial-attitude"}, {kind = "mems-attitude"}]
fault = [
    {kind = "lost-pings", at_s = 0.3, for_s = 0.2},
    {kind = "attitude-dropout", at_s = 0.55, for_s = 0.05},
    {kind = "dvl-dropout", at_s = 0.2, for_s = 0.4},
    {kind = "clock-step", at_s = 1, by_s = 4},
    {kind = "stuck-depth", at_s = 0.7},
    {kind = "wild-fix", at_s = 0},
]
"""


def test_python_the_bench_and_a_survey_file_get_the_same(tmp_path):
    (path := tmp_path / "all.toml").write_text(EVERYTHING)
    plan = make_plan(path, read_scenario(path))
    python = list(Simulation(plan.scenario).messages())
    assert in_process("simulate", "--scenario", path, "--out", tmp_path / "s.h5")[0] == 0
    with Survey(tmp_path / "s.h5") as survey:
        filed = list(survey.messages())
    player = ScenarioPlayer(plan, None)
    events = [event for events in player._pings() for event in events if not event.lost]
    bench = [event.message for event in events]
    for messages, start_s in (filed, EPOCH_S), (bench, player.simulation.scenario.origin.time_s):
        assert np.array_equal(samples(messages), samples(python))
        assert np.array_equal(pings_of(messages)[0].heads[0].head.replica, TINY.heads()[0].replica.conj())
        for kind, name in (Attitude, "angles_deg"), (Dvl, "velocity_m_s"), (Depth, "depth_m"), (Fix, "coordinates"):
            assert column(messages, kind, name) == pytest.approx(column(python, kind, name), abs=1e-7, nan_ok=True)
        for kind in (RawPing, Attitude):
            stamps_s = column(python, kind, "time_s") - EPOCH_S
            assert column(messages, kind, "time_s") - start_s == pytest.approx(stamps_s, abs=1e-6)
    numbers = [0, 1, 2, *range(5, 15)]
    assert [event.truth.time_s for event in events if event.truth] == pytest.approx(0.1 * np.array(numbers), abs=1e-6)
    with h5py.File(tmp_path / "s.truth.h5") as truth:
        assert truth["pings/number"][:].tolist() == numbers
        assert truth["pings/position_m"][:] == pytest.approx(np.array([e.truth.position_m for e in events if e.truth]))
    (config := tmp_path / "rtsas.toml").write_text(_settings(plan, tmp_path, tmp_path))
    (port,) = load_config(config).input
    assert ("fix" in port.use, port.fix_sigma_m) == (True, 0.7)
    assert b",E,1,00," in list(Instruments().lines(next(each for each in bench if isinstance(each, Fix))))[-1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("path.kind = 'live'", "only rtsas hil can follow"),
        ("seconds = inf", "seconds has no end"),
        ("fault = {kind = 'clock-step', at_s = 1, by_s = -3}", "fault[1] steps a clock back"),
        ("fault = {kind = 'clock-step', at_s = 1, for_s = 1, by_s = 3}", "fault[1] steps a clock back"),
    ],
)
def test_what_a_survey_file_cannot_hold_is_refused(tmp_path, text, words):
    (path := tmp_path / "test.toml").write_text(text)
    status, said = in_process("simulate", "--scenario", path, "--out", tmp_path / "s.h5")
    assert (status, words in said, (tmp_path / "s.h5").exists()) == (2, True, False)


def test_a_scenario_is_simulated_by_name_with_another_length_and_seed(tmp_path):
    found = []
    for seed in (0, 1):
        out = tmp_path / f"{seed}.h5"
        assert in_process("simulate", "--scenario", "harbour", "--pings", 1, "--seed", seed, "--out", out)[0] == 0
        with Survey(out) as survey:
            found.append(samples(survey.messages()))
    assert len(found[0]) == 1
    assert not np.array_equal(*found)
