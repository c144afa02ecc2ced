"""How bright an ordinary seafloor would be in an image, so that range, aperture and gain can be taken out."""

from collections import deque

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtsas.arrays import Floats
from rtsas.imaging.coverage import MIN_FILL, Coverage
from rtsas.imaging.look import Look
from rtsas.imaging.records import unpacked
from rtsas.imaging.shots import Record

_BINS, _FEWEST_SAMPLES = 96, 32
_EVERY, _KEPT = 4, 128  # pings: together long beside a wreck, and short beside a change of altitude
_ORDINARY = 0.6  # quantile over them; shadows are commoner than highlights
_WIDTH = 0.15  # of the range, each way, over which a median takes out what one ping's scene put in


class RangeGain:
    """One head's usual level by travel time."""

    def __init__(self) -> None:
        self._travel_s: Floats = np.zeros(1)
        self._levels_db: deque[Floats] = deque(maxlen=_KEPT)
        self._pings = 0

    def add(self, record: Record) -> None:
        self._pings += 1
        if self._levels_db and self._pings % _EVERY:
            return
        (rows, elements), count = np.nonzero(record.live), record.samples.shape[2] // 2
        bins = min(max(count // _FEWEST_SAMPLES, 1), _BINS)
        width, some = count // bins, slice(None, None, max(len(rows) // 4, 1))
        parts = unpacked(record.samples[rows[some], elements[some], : 2 * bins * width]).view(np.float32)
        if not parts.any():
            return
        power = (parts * parts).reshape(len(parts), bins, -1).mean(axis=(0, 2), dtype=float) * 2
        travel_s = record.first_s + (np.arange(bins) + 0.5) * width / record.rate_hz
        if not np.array_equal(travel_s, self._travel_s):
            self._levels_db.clear()
        self._travel_s = travel_s
        self._levels_db.append(10 * np.log10(np.maximum(power, 1e-9 * power.max() + 1e-300)) - record.gain_db)

    def _level_db(self, travel_s: Floats) -> Floats:
        if not self._levels_db:
            return np.zeros_like(travel_s)
        level_db, known_s = np.quantile(self._levels_db, _ORDINARY, axis=0), self._travel_s
        # A median over a window that is centred leaves a curve that only rises, or only falls, as it is.
        half_s = np.minimum(_WIDTH * known_s, np.minimum(known_s - known_s[0], known_s[-1] - known_s))
        around_s = known_s[:, None] + half_s[:, None] * np.linspace(-1, 1, 15)
        level_db = gaussian_filter1d(np.median(np.interp(around_s, known_s, level_db), axis=1), 1, mode="nearest")
        return np.interp(travel_s, known_s, level_db)

    def even_db(self, look: Look, coverage: Coverage) -> Floats:
        """At the knots, on the scale of the look's image. By Parseval, speckle's power is a sum over the aperture."""
        beam = look.beam
        used, whole = beam.sines(), np.linspace(-1, 1, 4001)
        passed = np.trapezoid((beam.weight(used) * beam.pattern(used)) ** 2, used)
        passed /= np.trapezoid(beam.pattern(whole) ** 2, whole) * look.config.coarsen
        aperture = (
            np.maximum(coverage.fill, MIN_FILL) * coverage.range_m * 2 * beam.wavelength_m / look.head.spacing_m**2
        )
        level_db = self._level_db(2 * coverage.range_m / beam.sound_speed_m_s)
        return level_db + look.gain_db + 10 * np.log10(passed * aperture)
