"""Points, imaged from any path with any rig."""

from dataclasses import replace

import numpy as np
import pytest

from points import FLOOR_M, HEAD, PointPass, VehicleTrack, aperture_of, coherence, peak, square, widths_m
from rtsas.imaging.autofocus import autofocus
from rtsas.imaging.bfloat16 import from_bfloat16, to_bfloat16
from rtsas.imaging.surface import focus_surface
from rtsas.messages import SoundSpeed

POINT_M = np.array([2.2, 14.0, FLOOR_M])
NEAR = square(POINT_M, 0.101, 0.001)
METHODS = pytest.mark.parametrize("method", ["direct", "factorised"])


@pytest.fixture(scope="module")
def pings():
    return PointPass().pings(POINT_M, np.exp(1j))


@METHODS
def test_a_point_has_its_true_position_and_phase_and_the_theoretical_width(pings, method):
    for row in aperture_of(pings, method=method).image(*NEAR):
        assert np.abs(peak(row, NEAR[0])[0] - POINT_M[:2]).max() < 0.0011
        assert np.angle(row[50, 50]) == pytest.approx(1, abs=0.03)
        assert widths_m(row, NEAR[0]) == pytest.approx(0.886 * np.array([0.025, 0.0125 / 0.94]), abs=0.0015)


def test_neither_overlap_nor_a_dead_element_changes_a_points_level():
    quick, slow = (PointPass(round(36 / m_s), VehicleTrack(m_s, wander=0)).pings(POINT_M) for m_s in (1.5, 0.6))
    samples = from_bfloat16(slow[0].record.samples)
    live = np.arange(24).reshape(2, 12) != 4
    samples[0, 4] = 1e4

    def with_dead_element(ping):
        mixed = np.where(live[..., None], ping.record.samples, to_bfloat16(samples))
        return replace(ping, record=replace(ping.record, live=live, samples=mixed))

    broken = [with_dead_element(ping) for ping in slow]
    # The aperture is 1.46 m, or 88 phase centres, under a two-way pattern that averages 0.82.
    levels = [abs(aperture_of(each).image(*NEAR)[0, 50, 50]) for each in (quick, slow, broken)]
    assert levels == pytest.approx([72.5] * 3, rel=0.02)


def test_a_change_of_gain_or_of_the_fused_position_within_the_aperture_changes_nothing(pings):
    def louder(ping):
        record = replace(
            ping.record, samples=to_bfloat16(8 * from_bfloat16(ping.record.samples)), gain_db=20 * np.log10(8)
        )
        return replace(ping, record=record, shift_m=np.array([0.3, 0.2, 0.1]))

    changed = [louder(each) if each.number < 10 else each for each in pings]
    assert np.abs(aperture_of(changed).image(*NEAR) - aperture_of(pings).image(*NEAR)).max() < 0.01


def test_the_image_moves_with_the_fused_position(pings):
    shift_m = np.array([4e6, -300.0, 25.0])
    moved = aperture_of([replace(each, shift_m=shift_m) for each in pings]).image(
        *square(POINT_M + shift_m, 0.101, 0.001)
    )
    assert coherence(moved, aperture_of(pings).image(*NEAR)).real > 0.999


def test_coarsening_widens_a_point_each_way(pings):
    fine, coarse = (widths_m(aperture_of(pings, coarsen=n).image(*NEAR)[0], NEAR[0]) for n in (1, 2))
    assert coarse / fine == pytest.approx([1.85, 2], abs=0.2)


def test_a_head_does_not_image_the_other_side(pings):
    assert not aperture_of(pings).image(*square(POINT_M * [1, -1, 1], 0.5, 0.01)).any()


@METHODS
def test_a_whole_circle_resolves_a_fraction_of_the_wavelength(method):
    centre_m = np.array([0.01, 4.02, 2.0])
    head = replace(HEAD, tx_position_m=np.array([0.0, 0.25, 0.05]))
    head = replace(head, rx_position_m=HEAD.rx_position_m - [0.4, 0, 0])
    pings = PointPass(168, VehicleTrack(radius_m=4), head, range_m=6).pings(centre_m)
    grid, down_m = square(centre_m, 0.0101, 0.0001)
    image = aperture_of(pings, method=method).image(grid, down_m)[0]
    assert np.abs(peak(image, grid)[0] - centre_m[:2]).max() < 1.1e-4
    # A Bessel function is 0.179 wavelengths wide, over the cosine of the depression.
    assert widths_m(image, grid) == pytest.approx([0.179 * 0.005 / 0.887] * 2, abs=1.5e-4)


