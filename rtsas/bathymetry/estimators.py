"""The delays between rows in each patch, by correlation (Sæbø 2010, 4.1) or the cross-uncertainty function (4.3).

Reading the rows on a prior seafloor leaves them dilated only as far as the prior's slope is wrong. A dilation is a
delay that grows along the patch, so it shows as a ramp in the phase of the patch's parts. The ramp that adds them up
best is found, the rows are read again with that dilation taken out, envelope and carrier alike, and then correlated.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32, Ints
from rtsas.bathymetry.patches import PARTS, Patches
from rtsas.signal.correlate import HALF_LAGS, MAX_COHERENCE, Peak, amplitudes, correlate, find_peak
from rtsas.signal.regrid import regrid

_RAMPS = np.arange(-4, 4.1, 0.25)  # cycles of delay gained across a patch
PART_PLACES = (np.arange(PARTS) + 0.5) / PARTS - 0.5  # in patch lengths from its centre
_UNRAMP = np.exp(2j * np.pi * np.outer(_RAMPS, PART_PLACES)).astype(np.complex64)
_WORTH_NATS = 6.0  # noise alone gains this much from the search in one patch of 2,000
_BLOCK = 16
_MARGIN = 16  # samples either side of a patch that is read again: the greatest shift, and the interpolator's reach


@dataclass(frozen=True)
class Correlations:
    """Of P pairs of rows in Q patches. The first pair is the outermost."""

    pairs: Ints  # (P, 2)
    peak: Peak  # (P, Q)
    ratios: Floats  # (P,) of each pair's delay to the first's
    # The first pair's delay that was taken out before correlating; zero for plain correlation.
    shift: Floats  # (Q,) samples, at the patch's centre
    ramp: Floats  # (Q,) cycles gained across the patch
    parts: Complexes  # (Q, PARTS) the first pair's correlation at its peak's lag
    energy: Floats  # (rows, Q, PARTS)

    @property
    def coherence(self) -> Floats:
        """(P, Q) Sæbø 4.49."""
        norm = np.sqrt(self.energy.sum(axis=2))[self.pairs].prod(axis=1)
        return np.minimum(np.abs(self.peak.value) / np.maximum(norm, 1e-300), MAX_COHERENCE)


def correlate_rows(
    beams: Floats32, patches: Patches, ratios: Floats, cells: Floats, cycles_per_sample: float, estimator: str
) -> Correlations:
    """`beams` is (rows, 2, N). `ratios` (rows,) is each row's delay after the first, as a share of the last's."""
    pairs = np.array(sorted(combinations(range(len(beams)), 2), key=lambda pair: pair[0] - pair[1]))
    lags, energy = _by_parts(beams, pairs, patches.edges)
    shift, ramp = np.zeros(len(cells)), np.zeros(len(cells))
    if estimator != "ccf":
        norm = np.sqrt(energy[0].sum(axis=1) * energy[-1].sum(axis=1))
        shift, ramp, better = _search(lags[0], norm, cells)
        chosen = better | (estimator == "cuf")
        shift, ramp = shift * chosen, ramp * chosen
        if chosen.any():
            edges, dilation = patches.edges[chosen], (ramp / cycles_per_sample / patches.length)[chosen]
            stretches, edges = _dilated(beams, edges, shift[chosen], dilation, ratios, cycles_per_sample)
            lags[:, chosen], energy[:, chosen] = _by_parts(stretches, pairs, edges)
    peak = find_peak(lags.sum(axis=2))
    parts = np.einsum("qml,ql->qm", lags[0], peak.weights[0])
    return Correlations(pairs, peak, np.diff(ratios[pairs])[:, 0], shift, ramp, parts, energy)


def _by_parts(beams: Floats32, pairs: Ints, edges: Ints) -> tuple[Complexes, Floats]:
    """(P, Q, PARTS, lags) correlations and (rows, Q, PARTS) energies."""
    starts, stops = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    lags = correlate(beams, pairs, starts, stops, HALF_LAGS).reshape(len(pairs), len(edges), PARTS, -1)
    return lags, amplitudes(beams, starts, stops).reshape(len(beams), -1, PARTS) ** 2


def _search(lags: Complexes, norm: Floats, cells: Floats) -> tuple[Floats, Floats, Flags]:
    """The whole lag and the ramp at the peak of the function (Sæbø 4.27), and whether they beat plain correlation."""
    surface = np.abs(_UNRAMP @ lags)
    row, column = np.divmod(surface.reshape(len(lags), -1).argmax(axis=1), lags.shape[2])
    row, each = np.clip(row, 1, len(_RAMPS) - 2), np.arange(len(lags))
    before, at, after = (surface[each, row + step, column].astype(np.float64) for step in (-1, 0, 1))
    offset = np.clip((after - before) / np.maximum(2 * (2 * at - before - after), 1e-30), -1, 1)
    plain = surface[:, len(_RAMPS) // 2, 1:-1].max(axis=1)
    top = at + offset * (after - before) / 4
    left = 1 - np.minimum(np.array([plain, top]) / np.maximum(norm, 1e-30), MAX_COHERENCE) ** 2
    better = (cells * np.log(left[0] / left[1]) > _WORTH_NATS) & (left[1] < 0.9)
    shift = column - float(HALF_LAGS)
    # Plain correlation finds no peak near the ends of its lags.
    return shift, _RAMPS[row] + offset * (_RAMPS[1] - _RAMPS[0]), better | ((np.abs(shift) > 1) & (left[1] < 0.75))


def _dilated(
    beams: Floats32, edges: Ints, shift: Floats, dilation: Floats, ratios: Floats, cycles_per_sample: float
) -> tuple[Floats32, Ints]:
    """Each patch's own copy of the beams, advanced by its delay line. The copies lie end to end, with new edges."""
    first = edges[:, 0] - _MARGIN
    knots = np.arange(0, (edges[:, -1] - first).max() + _MARGIN + _BLOCK, _BLOCK)
    index = np.clip(first[:, None] + np.arange(knots[-1]), 0, beams.shape[2] - 1)
    delay = shift[:, None] + dilation[:, None] * (knots + (first - (edges[:, 0] + edges[:, -1] - 1) / 2)[:, None])
    stretches = np.empty((len(beams), 2, *index.shape), np.float32)
    stretches[0] = beams[0][:, index]
    for row in range(1, len(beams)):
        copies = (beams[row, 0] + 1j * beams[row, 1])[index]
        moved = regrid(copies, np.arange(len(edges)), 0.0, _BLOCK, ratios[row] * delay, cycles_per_sample)
        stretches[row] = moved.transpose(1, 0, 2)
    return stretches.reshape(len(beams), 2, -1), edges + (np.arange(len(edges)) * knots[-1] - first)[:, None]
