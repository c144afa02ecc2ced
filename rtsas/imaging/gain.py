"""Radiometric normalisation: the background level expected in an image, from range, aperture and receiver gain."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtsas.arrays import Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.bfloat16 import from_bfloat16
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.knots import MIN_FILL
from rtsas.imaging.navigated_ping import EchoRecord

# All these values are empirical.
_MAX_BINS = 96
_MIN_BIN_SAMPLES = 32
_ELEMENTS_SAMPLED = 4  # about
_MIN_POWER = 1e-9  # of a ping's strongest bin
#: Together these span 512 pings, which is long compared with a wreck and short compared with a change of altitude.
_PING_STRIDE = 4
_CURVES_KEPT = 128
_BACKGROUND_QUANTILE = 0.6  # over the curves; above the median, since shadows are commoner than highlights
_RANGE_SCALE_TOLERANCE = 0.05  # records whose lengths differ by a smaller fraction have the same range scale
_MEDIAN_HALF_WIDTH = 0.15  # of the travel time, for a running median that removes the scene's own features
_MEDIAN_POINTS = 15
_PATTERN_SINES = np.linspace(-1, 1, 4001)  # for the integral over the whole beam pattern


class _LevelCurve(NamedTuple):
    """One ping's echo level, on the sonar's own scale."""

    travel_s: Floats
    level_db: Floats


class RangeGain:
    """One head's background echo level by travel time, from its recent pings."""

    def __init__(self, curves: Iterable[Floats] = ()) -> None:
        self._curves = deque((_LevelCurve(*curve) for curve in curves), maxlen=_CURVES_KEPT)
        self._ping_count = 0
        self._last_record_s = 0.0

    def curves(self) -> tuple[Floats, ...]:
        """The state that `background_db` depends on, for the constructor: (2, bins) travel times and levels."""
        return tuple(np.array(curve) for curve in self._curves)

    def add(self, record: EchoRecord) -> None:
        """Measures every few pings, and any ping that changes the range scale."""
        self._ping_count += 1
        is_due = self._ping_count % _PING_STRIDE == 0
        same_scale = abs(record.last_s - self._last_record_s) < _RANGE_SCALE_TOLERANCE * record.last_s
        if same_scale and not is_due:
            return
        if curve := _level_curve(record):
            self._curves.append(curve)
            self._last_record_s = record.last_s

    def background_db(self, aperture: Aperture, coverage: Coverage) -> Floats:
        """(K, L) at the knots, on the scale of the aperture's image.

        By Parseval's theorem, the power of speckle in the image is a sum of powers over the aperture.
        """
        beam = aperture.beam
        sines, power = beam.weighted_power_pattern()
        # Coarsening narrows the band as well as the beam.
        whole_power = np.trapezoid(beam.pattern(_PATTERN_SINES) ** 2, _PATTERN_SINES) * aperture.config.coarsen
        passed_fraction = np.trapezoid(power, sines) / whole_power
        fill = np.maximum(coverage.fill, MIN_FILL)
        aperture_gain = fill * coverage.range_m * 2 * beam.wavelength_m / aperture.head.spacing_m**2

        travel_s = 2 * coverage.range_m / beam.sound_speed_m_s
        echo_db = self._echo_level_db(travel_s, max(ping.record.last_s for ping in aperture.pings))

        live_rows = np.array([ping.record.live.any(axis=1) for ping in aperture.pings])
        live_fraction_by_ping = np.where(live_rows.any(axis=1), live_rows.mean(axis=1), 1)
        live_fraction = coverage.aperture_mean(live_fraction_by_ping[:, None])[0]
        return echo_db + aperture.gain_db + 10 * np.log10(passed_fraction * aperture_gain * live_fraction)

    def _echo_level_db(self, travel_s: Floats, last_s: float) -> Floats:
        """At those travel times, from the pings whose range scale reaches about as far as `last_s`, or further."""
        if not self._curves:
            return np.zeros_like(travel_s)
        bins_s = min(self._curves, key=lambda curve: abs(curve.travel_s[-1] - last_s)).travel_s
        long_enough_s = (1 - _RANGE_SCALE_TOLERANCE) * bins_s[-1]
        levels_db = [
            np.interp(bins_s, curve.travel_s, curve.level_db)
            for curve in self._curves
            if curve.travel_s[-1] >= long_enough_s
        ]
        level_db = np.quantile(levels_db, _BACKGROUND_QUANTILE, axis=0)
        # The window narrows at the ends to stay centred, because a centred median leaves a monotonic curve unchanged.
        half_width_s = np.minimum(_MEDIAN_HALF_WIDTH * bins_s, np.minimum(bins_s - bins_s[0], bins_s[-1] - bins_s))
        window_s = bins_s[:, None] + half_width_s[:, None] * np.linspace(-1, 1, _MEDIAN_POINTS)
        median_db = np.median(np.interp(window_s, bins_s, level_db), axis=1)
        return np.interp(travel_s, bins_s, gaussian_filter1d(median_db, sigma=1, mode="nearest"))


def _level_curve(record: EchoRecord) -> _LevelCurve | None:
    """The mean power of a few live elements, in bins of travel time. None if they are silent."""
    rows, elements = np.nonzero(record.live)
    bins = min(max(record.sample_count // _MIN_BIN_SAMPLES, 1), _MAX_BINS)
    bin_samples = record.sample_count // bins
    chosen = slice(None, None, max(len(rows) // _ELEMENTS_SAMPLED, 1))
    packed = record.samples[rows[chosen], elements[chosen], : 2 * bins * bin_samples]
    real_and_imag = from_bfloat16(packed).view(np.float32)
    if not real_and_imag.any():
        return None
    power = (real_and_imag * real_and_imag).reshape(len(packed), bins, -1).mean(axis=(0, 2), dtype=float) * 2
    travel_s = record.first_s + (np.arange(bins) + 0.5) * bin_samples / record.rate_hz
    level_db = 10 * np.log10(np.maximum(power, _MIN_POWER * power.max() + 1e-300)) - record.gain_db
    return _LevelCurve(travel_s, level_db)
