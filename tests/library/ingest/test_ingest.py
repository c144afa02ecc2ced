from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.bus.wire import Envelope, encode
from rtsas.config import IngestConfig
from rtsas.errors import InputError
from rtsas.ingest.checks import check_head
from rtsas.ingest.history import SensorHistory
from rtsas.ingest.stage import Ingest
from rtsas.messages import Attitude, Depth, Dvl, Echoes, Position, RawPing, SoundSpeed
from support import SMALL

HEAD = SMALL.heads()[0]
WATER = SoundSpeed(1500.0, np.empty(0), np.empty(0))


def ping(number, samples=None):
    """Sent at 100 + number / 10, and listens for 0.04 s."""
    return RawPing(
        number, 100 + number / 10, (Echoes(HEAD, np.ones((2, 12, 3000, 2), np.int16) if samples is None else samples),)
    )


def attitude(start_s, stop_s):
    time_s = np.arange(start_s, stop_s, 0.01)
    return Attitude(time_s, np.column_stack([time_s - 100, 0 * time_s, (3 * (time_s - 100.02)) % 360]))


def depth(*time_s):
    return Depth(np.array(time_s), np.array(time_s) - 80)


def ingested(*messages):
    stage = Ingest(IngestConfig())
    return stage, [done for message in (WATER, *messages) for done in stage.process(message)]


def test_attitude_is_right_and_continuous_across_north():
    _, (done,) = ingested(attitude(99.503, 100.2), ping(0))
    track = done.context.attitude
    assert track.offset_s[[0, -1]] == pytest.approx([0, 0.04], abs=1e-9)
    assert np.abs(np.degrees(track.angles_rad[:, 0]) - track.offset_s).max() < 1e-9
    assert np.abs(np.degrees(track.angles_rad[:, 2]) - 360 - 3 * (track.offset_s - 0.02)).max() < 1e-9


def test_attitude_noise_is_smoothed_and_what_is_left_is_stated():
    clean = attitude(99.503, 130)
    rng = np.random.default_rng(0)
    noisy = replace(clean, angles_deg=rng.normal(clean.angles_deg, 0.01))
    _, done = ingested(noisy, *map(ping, range(0, 290, 3)))
    error_deg = [np.degrees(p.context.attitude.angles_rad[8, 0]) - (p.context.time_s - 100 + 0.01) for p in done]
    assert np.std(error_deg) < 0.006
    assert 0.6 < np.std(error_deg) / np.mean([np.degrees(p.context.attitude.jitter_rad[0]) for p in done]) < 1.6


@given(st.permutations(range(4)))
def test_time_stamps_decide_what_a_ping_carries_whatever_the_order_of_arrival(order):
    dvl = Dvl(np.array([99.9, 100.1]), np.ones((2, 3)), np.array([5.0, 6.0]))
    messages = [depth(99.95, 100.03, 100.05), dvl, ping(0), attitude(99.503, 100.02)]
    rest = attitude(100.023, 100.3)
    (_, (shuffled,)) = ingested(*(messages[n] for n in order), rest)
    (_, (plain,)) = ingested(*messages, rest)
    assert list(map(bytes, encode(Envelope("", 0, shuffled)))) == list(map(bytes, encode(Envelope("", 0, plain))))
    context = shuffled.context
    assert (context.depth.time_s.tolist(), context.dvl.time_s.tolist(), context.altitude_m) == (
        [99.95, 100.03],
        [99.9],
        5,
    )


def test_a_late_sample_goes_with_the_next_ping_and_only_once():
    _, done = ingested(attitude(99.503, 101), ping(0), depth(100.02), ping(1), ping(2))
    assert [p.context.depth.time_s.tolist() for p in done] == [[], [100.02], []]


def test_the_wait_for_attitude_is_bounded():
    stage, done = ingested(attitude(99.503, 100.02), ping(0))
    assert done == []
    assert [p.context.number for p in stage.process(ping(1))] == [0]
    (held,) = stage.flush()
    # Heading was turning at 3 degrees a second, and has been held for over 0.1 s.
    assert np.degrees(held.context.attitude.jitter_rad[2]) > 0.3
    assert (stage.process(ping(30)), stage.flush(), stage.dropped) == ([], [], {"no attitude": 1})


@pytest.mark.parametrize(
    "kept", [np.r_[:45, 80:100], np.arange(0, 100, 45), np.arange(0, 100, 10)], ids=["hole", "2 Hz", "10 Hz"]
)
def test_the_jitter_covers_the_attitude_error_between_distant_samples(kept):
    time_s = np.arange(99.503, 100.5, 0.01)[kept]
    roll_deg = np.random.default_rng(0).normal(np.cos(1.5 * (time_s - 100)), 0.001)
    _, (done,) = ingested(Attitude(time_s, np.outer(roll_deg, [1, 0, 0]), 0.001, 0.001), ping(0), ping(9))
    track = done.context.attitude
    error_rad = np.abs(track.angles_rad[:, 0] - np.radians(np.cos(1.5 * track.offset_s))).max()
    assert error_rad < min(2 * track.jitter_rad[0], 2e-3)


def test_the_first_ping_alone_may_take_its_depth_and_position_from_later_samples():
    position = Position(np.array([100.5, 101.5]), np.array([[1000.75, 0], [1002.25, 0]]), geographic=False)
    _, done = ingested(attitude(99.503, 101), depth(100.8, 100.9), position, ping(0), ping(1))
    assert [p.context.depth.time_s.tolist() for p in done] == [[100.8], []]
    assert done[0].context.position.coordinates[0] == pytest.approx([1000, 0], abs=1e-9)


