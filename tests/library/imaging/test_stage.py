"""The live stage, fed by the rest of the chain."""

import weakref
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from points import PointPass
from rtsas.chain import STAGES, Chain
from rtsas.config import Config, ImagingConfig
from rtsas.imaging import stage as module
from rtsas.imaging.knots import normalised_power
from rtsas.imaging.stage import COARSENED, SKIPPED, Imaging
from rtsas.imaging.tiling import CUT_SHORT, Tiler
from rtsas.messages import CompressedPing, Navigation, Soundings, ping_time_s
from rtsas.sim.course import Course
from rtsas.sim.scenario import Target
from support import SMALL, scenario, simulated

SCENE = scenario(
    100,
    replace(SMALL, range_m=24, altitude_m=4),
    course=Course(heading_deg=0),
    targets=(Target(3, 15, 1), Target(4, -10, 1)),
    engine="fast",
)


@cache
def stage_inputs():
    return [m for topic, m in Chain(Config()).run(simulated(SCENE)[1]) if topic in STAGES["imaging"].inputs]


def streamed(messages, idle=lambda message: True, **settings):
    """The stage, its tiles, and how many came before the end. It works only when it is `idle`."""
    stage = Imaging(ImagingConfig(**settings))
    tiles = []
    for message in (*messages, None):
        count_before_flush = len(tiles)
        assert not (stage.process(message) if message else stage.flush())  # forming a tile would hold up the queue
        while stage.busy and (not message or idle(message)):
            tiles += stage.work()
    return stage, tiles, count_before_flush


def brightest(tiles, side):
    """The brightest pixel's position, and the rows' values there."""
    tile = max((each for each in tiles if each.side == side), key=lambda each: np.abs(each.image).max())
    pixel = np.unravel_index(np.abs(tile.image[0]).argmax(), tile.image.shape[1:])
    return tile.first_m + tile.pixel_m * np.array(pixel), tile.image[:, *pixel]


def assert_finds_the_targets(tiles, within_m=0.015):
    for side, true_m in zip((1, -1), simulated(SCENE)[0].targets_m, strict=True):
        assert np.abs(brightest(tiles, side)[0] - true_m[:2]).max() < within_m


@pytest.fixture(scope="module")
def undisturbed():
    return streamed(stage_inputs())


def test_tiles_stream_out_for_each_side_and_row_with_a_normalised_level(undisturbed):
    stage, tiles, count_before_flush = undisturbed
    assert (stage.rejected, stage.mended, stage.alarms()) == ({}, {}, [])
    assert count_before_flush >= len(tiles) / 2 - 1
    assert len({(each.name, *each.first_m) for each in tiles}) == len(tiles)
    assert all(each.image.shape == (2, 512, 512) and each.pixel_m <= min(each.resolution_m) for each in tiles)
    assert_finds_the_targets(tiles)
    assert np.abs(np.angle(np.divide(*brightest(tiles, 1)[1]))) < 0.3  # the surface is right, so the rows agree
    powers = []
    area_m2 = 0
    for tile in tiles:
        power, weight = normalised_power(tile)
        if (weight > 0.9).mean() > 0.1:
            powers.append(np.minimum(power, 300)[weight > 0.9].mean())
        area_m2 += np.count_nonzero(weight) * tile.pixel_m**2
    assert np.abs(10 * np.log10(powers)).max() < 2
    assert area_m2 == pytest.approx(2 * 15 * (23.7 - 2), rel=0.15)


def test_the_order_in_which_topics_arrive_changes_nothing(undisturbed):
    lags_s = {CompressedPing: 0.25, Navigation: 0, Soundings: 0.85}
    _, tiles, _ = streamed(sorted(stage_inputs(), key=lambda each: ping_time_s(each) + lags_s[type(each)]))
    assert [each.image.tobytes() for each in tiles] == [each.image.tobytes() for each in undisturbed[1]]


