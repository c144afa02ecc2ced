from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from rtsas.navigation.delay.coherence_peak import coherence_peak, peak_position, shape_corrected
from rtsas.navigation.delay.overlap import find_overlap, overlap_centres, phase_centre_positions
from rtsas.sim.assess import trial
from rtsas.sim.course import Course
from support import SMALL, scenario, simulated

HEAD = SMALL.heads()[1]
LIVE = np.ones((4, 12), bool)


def paired(overlap):
    return np.append(overlap.earlier, overlap.later + 24)[overlap.channels]


@given(st.floats(-0.7, 0.7), st.floats(0.8, 2))
def test_a_gaussian_peak_is_found_without_bias(position, curvature):
    coherence = np.tile(0.8 * np.exp(-curvature * (np.arange(-1, 2)[:, None] - position) ** 2 / 2), 10)
    peak = coherence_peak(coherence, np.full(3, 200.0), np.ones(10, bool))
    assert (peak.position, peak.curvature) == pytest.approx((position, curvature), abs=1e-9)
    assert abs(peak_position(*coherence[:, 0], curvature) - position) < 0.01


@pytest.mark.parametrize("position", [-0.3, 0.2])
def test_the_bias_that_a_gaussian_leaves_with_uniform_apertures_is_taken_out(position):
    two_way = np.convolve(np.ones(500), np.ones(330))  # 50 and 33 mm, in steps of 0.1
    shape = np.correlate(two_way, two_way, "full")
    coherence = np.interp(
        330 * (np.arange(-1, 2) - position), np.arange(len(shape)) - shape.argmax(), shape / shape.max()
    )
    peak = coherence_peak(np.tile(coherence[:, None], 10), np.full(3, 200.0), np.ones(10, bool))
    assert abs(shape_corrected(peak, HEAD, 1500.0).position - position) < 2e-4 < 2e-3 < abs(peak.position - position)


def test_surge_has_no_bias_a_quarter_of_the_way_between_two_phase_centres():
    rig = replace(SMALL, speed_m_s=9.25 * 0.165, snr_db=15)
    errors = trial(*simulated(scenario(20, rig, course=Course(wander=0.1))))
    assert abs(errors.step_m[:, 0].mean()) < 0.025e-3


def test_sigma_matches_the_scatter_and_grows_as_the_peak_flattens():
    rng = np.random.default_rng(0)

    def peaks(outer):
        noisy = rng.normal(np.array([[outer], [0.8], [outer]]), 0.04, (300, 3, 60))
        found = [coherence_peak(each, np.full(3, 200.0), np.ones(60, bool)) for each in noisy]
        return np.std([peak.position for peak in found]), np.mean([peak.sigma for peak in found])

    scatter, sigma = peaks(0.35)
    flat_scatter, flat_sigma = peaks(0.7)
    assert (scatter / sigma, flat_scatter / flat_sigma) == pytest.approx((1, 1), abs=0.15)
    assert flat_sigma > 2.5 * sigma


@given(st.floats(-0.18, 0.18))
def test_paired_elements_share_phase_centres_ahead_hovering_and_astern(surge_m):
    overlap = find_overlap(HEAD, LIVE, surge_m)
    position = phase_centre_positions(HEAD, surge_m).ravel()
    apart = np.diff(position[paired(overlap)])[:, 0]
    assert np.abs(apart - overlap.offset[overlap.array_pair, overlap.diagonal]).max() < 1e-9
    assert np.abs(overlap.offset[:, 1]).max() < 0.5 + 1e-9
    assert overlap.counts[:, 1].all()
    forward_m = overlap_centres(HEAD, surge_m)[:, 0]
    assert forward_m[:2] / 2 == pytest.approx(forward_m[2:] / 2 + surge_m, abs=1e-12)


def test_no_overlap_beyond_half_the_row_and_none_with_a_dead_element():
    assert find_overlap(HEAD, LIVE, 0.19) is None
    live = LIVE.copy()
    live[0, 10] = False
    before = find_overlap(HEAD, LIVE, 0.15)
    after = find_overlap(HEAD, live, 0.15)
    assert 10 in paired(before)
    assert 10 not in paired(after)


@given(st.floats(-0.18, 0.18), st.sets(st.integers(0, 47), max_size=12))
def test_the_pairs_equal_those_that_numpy_finds(surge_m, dead):
    live = ~np.isin(np.arange(48), list(dead)).reshape(4, 12)
    position = phase_centre_positions(HEAD, surge_m)
    overlap = find_overlap(HEAD, live, surge_m)
    start, stop = (position[:, 0].max(), position[:, -1].min())
    assume(all(abs(each % 0.5 - 0.25) < 0.249 for each in (position[2, 0] - position[0, 0], stop - start)))  # no ties
    count = min(int(stop - start + 3.5), 8)
    expected = []
    for p, (a, b) in enumerate(HEAD.array_pairs):
        row_offset = position[b, 0] - position[a, 0]
        slots = []
        for shift in np.arange(-1, 2) - round(row_offset):
            slot = round((start + stop - row_offset - shift - count + 1) / 2 - position[a, 0] + 1e-9) + np.arange(count)
            slot = slot[(np.minimum(slot, slot + shift) >= 0) & (np.maximum(slot, slot + shift) < 12)]
            slots.append((slot[live[a, slot] & live[b, slot + shift]], shift))
        for d, (slot, shift) in enumerate(slots):
            expected += [[p, d, n, 12 * a + n, 12 * b + n + shift, n + d - 1 in slots[2 - d][0]] for n in slot]
    columns = overlap.array_pair, overlap.diagonal, overlap.slot, paired(overlap), overlap.balanced
    assert np.column_stack(columns).tolist() == expected
