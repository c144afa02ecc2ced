"""Factorised backprojection: a row's elements are formed into beams, and only the beams are taken to the pixels.

Only the beams and ranges that the pixels need are formed.
"""

import numpy as np
from numpy import float32

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.imaging.beam import Beam, BeamWindow
from rtsas.imaging.beamforming import (
    BEAM_UPSAMPLING,
    FILTER_MARGIN,
    SEGMENT_SAMPLES,
    BeamFanPlan,
    FocusingGeometry,
    form_beams,
)
from rtsas.imaging.blocks import PixelSums
from rtsas.imaging.direct import WeightedEchoes, accumulate_product, sample_span
from rtsas.imaging.travel_times import (
    BlockRays,
    FocusScene,
    PingTrajectory,
    ReceiverArray,
    excess_path_and_sine,
    path_expansion,
    path_limits_m,
    trace_to_blocks,
)
from rtsas.imaging.upsampling import PHASES
from rtsas.kernels.jit import inlined
from rtsas.kernels.lanes import LANES, aligned, clip, load, neighbours, phasor, store, store_whole
from rtsas.kernels.typed import typed_kernel

LINEAR_INTERPOLATION_RATES = PHASES, BEAM_UPSAMPLING  # in sample rates, for `design_taps`
MIN_ELEMENTS = 3  # a shorter row is backprojected directly
# How finely the fan is sampled, for linear interpolation between its beams. Empirical.
_BEAMS_PER_ROW_BEAMWIDTH = 2.5
_MIN_BEAMS_PER_HALF_WIDTH = 4  # of the processing beam

_BLOCK_ANGLE_MARGIN = 1.1  # on the angle that a block's radius subtends; empirical
_MIN_COSINE2 = 0.01  # keeps the transmitter's offset finite near endfire
_NO_BEAM = 1 << 40  # beyond any beam's number


def fan_sine_step(beam: Beam, row_length_m: float) -> float:
    """The spacing of the beams."""
    shortest_wavelength_m = beam.sound_speed_m_s / (beam.head.carrier_hz + beam.head.bandwidth_hz / 2)
    return min(
        shortest_wavelength_m / row_length_m / _BEAMS_PER_ROW_BEAMWIDTH,
        beam.half_width_sine / _MIN_BEAMS_PER_HALF_WIDTH,
    )


