from dataclasses import replace

import numpy as np
import pytest

from rtsas.bathymetry.prior import smooth_profile
from rtsas.bathymetry.stage import Bathymetry
from rtsas.chain import Chain
from rtsas.config import Config
from support import scenario, simulated


def test_the_prior_keeps_relief_bridges_gaps_and_loses_noise():
    range_m = np.r_[12:40, 46:70].astype(float)
    floor_m = 30 + 0.4 * np.sin(range_m / 4)
    profile = smooth_profile(range_m, floor_m + 0.05 * (-1) ** range_m, np.ones(len(range_m)), 6.4)
    error_m = np.abs(profile.down_m - 30 - 0.4 * np.sin(profile.range_m / 4))
    assert error_m[(profile.range_m > 15) & (profile.range_m < 37)].max() < 0.01
    assert error_m[(profile.range_m > 37) & (profile.range_m < 49)].max() < 0.12


@pytest.fixture(scope="module")
def streams():
    heard = {}
    for topic, message in Chain(Config()).run(simulated(scenario(6))[1]):
        heard.setdefault(topic, []).append(message)
    return heard


def test_soundings_lie_a_metre_apart_from_steeper_than_45_degrees(streams):
    navigation = streams["navigation"][-1]
    for head in streams["soundings"][-1].heads:
        leg_m = head.position_m - navigation.position_m
        ground_m = np.hypot(leg_m[:, 0], leg_m[:, 1])
        assert np.abs(np.diff(ground_m) - 1).max() < 0.15  # one that is lit unevenly lies towards its echo
        assert ground_m[0] < leg_m[0, 2] + 1


@pytest.mark.parametrize("first", ["compressed", "navigation"])
def test_the_order_in_which_the_two_inputs_arrive_does_not_matter(streams, first):
    stage = Bathymetry(Config().bathymetry)
    second = {"compressed": "navigation", "navigation": "compressed"}[first]
    done = [each for message in streams[first] + streams[second] for each in stage.process(message)]
    for got, expected in zip(done, streams["soundings"], strict=True):
        assert np.array_equal(got.heads[0].position_m, expected.heads[0].position_m)


def test_pings_without_navigation_are_counted_and_not_kept(streams):
    stage = Bathymetry(Config().bathymetry)
    pings = streams["compressed"]
    done = [each for message in [*pings[:3], streams["navigation"][1]] for each in stage.process(message)]
    assert ([each.number for each in done], stage.dropped) == ([1], {"no navigation": 1})
    for number in range(10, 110):
        stage.process(replace(pings[0], context=replace(pings[0].context, number=number)))
    assert stage.dropped["navigation too late"] > 50
    stage.flush()
    assert stage.dropped.total() == 102