def test_an_element_that_is_not_finite_is_zeroed():
    samples = np.ones((2, 12, 3000), np.complex64)
    samples[1, 4, 7] = np.nan
    stage, (done,) = ingested(attitude(99.503, 101), ping(0, samples))
    assert np.argwhere((done.heads[0].samples != 1).all(axis=2)).tolist() == [[1, 4]]
    assert stage.rejected == {"samples of an element of head port are not finite": 1}


def test_position_is_carried_forward_to_the_ping_across_the_date_line():
    position = Position(np.array([99.7, 99.9]), np.array([[10, 179.9999], [10.0002, -179.9999]]), geographic=True)
    _, (done,) = ingested(attitude(99.503, 101), position, ping(0))
    assert done.context.position.coordinates[0] == pytest.approx([10.0003, -179.9998], abs=1e-9)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (ping(0), "duplicate ping"),
        (ping(-1), "does not rise"),
        (replace(ping(1), time_s=np.nan), "time is not finite"),
        (replace(ping(1), heads=()), "0 heads"),
        (replace(ping(1), heads=ping(1).heads * 2), "same name"),
        (ping(1, np.full((2, 12, 3000), np.nan, np.complex64)), "not finite"),
        (ping(1, np.ones((2, 11, 3000, 2), np.int16)), "2 rows of 11"),
        (ping(1, np.ones(5, np.int16)), "shape"),
        (Position(np.array([100.1]), np.array([[999.0, 0]]), geographic=True), "position sample"),
        (Depth(np.array([100.1]), np.ones(1), 1e200), "depth sigma"),
        (depth(np.nan), "depth sample"),
        (Dvl(np.array([100.1]), np.array([[900.0, 0, 0]]), np.ones(1)), "DVL sample"),
        (Attitude(np.array([102.0]), np.zeros((2, 3))), "shapes"),
        (replace(WATER, at_sonar_m_s=1.5), "sound_speed_m_s is 1.5"),
    ],
)
def test_bad_input_is_counted_and_the_next_ping_goes_on(bad, cause):
    stage, done = ingested(attitude(99.503, 101), ping(0), bad, ping(2))
    ((counted, count),) = (stage.dropped if isinstance(bad, RawPing) else stage.rejected).items()
    assert (cause in counted, count, [p.context.number for p in done]) == (True, 1, [0, 2])


@given(st.lists(st.tuples(st.integers(1, 400), st.integers(0, 300)), max_size=12))
def test_a_history_keeps_its_samples_and_never_overwrites_those_handed_out(steps):
    history = SensorHistory(1)
    expected = np.empty(0)
    given_out = []
    for count, forgotten in steps:
        new = expected.max(initial=0) + 1 + np.arange(count)
        history.add(new, -new[:, None])
        given_out.append((history.values, history.values.copy()))
        assert history.refuse_added(0, new[-1] - (count > 1)) == (count > 1)
        expected = np.append(expected, new[: max(count - 1, 1)])
        expected = expected[min(forgotten, len(expected) - 1) :]
        history.discard_before(expected[0])
        assert history.time_s.tolist() == (-history.values[:, 0]).tolist() == expected.tolist()
    assert all(np.array_equal(*pair) for pair in given_out)


def test_the_ping_after_a_long_pause_carries_a_bounded_number_of_samples():
    time_s = np.arange(100.1, 700, 0.02)
    dvl = Dvl(time_s, np.ones((len(time_s), 3)), np.ones(len(time_s)))
    _, (_, after) = ingested(attitude(99.503, 701), ping(0), dvl, Depth(time_s, 0 * time_s), ping(6000))
    assert (len(after.context.dvl.time_s), len(after.context.depth.time_s)) == (1000, 200)
    assert np.diff([100.1, *after.context.dvl.time_s, 700]).max() < 0.63


@pytest.mark.parametrize("offset_s", [-18, 18])
def test_a_sensor_on_gps_time_is_refused_with_an_alarm_until_it_is_put_right(offset_s):
    stage, done = ingested(attitude(99.503, 101), ping(0), depth(100.1 + offset_s), ping(1))
    assert (stage.rejected, stage.alarms()) == ({(words := "depth is not on the pings' clock"): 1}, [words])
    done += [*stage.process(depth(100.2)), *stage.process(ping(2))]
    assert ([p.context.depth.time_s.tolist() for p in done], stage.alarms()) == ([[], [], [100.2]], [])


def test_a_vehicles_next_survey_starts_with_the_samples_before_it():
    stage, _ = ingested(attitude(99.503, 101), depth(100.02), ping(0))
    stage.begin_survey()
    (first,) = stage.process(replace(ping(1), number=0))
    assert (first.context.number, first.context.depth.time_s.tolist(), stage.mended) == (0, [100.02], {})


def test_the_sigma_of_an_extrapolated_heading_adds_to_the_jitter():
    _, (done,) = ingested(replace(attitude(99.503, 101), heading_doubt_deg=0.3), ping(0))
    assert np.degrees(done.context.attitude.jitter_rad) == pytest.approx([0, 0, 0.3], abs=1e-3)


def test_an_element_far_off_its_row_is_refused():
    """Its place along the row would be out of order, and the kernels index by that."""
    head = SMALL.heads()[0]
    pitched_m = head.rx_position_m + head.rx_position_m[..., :1] * [0, 0, 0.18]
    check_head(replace(head, rx_position_m=pitched_m), (2, 12, 3000, 2), np.dtype("i2"))
    pitched_m[0, 5, 2] += 0.3
    with pytest.raises(InputError, match="off the line of its row"):
        check_head(replace(head, rx_position_m=pitched_m), (2, 12, 3000, 2), np.dtype("i2"))
