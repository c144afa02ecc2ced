"""One measurement of a ping on one prior seafloor: the angle at which each patch's echo arrives (Sæbø 2010, 5.1)."""

from dataclasses import dataclass, fields, replace

import numpy as np

from rtsas.arrays import Flags, Floats, Floats32, Ints, median
from rtsas.bathymetry.beams import focused_beam
from rtsas.bathymetry.estimators import Correlations, correlate_rows
from rtsas.bathymetry.evenness import judge_evenness
from rtsas.bathymetry.levels import BLOCK, block_weights, mean_power, running_energy
from rtsas.bathymetry.patches import MAX_DEPRESSION_RAD, lay_patches
from rtsas.bathymetry.prior import Profile
from rtsas.config import BathymetryConfig
from rtsas.geometry import Fan, Motion, View
from rtsas.messages import CompressedEchoes
from rtsas.signal.correlate import Cycles, coarse_sigma_s, fine_delay_s, noise_coherence, phase_sigma_rad
from rtsas.signal.row_wraps import OtherPair, RowDelays, RowUnwrapper

_CONTRADICTION_SIGMAS = 4.0
_COARSE_OVER_BOUND = 1.5  # envelopes scatter 1.3 times their bound, and the next ping repeats some of that
_STEP_CYCLES_RAD = 2.5  # a step shows only as the scatter that its fraction of a cycle leaves, and may hide whole ones
_MARGIN_NATS = 5.5  # navigation checks a cycle again; nothing checks a sounding's
_NEAR_RAD = 0.005  # of the prior, within which one step gives the angle


@dataclass(frozen=True)
class Arrivals:
    """S patches, where straight rays put them. Each field is (S,) unless said."""

    place: Ints
    origin_m: Floats  # (S, 3)
    point_m: Floats  # (S, 3)
    range_m: Floats
    depression_rad: Floats
    sigma_rad: Floats
    off_prior_cycles: Floats
    coherence: Floats
    power: Floats  # one element's, of the coherent echo

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, where: Flags) -> "Arrivals":
        return Arrivals(*(getattr(self, field.name)[where] for field in fields(self)))

    @property
    def ground_m(self) -> Floats:
        return self.range_m * np.cos(self.depression_rad)


NO_ARRIVALS = Arrivals(np.empty(0, np.int64), *np.empty((2, 0, 3)), *np.empty((6, 0)))