def test_the_refraction_correction_puts_a_point_at_its_true_position():
    """In a steady gradient a ray is an arc, whose travel time is known."""

    class RefractedPass(PointPass):
        def travel_s(self, number, points_m):
            straight_s, sine = super().travel_s(number, points_m)
            length_m = 750 * straight_s
            speed_m_s = 1500 + gradient * points_m[:, 2]
            return 2 * np.arccosh(1 + (gradient * length_m) ** 2 / (2 * 1500 * speed_m_s)) / gradient, sine

    gradient = 2.0
    head = replace(HEAD, tx_position_m=HEAD.tx_position_m - [0, 0, 0.05])
    head = replace(head, rx_position_m=HEAD.rx_position_m - [0, 0, 0.05])
    pings = RefractedPass(track=VehicleTrack(wander=0), head=head).pings(POINT_M)
    water = SoundSpeed(1500, np.array([-1, 9.0]), 1500 + gradient * np.array([-1, 9]))
    grid, down_m = square(POINT_M, 0.201, 0.001)
    straight, bent = (
        aperture_of(each).image(grid, down_m)[0] for each in (pings, [replace(ping, water=water) for ping in pings])
    )
    assert abs(peak(straight, grid)[0][1] - POINT_M[1]) > 0.04
    assert np.abs(peak(bent, grid)[0] - POINT_M[:2]).max() < 0.0011


def test_the_surface_follows_a_slope_bridges_a_shadow_and_ignores_an_outlier(pings):
    def true_m(north_m, east_m):
        return FLOOR_M + 0.1 * north_m - 0.05 * east_m

    east_m = np.delete(np.arange(5, 19, 0.2), slice(40, 45))
    sounded = []
    for ping in pings:
        soundings_m = np.column_stack(np.broadcast_arrays(ping.tx_m[0], east_m, true_m(ping.tx_m[0], east_m), 0.01))
        if ping.number == 12:
            soundings_m[30, 2] -= 3
        sounded.append(replace(ping, soundings_m=soundings_m))
    grid, _ = square([2.4, 12.5, 0], 3, 0.05)
    expected_m = true_m(grid.axes_m[0][:, None], grid.axes_m[1])
    assert np.abs(focus_surface([aperture_of(sounded)], grid) - expected_m).max() < 0.01
    given_m = focus_surface([aperture_of(sounded)], grid, 7.0)
    unsounded_m = focus_surface([aperture_of(pings)], grid)
    assert np.unique([given_m, unsounded_m]).tolist() == [FLOOR_M, 7]


def test_autofocus_sharpens_points_that_sway_has_blurred():
    points_m = POINT_M + np.array([[0, 0, 0], [0.5, 0.4, 0], [-0.45, -0.5, 0], [0.2, -0.2, 0]])
    grid, down_m = square(POINT_M, 1.5, 0.005)
    sharp, blurred = (
        aperture_of(PointPass().pings(points_m, noise=0.5, path_error_m=size_m * np.sin(np.arange(24) * 0.6)))
        for size_m in (0, 0.002)
    )

    def relative_peak(aperture):
        return np.abs(aperture.image(grid, down_m)).max() / np.abs(sharp.image(grid, down_m)).max()

    assert relative_peak(blurred) < 0.65
    assert autofocus(blurred, grid, down_m)
    assert relative_peak(blurred) > 0.95


def test_autofocus_leaves_speckle_and_a_sharp_point_alone(pings):
    for each in (PointPass().pings(POINT_M, 0, noise=1), pings):
        aperture = aperture_of(each)
        assert not autofocus(aperture, *square(POINT_M, 1, 0.01))
        assert not aperture.path_error_m.any()


def test_autofocus_leaves_an_aperture_alone_if_its_points_give_no_echo(pings, monkeypatch):
    """As a tile's may, across a band of the record with no echo."""
    aperture = aperture_of(pings)
    histories = aperture.phase_histories
    monkeypatch.setattr(aperture, "phase_histories", lambda *arguments: 0 * histories(*arguments))
    assert not autofocus(aperture, *square(POINT_M, 1, 0.01))