def test_lost_messages_cost_little_and_a_ping_with_no_position_is_counted(undisturbed):
    lost = {CompressedPing: (14,), Navigation: (60,), Soundings: range(16, 22)}
    stage, tiles, _ = streamed([m for m in stage_inputs() if getattr(m, "context", m).number not in lost[type(m)]])
    assert stage.rejected == {"a ping has no position, and is left out of the image": 1}
    assert_finds_the_targets(tiles)
    assert abs(brightest(tiles, -1)[1][0]) > 0.9 * abs(brightest(undisturbed[1], -1)[1][0])


@pytest.mark.long
def test_under_load_it_lowers_the_resolution_then_skips_tiles_and_raises_alarms(undisturbed, monkeypatch):
    def starved(half_s, quarter_s, skip_s):
        monkeypatch.setattr(module, "HALF_RESOLUTION_AFTER_S", half_s)
        monkeypatch.setattr(module, "QUARTER_RESOLUTION_AFTER_S", quarter_s)
        monkeypatch.setattr(module, "SKIP_AFTER_S", skip_s)
        return streamed(stage_inputs(), lambda _: False)[:2]

    for factor, (stage, tiles) in (2, starved(1, 100, 100)), (4, starved(1, 2, 100)):
        assert {(each.pixel_m, each.image.shape[1]) for each in tiles} == {(0.0125 * n, 512 / n) for n in (1, factor)}
        assert stage.mended == {COARSENED: sum(each.pixel_m > 0.0125 for each in tiles)}
        assert (stage.rejected, stage.alarms()) == ({}, ["short of time: lowering the resolution"])
        assert_finds_the_targets([each for each in tiles if each.pixel_m > 0.0125], 0.015 * factor)
    stage, tiles = starved(100, 100, 2)
    assert stage.rejected[SKIPPED] >= len(undisturbed[1]) - len(tiles) > 0
    assert stage.alarms() == ["short of time: skipping tiles"]


def test_a_vehicle_at_rest_holds_no_more_echoes_than_it_is_allowed():
    (ping,) = PointPass(1).pings([0, 9, 5])
    tiler = Tiler(ImagingConfig(memory_mb=16))
    held = []
    for number in range(300):
        numbered = replace(ping, number=number)
        tiler.add(numbered)
        held.append(weakref.ref(numbered))
        tiler.ready.clear()
        assert sum(each() is not None for each in held) * ping.nbytes < 16e6
    assert tiler.mended[CUT_SHORT]


def test_a_stage_that_never_gets_to_work_skips_tiles_to_keep_within_its_memory():
    stage = Imaging(ImagingConfig(memory_mb=16))
    for message in stage_inputs():
        stage.process(message)
        assert stage._tiler.held_bytes <= 16e6
    assert stage.rejected[SKIPPED]


def test_at_a_surveys_end_it_can_be_hurried_and_counts_what_it_abandons():
    stage = Imaging(ImagingConfig())
    tiles = []
    for message in stage_inputs():
        stage.process(message)
    stage.flush()
    waiting = len(stage._tiler.ready)
    stage.hurry()
    while not tiles:
        tiles += stage.work()
    stage.abandon()
    assert (tiles[0].pixel_m, stage.mended, stage.busy) == (0.05, {COARSENED: 1}, False)
    assert waiting / 2 < stage.rejected[SKIPPED] < waiting


@pytest.mark.parametrize("fault", ["a shorter range", "a dead row"])
def test_normalisation_holds_through_a_fault(fault):
    def with_fault(message):
        if not isinstance(message, CompressedPing):
            return message
        echoes = message.heads[0]
        late = message.context.number >= 30
        samples = echoes.samples * np.logspace(0, -2, echoes.samples.shape[2], dtype=np.float32)
        if late and fault == "a shorter range":
            samples = samples[..., : samples.shape[2] // 2].copy()
        live = echoes.live & np.array([[True], [not (late and fault == "a dead row")]])
        return replace(message, heads=(replace(echoes, samples=samples, live=live),))

    for tile in streamed(map(with_fault, stage_inputs()), coarsen=2)[1]:
        power, weight = normalised_power(tile)
        if (weight > 0.9).mean() > 0.1:
            assert abs(10 * np.log10(np.minimum(power, 100)[weight > 0.9].mean())) < 2
        assert np.sum(power[weight > 0] < 1e-5) < 20
