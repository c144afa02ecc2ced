"""The downlink's bytes, and what it chooses to send."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rtsas.topside.digests import Health, Line, Patch
from rtsas.topside.link import LinkStream, framed
from rtsas.topside.patches import FULL_SIDE, Draft
from rtsas.topside.pictures import unpacked
from rtsas.topside.thinning import TICK_S, Thinner
from watching import news_of, only, pictured, short_survey

SPECKLE = np.array([np.random.default_rng(0).gamma(4, 0.25, (FULL_SIDE,) * 2), np.ones((FULL_SIDE,) * 2)], np.float32)


def read(*chunks):
    stream = LinkStream(refused := Counter())
    return [digest for chunk in chunks for digest in stream.feed(chunk)], refused


@settings(max_examples=8)
@given(st.integers(1, 3000))
def test_the_ship_draws_what_the_vehicle_would_however_the_bytes_are_cut(size):
    sent = short_survey()[1][:6]
    data = b"".join(map(framed, sent))
    got, refused = read(*(data[start : start + size] for start in range(0, len(data), size)))
    assert not refused
    assert news_of(pictured(got)) | {"epoch": ""} == news_of(pictured(sent)) | {"epoch": ""}


@given(st.integers(1, 1000), st.binary(min_size=1, max_size=30))
def test_a_reader_that_joins_midway_or_meets_noise_loses_only_that_frame(at, noise):
    first, *rest = map(framed, only(Line, short_survey()[1]))
    for spoilt in (first[at:], first[: at + 9] + noise + first[at + 9 :]):
        assert [line.pose.number for line in read(b"".join([spoilt, *rest]))[0]][-len(rest) :] == list(range(1, 12))


def test_a_frame_that_is_newer_or_too_large_is_counted_with_its_cause():
    health = only(Health, short_survey()[1])[-1]
    newer, large = b"RTSL\2" + framed(health)[5:], framed(replace(health, phase="x" * 2**18))
    assert read(newer, large) == ([], {"it is of version 2, and this rtsas reads 1": 1, "malformed message": 1})


@example(0, 1e160, 0)
@given(st.floats(), st.floats(), st.floats())
def test_no_number_from_the_link_stops_the_page(north_m, range_m, size_m):
    digests = short_survey()[1]
    line, health = only(Line, digests)[5], only(Health, digests)[-1]
    pose = replace(line.pose, position_m=np.array([north_m, 0, 0]), altitude_m=size_m)
    odd = [
        replace(line, sides=tuple(replace(side, range_m=range_m) for side in line.sides)),
        replace(line, pose=pose),
        replace(health, pose=pose),
        replace(draft(0).shrunk(16).patch(), corner_m=np.array([north_m, 0]), size_m=size_m),
    ]
    assert news_of(pictured([health, *odd, health]))["status"]["headline"] == "Survey good"


def draft(number):
    pose = only(Line, short_survey()[1])[0].pose
    return Draft(pose.track_s, pose.origin_deg, np.array([6.4 * number, 10]), 6.4, 6.4 / FULL_SIDE, SPECKLE)


def flown(budget_bit_s, seconds, up_s=0, tiles_hz=5):
    """Ten lines a second and some tiles, then as long again of health alone. Gives each tick's bytes and digests."""
    digests, thinner, stream, ticks = short_survey()[1], Thinner(budget_bit_s), LinkStream(Counter()), []
    line, health = only(Line, digests)[5], only(Health, digests)[-1]
    for tick in range(round(2 * seconds / TICK_S)):
        now_s, number = tick * TICK_S, tick // 2
        if tick % 10 == 0:
            thinner.add(replace(health, disk_room_bytes=tick), now_s)
        if now_s < seconds and tick % 2 == 0:
            pose = replace(line.pose, number=number, position_m=np.array([0.15 * number, 0, 20]))
            thinner.add(replace(line, pose=pose, since=(0.15 * (number - 1), 0.0, 0.0)), now_s)
        if now_s < seconds and tick % (20 // tiles_hz) == 0:
            thinner.add(draft(tick), now_s)
        data = thinner.take() if now_s >= up_s else b""
        ticks.append((len(data), list(stream.feed(data))))
    return ticks


def assert_covers(lines, metres):
    stretches = sorted((line.since[0], line.pose.position_m[0]) for line in lines)
    assert [start for start, _ in stretches[1:]] == [end for _, end in stretches[:-1]]
    assert stretches[-1][1] - stretches[0][0] == pytest.approx(metres)


@pytest.mark.parametrize("budget_bit_s", [50e3, 100e3, 1e6])
def test_every_second_is_within_budget_status_is_prompt_and_the_map_has_no_hole(budget_bit_s):
    ticks = flown(budget_bit_s, 8)
    sizes = np.array([size for size, _ in ticks])
    second_bits = 8 * np.convolve(sizes + 66 * np.ceil(sizes / 1200), np.ones(21))
    assert min(0.8 * budget_bit_s, 600e3) < second_bits.max() <= budget_bit_s
    waits = [n - each.disk_room_bytes for n, (_, got) in enumerate(ticks) for each in only(Health, got)]
    assert len(waits) >= 30
    assert max(waits) * TICK_S <= 0.6
    got = [digest for _, digests in ticks for digest in digests]
    assert_covers(only(Line, got), 12)
    assert len(only(Patch, got)) == 40
    assert (len(only(Line, got)) == 80) == (budget_bit_s > 500e3)


def test_after_an_outage_the_present_comes_first_and_the_map_fills_in_coarser():
    ticks = flown(1e6, 22, up_s=20, tiles_hz=1)
    got = [digest for _, digests in ticks for digest in digests]
    assert (type(got[0]), got[0].disk_room_bytes, got[0].backlog > 30) == (Health, 400, True)
    lines = only(Line, got)
    assert next(line for line in lines if not line.late).pose.number > 190
    assert_covers(lines, 33)
    sides = {patch.corner_m[0]: len(unpacked(patch.picture.tobytes())[0]) for patch in only(Patch, got)}
    assert (len(sides), sides[min(sides)], sides[max(sides)]) == (22, FULL_SIDE // 8, FULL_SIDE)
    assert [*sides.values()][:4].count(FULL_SIDE) >= 1  # the present does not wait for the backlog
    assert len(news_of(pictured(got))["lines"]) < 30  # the waterfall is not sent back in time
