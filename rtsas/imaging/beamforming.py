"""The first step of factorised backprojection: a row's elements are formed into a fan of beams.

The beams are sampled in slant range and in the sine of the angle to the row as it lies at reception, so they do not
depend on the focus surface. They have true time delays, and are refocused for each short segment of range.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32

from rtsas.arrays import Complexes, Floats, Floats32, Ints
from rtsas.imaging.beam import BeamWindow, beam_weight
from rtsas.imaging.direct import WeightedEchoes
from rtsas.imaging.upsampling import COMPLEX_LANES, PHASES, TAPS, design_taps, upsample
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.lanes import LANES, aligned, alternate, broadcast, clip, load, phasor, store, store_whole, times_j
from rtsas.signal.matched_filter import MIN_OVERSAMPLING

BEAM_UPSAMPLING = 2  # the beams' sample rate over the echoes'
SEGMENT_SAMPLES = 4 * COMPLEX_LANES  # samples of a beam that share one focus. `_sum_segment` is unrolled for this
FILTER_MARGIN = TAPS // 2  # samples that upsampling a beam needs on each side
_HALF_SAMPLE_TAPS = design_taps(1 / MIN_OVERSAMPLING, 1.0, (), False)[PHASES // 2]
_PHASE_BITS = PHASES.bit_length() - 1


class FocusingGeometry(NamedTuple):
    """The offsets of E elements from their row's centre, in the plane of the row and the pixels."""

    along_m: Floats  # (E,) along the row
    outward_m: Floats  # (E,) square to it, towards the pixels
    distance_m: Floats  # (E,) in three dimensions
    tx_along_m: float  # the transmitter's offset


class BeamFanPlan(NamedTuple):
    """The beams to form in each of G segments of range. Beam b is steered to a sine of b `sine_step`."""

    sine_step: float
    first_sample: int  # of the first segment
    first_beam: Ints  # (G,)
    last_beam: Ints  # (G,) inclusive


@inlined
def _sum_segment(upsampled: Floats32, first: int, starts: Ints, weights: Floats32, out: Floats32, at: int) -> None:
    """One segment of one beam: the sum of N stretches of samples, from (N,) `starts`, with (2, N) complex weights."""
    cos0 = cos1 = cos2 = cos3 = broadcast(0.0)
    sin0 = sin1 = sin2 = sin3 = broadcast(0.0)
    for n in range(len(starts)):
        start = first + starts[n]
        cos = weights[0, n]
        sin = weights[1, n]
        samples0 = load(upsampled, start)
        samples1 = load(upsampled, start + LANES)
        samples2 = load(upsampled, start + 2 * LANES)
        samples3 = load(upsampled, start + 3 * LANES)
        cos0 = cos0 + cos * samples0
        cos1 = cos1 + cos * samples1
        cos2 = cos2 + cos * samples2
        cos3 = cos3 + cos * samples3
        sin0 = sin0 + sin * samples0
        sin1 = sin1 + sin * samples1
        sin2 = sin2 + sin * samples2
        sin3 = sin3 + sin * samples3
    store(out, at, cos0 + times_j(sin0))
    store(out, at + LANES, cos1 + times_j(sin1))
    store(out, at + 2 * LANES, cos2 + times_j(sin2))
    store(out, at + 3 * LANES, cos3 + times_j(sin3))


@inlined
def _upsample_beams(beams: Floats32, plan: BeamFanPlan) -> Complexes:
    """Doubles the beams' sample rate, so that linear interpolation is accurate. Each has LANES floats of padding."""
    first_beam = plan.first_beam
    last_beam = plan.last_beam
    lowest_beam = first_beam.min()
    out_floats = 2 * BEAM_UPSAMPLING * SEGMENT_SAMPLES * len(first_beam)
    out = aligned(len(beams) * out_floats)
    for beam in range(len(beams)):
        for segment in range(len(first_beam)):
            for i in range(2 * SEGMENT_SAMPLES * segment, 2 * SEGMENT_SAMPLES * (segment + 1), LANES):
                at = beam * beams.shape[1] + LANES + i
                first_half = broadcast(0.0)
                second_half = broadcast(0.0)
                if first_beam[segment] <= lowest_beam + beam <= last_beam[segment]:
                    midpoints = broadcast(0.0)
                    for tap in range(FILTER_MARGIN):  # the filter is symmetric
                        pair = load(beams, at - 2 * tap) + load(beams, at + 2 * tap + 2)
                        midpoints += _HALF_SAMPLE_TAPS[FILTER_MARGIN + tap] * pair
                    first_half, second_half = alternate(load(beams, at), midpoints)
                store(out, beam * out_floats + 2 * i, first_half)
                store(out, beam * out_floats + 2 * i + LANES, second_half)
    return out.view(np.complex64).reshape(len(beams), -1)


