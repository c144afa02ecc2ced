"""Points, imaged from any path with any rig."""

from dataclasses import replace

import numpy as np
import pytest

from points import FLOOR_M, HEAD, Flight, Pass, coherence, look_of, peak, square, widths_m
from rtsas.imaging.autofocus import autofocus
from rtsas.imaging.records import packed, unpacked
from rtsas.imaging.surface import focus_surface
from rtsas.messages import SoundSpeed

POINT_M = np.array([2.2, 14.0, FLOOR_M])
NEAR = square(POINT_M, 0.101, 0.001)
METHODS = pytest.mark.parametrize("method", ["direct", "factorised"])


@pytest.fixture(scope="module")
def shots():
    return Pass().pings(POINT_M, np.exp(1j))


@METHODS
def test_a_point_has_its_place_its_phase_and_the_width_of_theory(shots, method):
    for row in look_of(shots, method=method).image(*NEAR):
        assert np.abs(peak(row, NEAR[0])[0] - POINT_M[:2]).max() < 0.0011
        assert np.angle(row[50, 50]) == pytest.approx(1, abs=0.03)
        assert widths_m(row, NEAR[0]) == pytest.approx(0.886 * np.array([0.025, 0.0125 / 0.94]), abs=0.0015)


def test_neither_overlap_nor_a_dead_element_changes_a_points_level():
    quick, slow = (Pass(round(36 / m_s), Flight(m_s, wander=0)).pings(POINT_M) for m_s in (1.5, 0.6))
    samples, live = unpacked(slow[0].record.samples), np.arange(24).reshape(2, 12) != 4
    samples[0, 4] = 1e4
    broken = [
        replace(s, record=replace(r, live=live, samples=np.where(live[..., None], r.samples, packed(samples))))
        for s, r in ((each, each.record) for each in slow)
    ]
    # The aperture is 1.46 m, or 88 phase centres, under a two-way pattern that averages 0.82.
    levels = [abs(look_of(each).image(*NEAR)[0, 50, 50]) for each in (quick, slow, broken)]
    assert levels == pytest.approx([72.5] * 3, rel=0.02)


def test_a_change_of_gain_or_of_the_fused_position_within_the_aperture_changes_nothing(shots):
    def louder(shot):
        record = replace(shot.record, samples=packed(8 * unpacked(shot.record.samples)), gain_db=20 * np.log10(8))
        return replace(shot, record=record, shift_m=np.array([0.3, 0.2, 0.1]))

    changed = [louder(each) if each.number < 10 else each for each in shots]
    assert np.abs(look_of(changed).image(*NEAR) - look_of(shots).image(*NEAR)).max() < 0.01


def test_the_image_moves_with_the_fused_position(shots):
    shift_m = np.array([4e6, -300.0, 25.0])
    moved = look_of([replace(each, shift_m=shift_m) for each in shots]).image(*square(POINT_M + shift_m, 0.101, 0.001))
    assert coherence(moved, look_of(shots).image(*NEAR)).real > 0.999


def test_coarsening_widens_a_point_each_way(shots):
    fine, coarse = (widths_m(look_of(shots, coarsen=n).image(*NEAR)[0], NEAR[0]) for n in (1, 2))
    assert coarse / fine == pytest.approx([1.85, 2], abs=0.2)


def test_a_head_does_not_image_the_other_side(shots):
    assert not look_of(shots).image(*square(POINT_M * [1, -1, 1], 0.5, 0.01)).any()


@METHODS
def test_a_whole_circle_resolves_a_fraction_of_the_wavelength(method):
    centre_m, head = np.array([0.01, 4.02, 2.0]), replace(HEAD, tx_position_m=np.array([0.0, 0.25, 0.05]))
    head = replace(head, rx_position_m=HEAD.rx_position_m - [0.4, 0, 0])
    shots = Pass(168, Flight(radius_m=4), head, range_m=6).pings(centre_m)
    grid, down_m = square(centre_m, 0.0101, 0.0001)
    image = look_of(shots, method=method).image(grid, down_m)[0]
    assert np.abs(peak(image, grid)[0] - centre_m[:2]).max() < 1.1e-4
    # A Bessel function is 0.179 wavelengths wide, over the cosine of the depression.
    assert widths_m(image, grid) == pytest.approx([0.179 * 0.005 / 0.887] * 2, abs=1.5e-4)