@inlined
def _plan_beams(echoes: WeightedEchoes, row: int, sine_step: float, traced: BlockRays, radius_m: Floats) -> BeamFanPlan:
    """For each segment of range, the first and last beams that any block reads."""
    first_sample, samples = sample_span(echoes, traced, radius_m, row)
    first_sample -= FILTER_MARGIN
    segments = -(-(samples + 2 * FILTER_MARGIN) // SEGMENT_SAMPLES)
    first_beam = np.full(segments, _NO_BEAM)
    last_beam = np.full(segments, -_NO_BEAM)
    for n in range(len(traced.block)):
        ray = traced.rays[n, row]
        block_radius_m = radius_m[traced.block[n]]
        margin_sine = block_radius_m * ray.curvature_per_m
        margin_sine *= _BLOCK_ANGLE_MARGIN + margin_sine
        lowest_beam = max(ray.rx_sine - margin_sine, -1.0) / sine_step
        highest_beam = min(ray.rx_sine + margin_sine, 1.0) / sine_step
        shortest_m, longest_m = path_limits_m(ray, block_radius_m)
        nearest_sample = (shortest_m - echoes.first_path_m) * echoes.samples_per_m - first_sample
        farthest_sample = (longest_m - echoes.first_path_m) * echoes.samples_per_m - first_sample
        segment_start = max(int((nearest_sample - FILTER_MARGIN) / SEGMENT_SAMPLES), 0)
        segment_stop = min(int((farthest_sample + 1 + FILTER_MARGIN) / SEGMENT_SAMPLES) + 1, segments)
        for segment in range(segment_start, segment_stop):
            first_beam[segment] = min(first_beam[segment], int(np.floor(lowest_beam)))
            last_beam[segment] = max(last_beam[segment], int(np.floor(highest_beam)) + 1)
    return BeamFanPlan(sine_step, first_sample, first_beam, last_beam)


@inlined
def _clip_to_window(plan: BeamFanPlan, aim_sine: float, cutoff_sine: float) -> BeamFanPlan:
    """A beam beyond the cutoff is zero, so one such beam on each side stands for all of them."""
    lowest = int(np.floor((aim_sine - cutoff_sine) / plan.sine_step))
    highest = int(np.floor((aim_sine + cutoff_sine) / plan.sine_step)) + 1
    first_beam = np.minimum(np.maximum(plan.first_beam, lowest), highest)
    last_beam = np.maximum(np.minimum(plan.last_beam, highest), lowest)
    return BeamFanPlan(plan.sine_step, plan.first_sample, first_beam, last_beam)


@inlined
def _offsets_from_centre_m(array: ReceiverArray, row: int) -> Floats:
    """(E, 3) of a row's elements."""
    offset_m = array.element_m[row].copy()
    for element in range(len(offset_m)):
        for i in range(3):
            offset_m[element, i] -= array.row_centre_m[row, i]
    return offset_m


@inlined
def _focusing_geometry(offset_m: Floats, axis: Floats, traced: BlockRays, row: int) -> FocusingGeometry:
    # The transmitter's offset at the time of reception follows from the bistatic angle of a typical ray.
    ray = traced.rays[len(traced.block) // 2, row]
    cosine2 = max(1 - ray.rx_sine**2, _MIN_COSINE2)
    tx_along_m = -2 * ray.bistatic_sine / (ray.curvature_per_m * cosine2)

    outwards = traced.look_direction_body - axis * (axis * traced.look_direction_body).sum()
    outwards /= max(np.sqrt((outwards * outwards).sum()), 1e-12)
    elements = len(offset_m)
    along_m = np.empty(elements)
    outward_m = np.empty(elements)
    distance_m = np.empty(elements)
    for element in range(elements):
        x = offset_m[element, 0]
        y = offset_m[element, 1]
        z = offset_m[element, 2]
        along_m[element] = x * axis[0] + y * axis[1] + z * axis[2]
        outward_m[element] = x * outwards[0] + y * outwards[1] + z * outwards[2]
        distance_m[element] = np.sqrt(x * x + y * y + z * z)
    return FocusingGeometry(along_m, outward_m, distance_m, tx_along_m)


@inlined
def _max_curvature_per_m(traced: BlockRays, row: int) -> float:
    curvature_per_m = 0.0
    for n in range(len(traced.block)):
        curvature_per_m = max(curvature_per_m, traced.rays[n, row].curvature_per_m)
    return curvature_per_m


@inlined
def _backproject_beams(
    beams: Complexes,
    plan: BeamFanPlan,
    echoes: WeightedEchoes,
    row: int,
    traced: BlockRays,
    offset_m: Floats32,
    sums: Floats32,
) -> None:
    """Reads the (beams, samples) fan at each pixel, bilinearly, and adds it to the sums with its carrier restored."""
    points = offset_m.shape[2]
    beam_samples = beams.shape[1]
    lowest_beam = plan.first_beam.min()
    # For each pixel of one block: where to read the fan, and the carrier to multiply it by.
    sample_index = aligned(points).view(np.int32)
    beam_index = aligned(points).view(np.int32)
    sample_fraction = aligned(points)
    beam_fraction = aligned(points)
    carrier_cos = aligned(points)
    carrier_sin = aligned(points)

    samples_per_m = float32(BEAM_UPSAMPLING * echoes.samples_per_m)
    cycles_per_m = float32(echoes.cycles_per_m)
    beams_per_sine = float32(1 / plan.sine_step)
    last_sample = float32(beam_samples - 2)
    last_beam = float32((len(beams) - 1) * (1 - 1e-6))  # just short of it, since the next beam is read too
    for n in range(len(traced.block)):
        block = traced.block[n]
        ray = traced.rays[n, row]
        expansion = path_expansion(ray)
        echo_sample = (ray.path_m - echoes.first_path_m) * echoes.samples_per_m
        centre_sample = float32(BEAM_UPSAMPLING * (echo_sample - plan.first_sample))
        centre_cycles = float32(ray.path_m * echoes.cycles_per_m % 1)
        centre_beam = float32(ray.rx_sine / plan.sine_step - lowest_beam)
        for i in range(0, points, LANES):
            excess_path_m, excess_sine = excess_path_and_sine(offset_m, block, i, expansion)
            cos, sin = phasor(centre_cycles + excess_path_m * cycles_per_m)
            sample = clip(centre_sample + excess_path_m * samples_per_m, 0.0, last_sample)
            store(sample_fraction, i, store_whole(sample_index, i, sample))
            beam = clip(centre_beam + excess_sine * beams_per_sine, 0.0, last_beam)
            store(beam_fraction, i, store_whole(beam_index, i, beam))
            store(carrier_cos, i, cos)
            store(carrier_sin, i, sin)
        for i in range(points):
            sample_index[i] += beam_index[i] * np.int32(beam_samples)
        for i in range(0, points, LANES):
            real0, imag0, real1, imag1 = neighbours(beams, 0, sample_index, i)
            in_range = load(sample_fraction, i)
            real = real0 + in_range * (real1 - real0)
            imag = imag0 + in_range * (imag1 - imag0)
            real0, imag0, real1, imag1 = neighbours(beams, beam_samples, sample_index, i)  # of the next beam
            in_angle = load(beam_fraction, i)
            real = real + in_angle * (real0 + in_range * (real1 - real0) - real)
            imag = imag + in_angle * (imag0 + in_range * (imag1 - imag0) - imag)
            accumulate_product(sums, 2 * points * block + i, real, imag, load(carrier_cos, i), load(carrier_sin, i))


@typed_kernel
def add_beams(
    echoes: WeightedEchoes,
    ping: PingTrajectory,
    array: ReceiverArray,
    window: BeamWindow,
    sine_step: float,
    scene: FocusScene,
    sums: PixelSums,
) -> bool:
    """As `add_elements`, through beams `sine_step` apart."""
    traced = trace_to_blocks(ping, array, array.row_centre_m, window, scene)
    if not len(traced.block):
        return False
    for row in range(len(sums)):
        offset_m = _offsets_from_centre_m(array, row)
        geometry = _focusing_geometry(offset_m, array.axis, traced, row)
        # The window applies at each element's phase centre, whose angle differs from that at the row's centre.
        max_offset_m = abs(geometry.tx_along_m) + np.abs(offset_m).max()
        cutoff_sine = window.cutoff_sine + max_offset_m * _max_curvature_per_m(traced, row)
        plan = _plan_beams(echoes, row, sine_step, traced, scene.blocks.radius_m)
        plan = _clip_to_window(plan, window.aim_sine, cutoff_sine)
        if plan.last_beam.max() > plan.first_beam.min() and echoes.weights[row].any():
            beams = form_beams(echoes, row, window, geometry, plan)
            _backproject_beams(beams, plan, echoes, row, traced, scene.blocks.offset_m, sums[row])
    return True