class Look:
    """One head's live rows, each as a focused beam that is read at the points of a prior."""

    def __init__(
        self, echoes: CompressedEchoes, motion: Motion, sound_speed_m_s: float, prior: Profile, config: BathymetryConfig
    ) -> None:
        head, rate_hz = echoes.head, echoes.sample_rate_hz
        self._echoes, self._motion, self._sound_speed_m_s = echoes, motion, sound_speed_m_s
        self._prior, self._config = prior, config
        rows = np.flatnonzero(echoes.live.any(axis=1))
        self._rows_m = head.rx_position_m[rows if len(rows) else [0]].mean(axis=1)
        # Blocks are short enough for the rows' phase difference to be straight across one.
        block = 16 if head.carrier_hz < 8 * rate_hz else 8
        first = max(0, int(np.ceil((head.pulse_s - head.first_sample_s) * rate_hz)) + 1)
        knots = np.arange(first, max(echoes.samples.shape[2], first + 2 * BLOCK) + block, block)
        self.first_travel_s = head.first_sample_s + first / rate_hz
        view, fan, depression_rad = self._towards(head.first_sample_s + knots / rate_hz)
        self.patches = lay_patches(fan.range_m, depression_rad, block, echoes.samples.shape[2] - first, config)
        #: (rows, 2, N) the mean of each row's elements
        self.beams: Floats32 = np.zeros((max(len(rows), 1), 2, knots[-1] - first), np.float32)
        points_m = fan.points(depression_rad)
        for beam, row in zip(self.beams, rows.tolist(), strict=False):
            beam[:] = focused_beam(echoes, row, view, points_m, block) / np.float32(echoes.live[row].sum())
        self.energy = running_energy(self.beams)

    def arrivals(self, unwrapper: RowUnwrapper) -> Arrivals:
        head, rate_hz, patches = self._echoes.head, self._echoes.sample_rate_hz, self.patches
        if len(self.beams) < 2 or not len(patches.place):
            return NO_ARRIVALS
        beams, cells = self._weighted()
        across_m = (self._rows_m - self._rows_m[0])[:, 1:]
        ratios = across_m @ across_m[-1] / (across_m[-1] @ across_m[-1])
        found = correlate_rows(beams, patches, ratios, cells, head.carrier_hz / rate_hz, self._config.estimator)
        coherence, even = found.coherence, judge_evenness(found, cells)
        good = found.peak.inside[0] & even.lit
        good &= coherence[0] > np.maximum(self._config.min_coherence, noise_coherence(cells))
        centre = (patches.centre + even.offset * patches.length)[good]
        measured = self._cycles(found, coherence, cells, even.offset)[:, good]

        travel_s = self.first_travel_s + centre / rate_hz
        view, fan, prior_rad = self._towards(travel_s)
        centres_m = view.phase_centres(self._rows_m)
        baseline_m = centres_m[found.pairs[:, 1]] - centres_m[found.pairs[:, 0]]

        def cycles_per_rad(depression_rad: Floats) -> Floats:
            return fan.delay_slope(baseline_m, depression_rad, self._sound_speed_m_s) * head.carrier_hz

        slope = cycles_per_rad(prior_rad)
        ratio, outer = slope / slope[0], measured[0]
        others = tuple(map(OtherPair, ratio[1:], measured.fine[1:], measured.fine_sigma[1:]))
        overlap = max(1.0, self._config.patch_m / self._config.spacing_m)  # patches that share each echo
        shared = replace(outer, coarse_sigma=outer.coarse_sigma * _COARSE_OVER_BOUND * overlap**0.5)
        uneven = np.hypot(found.ramp / overlap, even.scatter_rad * _STEP_CYCLES_RAD)[good]
        delays = RowDelays(
            patches.place[good], travel_s, prior_rad, slope[0], shared, others, np.maximum(uneven[1:], uneven[:-1])
        )
        cycles, sure = unwrapper.unwrap(delays, _MARGIN_NATS)
        sure &= np.abs(cycles - outer.coarse) < np.maximum(0.6, _CONTRADICTION_SIGMAS * outer.coarse_sigma)
        # The delay goes as the sine of the angle from the normal to the baseline (Sæbø 3.1.1).
        for _ in range(3 if np.abs(cycles / slope[0]).max(initial=0) > _NEAR_RAD else 1):
            slope = cycles_per_rad(prior_rad + _arc_rad(cycles / slope[0]) / 2)
        every = measured.fine + np.round(cycles * slope / slope[0] - measured.fine)
        chord, sigma_rad = combine_pairs(found.pairs, every, measured.fine_sigma, slope)
        depression_rad = prior_rad + _arc_rad(chord)
        width = np.maximum(patches.length[good] / overlap, 1)
        return Arrivals(
            place=patches.place[good],
            origin_m=fan.origin_m,
            point_m=fan.points(depression_rad),
            range_m=fan.range_m,
            depression_rad=depression_rad,
            sigma_rad=np.hypot(sigma_rad, even.scatter_rad[good] / (2 * np.pi * slope[0])),
            off_prior_cycles=np.abs(cycles) + np.abs(found.ramp[good]) / 2,
            coherence=coherence[0, good],
            power=mean_power(self.energy, centre[:, None] + width[:, None] * [-0.5, 0.5])[:, 0] * coherence[0, good],
        )[sure & (np.abs(depression_rad) < MAX_DEPRESSION_RAD + 0.1)]

    def _towards(self, travel_s: Floats) -> tuple[View, Fan, Floats]:
        """The geometry at those travel times, and the prior's depression there."""
        head, sound_speed_m_s = self._echoes.head, self._sound_speed_m_s
        view = View(head, self._motion, sound_speed_m_s, travel_s)
        origin_m = view.phase_centres(self._rows_m[[0, -1]].mean(axis=0, keepdims=True))[0]
        fan = Fan(origin_m, view.axis, head.side, travel_s * sound_speed_m_s / 2)
        return view, fan, self._prior.depression_rad(fan.range_m, origin_m[:, 2])

    def _weighted(self) -> tuple[Floats32, Floats]:
        """The beams with side lobes and glints turned down, and the independent samples that each patch keeps."""
        echoes, span = self._echoes, int(median(self.patches.length)) // BLOCK
        weights = block_weights(np.diff(self.energy[::BLOCK]), echoes.pulse_shape, span)
        gain = np.zeros(self.beams.shape[2], np.float32)
        gain[: len(weights) * BLOCK] = np.repeat(np.sqrt(weights), BLOCK)
        kept = np.concatenate([[0], np.cumsum(weights > 0) * BLOCK])
        samples = np.diff(np.interp(self.patches.edges[:, [0, -1]], np.arange(len(kept)) * BLOCK, kept))[:, 0]
        return self.beams * gain, np.maximum(samples * echoes.head.bandwidth_hz / echoes.sample_rate_hz, 1)

    def _cycles(self, found: Correlations, coherence: Floats, cells: Floats, offset: Floats) -> Cycles:
        """(P, Q) at `offset` patch lengths from each centre."""
        head, rate_hz = self._echoes.head, self._echoes.sample_rate_hz
        sigma_rad = phase_sigma_rad(coherence, cells)
        taken_out = found.ratios[:, None] * (found.shift * head.carrier_hz / rate_hz + found.ramp * offset)
        return Cycles(
            fine=fine_delay_s(found.peak, rate_hz, head.carrier_hz) * head.carrier_hz,
            fine_sigma=sigma_rad / (2 * np.pi),
            coarse=found.peak.lag / rate_hz * head.carrier_hz,
            coarse_sigma=coarse_sigma_s(sigma_rad, head.bandwidth_hz, cells) * head.carrier_hz,
        ).moved(taken_out)


def _arc_rad(chord: Floats) -> Floats:
    return 2 * np.arcsin(np.clip(chord / 2, -1, 1))


def combine_pairs(pairs: Ints, cycles: Floats, sigma: Floats, cycles_per_rad: Floats) -> tuple[Floats, Floats]:
    """The least-squares angle of (P, S) delays, and its sigma. Pairs that share a row share that row's noise."""
    weights = cycles_per_rad / sigma**2
    weights /= (weights * cycles_per_rad).sum(axis=0)
    rows = np.eye(pairs.max() + 1)
    signs = (rows[pairs[:, 1]] - rows[pairs[:, 0]]).T
    row_variance = np.abs(signs) @ sigma**2 / (2 * (len(rows) - 1))
    return (weights * cycles).sum(axis=0), np.sqrt(((signs @ weights) ** 2 * row_variance).sum(axis=0))
