"""How bright an ordinary seafloor would be in an image, so that range, aperture and gain can be taken out."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.imaging.coverage import MIN_FILL, Coverage
from rtsas.imaging.look import Look
from rtsas.imaging.records import unpacked
from rtsas.imaging.shots import Record

_BINS = 96
_MEMORY = 200  # pings: long beside a wreck or a patch of sand, and short beside a change of altitude
_FEWEST_SAMPLES = 32


class RangeGain:
    """One head's mean level by travel time."""

    def __init__(self) -> None:
        self._travel_s: Floats = np.zeros(1)
        self._level_db: Floats = np.zeros(1)
        self._pings = 0

    def add(self, record: Record) -> None:
        rows, elements = np.nonzero(record.live)
        count = record.samples.shape[2] // 2
        if not len(rows):
            return
        bins = min(max(count // _FEWEST_SAMPLES, 1), _BINS)
        width, some = count // bins, slice(None, None, max(len(rows) // 4, 1))
        parts = unpacked(record.samples[rows[some], elements[some], : 2 * bins * width]).view(np.float32)
        power = (parts * parts).reshape(len(parts), bins, -1).mean(axis=(0, 2), dtype=float) * 2
        if not power.any():
            return
        travel_s = record.first_s + (np.arange(bins) + 0.5) * width / record.rate_hz
        if not np.array_equal(travel_s, self._travel_s):
            self._travel_s, self._level_db, self._pings = travel_s, np.zeros(bins), 0
        self._pings = min(self._pings + 1, _MEMORY)
        # A mean of decibels is hardly moved by a bright target.
        level_db = 10 * np.log10(np.maximum(power, 1e-9 * power.max())) - record.gain_db
        self._level_db = self._level_db + (level_db - self._level_db) / self._pings

    def even_db(self, look: Look, coverage: Coverage) -> Floats:
        """At the knots, on the scale of the look's image. By Parseval, speckle's power is a sum over the aperture."""
        beam = look.beam
        used, whole = beam.sines(), np.linspace(-1, 1, 4001)
        passed = np.trapezoid((beam.weight(used) * beam.pattern(used)) ** 2, used)
        passed /= np.trapezoid(beam.pattern(whole) ** 2, whole) * look.config.coarsen
        aperture = (
            np.maximum(coverage.fill, MIN_FILL) * coverage.range_m * 2 * beam.wavelength_m / look.head.spacing_m**2
        )
        level_db = np.interp(2 * coverage.range_m / beam.sound_speed_m_s, self._travel_s, self._level_db)
        return level_db + look.gain_db + 10 * np.log10(passed * aperture)
