from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.bus.wire import Letter, encode
from rtsas.config import IngestConfig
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
    clean, rng = attitude(99.503, 130), np.random.default_rng(0)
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
    (_, (shuffled,)), (_, (plain,)) = ingested(*(messages[n] for n in order), rest), ingested(*messages, rest)
    assert list(map(bytes, encode(Letter("", 0, shuffled)))) == list(map(bytes, encode(Letter("", 0, plain))))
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


def test_position_is_carried_forward_to_the_ping_across_the_date_line():
    position = Position(np.array([99.7, 99.9]), np.array([[10, 179.9999], [10.0002, -179.9999]]), geographic=True)
    _, (done,) = ingested(attitude(99.503, 101), position, ping(0))
    assert done.context.position.coordinates[0] == pytest.approx([10.0003, -179.9998], abs=1e-9)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (ping(0), "does not rise"),
        (replace(ping(1), time_s=np.nan), "time is not finite"),
        (replace(ping(1), heads=()), "0 heads"),
        (replace(ping(1), heads=ping(1).heads * 2), "same name"),
        (ping(1, np.full((2, 12, 3000), np.nan, np.complex64)), "not finite"),
        (ping(1, np.ones((2, 11, 3000, 2), np.int16)), "2 rows of 11"),
        (ping(1, np.ones(5, np.int16)), "shape"),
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