def test_bent_rays_put_a_point_where_it_is():
    """In a steady gradient a ray is an arc, whose travel time is known."""

    class Bent(Pass):
        def travel_s(self, ping, points_m):
            straight_s, sine = super().travel_s(ping, points_m)
            length_m, speed_m_s = 750 * straight_s, 1500 + gradient * points_m[:, 2]
            return 2 * np.arccosh(1 + (gradient * length_m) ** 2 / (2 * 1500 * speed_m_s)) / gradient, sine

    gradient, head = 2.0, replace(HEAD, tx_position_m=HEAD.tx_position_m - [0, 0, 0.05])
    shots = Bent(flight=Flight(wander=0), head=replace(head, rx_position_m=HEAD.rx_position_m - [0, 0, 0.05]))
    shots, water = shots.pings(POINT_M), SoundSpeed(1500, np.array([-1, 9.0]), 1500 + gradient * np.array([-1, 9]))
    grid, down_m = square(POINT_M, 0.201, 0.001)
    straight, bent = (
        look_of(each).image(grid, down_m)[0] for each in (shots, [replace(s, water=water) for s in shots])
    )
    assert abs(peak(straight, grid)[0][1] - POINT_M[1]) > 0.04
    assert np.abs(peak(bent, grid)[0] - POINT_M[:2]).max() < 0.0011


def test_the_surface_follows_a_slope_bridges_a_shadow_and_ignores_a_wild_sounding(shots):
    def true_m(north_m, east_m):
        return FLOOR_M + 0.1 * north_m - 0.05 * east_m

    east_m = np.delete(np.arange(5, 19, 0.2), slice(40, 45))
    sounded = []
    for shot in shots:
        floor = np.column_stack(np.broadcast_arrays(shot.tx_m[0], east_m, true_m(shot.tx_m[0], east_m), 0.01))
        floor[30, 2] -= 3 * (shot.number == 12)
        sounded.append(replace(shot, floor=floor))
    grid, _ = square([2.4, 12.5, 0], 3, 0.05)
    expected_m = true_m(grid.axes_m[0][:, None], grid.axes_m[1])
    assert np.abs(focus_surface([look_of(sounded)], grid) - expected_m).max() < 0.01
    assert np.unique(
        [focus_surface([look_of(sounded)], grid, 7.0), focus_surface([look_of(shots)], grid)]
    ).tolist() == [
        FLOOR_M,
        7,
    ]


def test_autofocus_sharpens_points_that_sway_has_blurred():
    points_m = POINT_M + np.array([[0, 0, 0], [0.5, 0.4, 0], [-0.45, -0.5, 0], [0.2, -0.2, 0]])
    grid, down_m = square(POINT_M, 1.5, 0.005)
    sharp, blurred = (
        look_of(Pass().pings(points_m, noise=0.5, error_m=size_m * np.sin(np.arange(24) * 0.6)))
        for size_m in (0, 0.002)
    )

    def top(look):
        return np.abs(look.image(grid, down_m)).max() / np.abs(sharp.image(grid, down_m)).max()

    assert top(blurred) < 0.65
    assert autofocus(blurred, grid, down_m)
    assert top(blurred) > 0.95


def test_autofocus_leaves_speckle_and_a_sharp_point_alone(shots):
    for each in (Pass().pings(POINT_M, 0, noise=1), shots):
        assert not autofocus(look := look_of(each), *square(POINT_M, 1, 0.01))
        assert not look.error_m.any()