@kernel()
def form_beams(
    echoes: WeightedEchoes, row: int, window: BeamWindow, geometry: FocusingGeometry, plan: BeamFanPlan
) -> Complexes:
    """One row's (beams, samples), from the plan's lowest beam and first sample, upsampled by BEAM_UPSAMPLING."""
    live = np.flatnonzero(echoes.weights[row])
    padded_count = len(live) + -len(live) % LANES
    segments = len(plan.first_beam)
    lowest_beam = plan.first_beam.min()

    # Upsample each live element, with a margin at each end for the longest steering delay.
    margin_step = COMPLEX_LANES // 2  # so that the two margins make whole vectors
    margin = margin_step * (int(geometry.distance_m.max() * echoes.samples_per_m / margin_step) + 1)
    samples = segments * SEGMENT_SAMPLES + 2 * margin
    upsampled = aligned(len(live) * 2 * PHASES * samples).reshape(-1, 2 * PHASES * samples)
    scratch = aligned(2 * (samples + TAPS))
    element_along_m = np.zeros(padded_count, float32)
    element_outward_m = np.zeros(padded_count, float32)
    element_distance_m2 = np.zeros(padded_count, float32)
    element_weight = np.zeros(padded_count, float32)
    for n, element in enumerate(live):
        upsample(
            echoes.samples[row, element], plan.first_sample - margin, samples, echoes.taps, False, scratch, upsampled[n]
        )
        element_along_m[n] = geometry.along_m[element]
        element_outward_m[n] = geometry.outward_m[element]
        element_distance_m2[n] = geometry.distance_m[element] ** 2
        # Linear interpolation between beams attenuates the ends of the row, so they are pre-emphasised.
        droop = np.sinc(geometry.along_m[element] * plan.sine_step * echoes.cycles_per_m) ** 2
        element_weight[n] = echoes.weights[row, element] / droop

    beam_count = plan.last_beam.max() - lowest_beam + 1
    beam_floats = 2 * segments * SEGMENT_SAMPLES + 2 * LANES
    beams = aligned(beam_count * beam_floats).reshape(beam_count, beam_floats)
    beams[:] = 0
    # Each element is read between an earlier and a later upsampled sample, so it has two starts and two weights.
    delays = np.empty((beam_count, padded_count), np.int32)  # in upsampled samples
    starts = np.empty(2 * len(live), np.int64)
    weight_count = len(live) + padded_count
    weights = np.empty((beam_count, 2, weight_count), float32)
    max_delay = float32(2 * PHASES * margin - 2)
    for segment in range(segments):
        middle_sample = plan.first_sample + (segment + 0.5) * SEGMENT_SAMPLES
        focus_m = max(float32((echoes.first_path_m + middle_sample / echoes.samples_per_m) / 2), float32(1e-9))
        beam_start = plan.first_beam[segment] - lowest_beam
        beam_stop = plan.last_beam[segment] - lowest_beam + 1

        # Each beam's delays and weights.
        for beam in range(beam_start, beam_stop):
            sine = float32((lowest_beam + beam) * plan.sine_step)
            cosine2 = max(float32(1) - sine * sine, float32(0))
            # Backwards, since the last vector's padding spills over the weights of the later samples.
            for i in range(padded_count - LANES, -1, -LANES):
                along_m = load(element_along_m, i)
                weight = load(element_weight, i)
                towards_focus_m = along_m * sine + load(element_outward_m, i) * np.sqrt(cosine2)
                # The element's range less the centre's, in a form that does not cancel in float32.
                excess_range_m2 = load(element_distance_m2, i) - (focus_m + focus_m) * towards_focus_m
                excess_path_m = excess_range_m2 / (np.sqrt(abs(focus_m * focus_m + excess_range_m2)) + focus_m)
                phase_centre_sine = sine - (along_m + float32(geometry.tx_along_m)) * (cosine2 / (focus_m + focus_m))
                weight = weight * beam_weight(
                    phase_centre_sine, float32(window.aim_sine), float32(window.cutoff_sine), float32(window.edge_slope)
                )
                delay = (excess_path_m * float32(echoes.samples_per_m) + float32(margin)) * float32(PHASES)
                cos, sin = phasor(excess_path_m * float32(echoes.cycles_per_m))
                later_weight = store_whole(delays, beam * padded_count + i, clip(delay, 0.0, max_delay)) * weight
                earlier_weight = weight - later_weight
                at = 2 * beam * weight_count + i
                store(weights, at, earlier_weight * cos)
                store(weights, at + weight_count, earlier_weight * sin)
                store(weights, at + len(live), later_weight * cos)
                store(weights, at + weight_count + len(live), later_weight * sin)

        # Delay and sum.
        for beam in range(beam_start, beam_stop):
            for later in range(2):
                for n in range(len(live)):
                    whole_delay = delays[beam, n] + later
                    phase = whole_delay & (PHASES - 1)
                    sample = whole_delay >> _PHASE_BITS
                    starts[later * len(live) + n] = 2 * ((PHASES * n + phase) * samples + sample)
            segment_at = 2 * segment * SEGMENT_SAMPLES
            _sum_segment(upsampled, segment_at, starts, weights[beam], beams, beam * beam_floats + LANES + segment_at)
    return _upsample_beams(beams, plan)
