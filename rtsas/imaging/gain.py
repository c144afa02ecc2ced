"""How bright an ordinary seafloor would be in an image, so that range, aperture and gain can be taken out."""

from collections import deque
from collections.abc import Iterable

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtsas.arrays import Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.knots import MIN_FILL
from rtsas.imaging.navigated_ping import EchoRecord
from rtsas.imaging.records import unpacked

_BINS = 96
_FEWEST_SAMPLES = 32
_EVERY, _KEPT = 4, 128  # pings: together long beside a wreck, and short beside a change of altitude
_ORDINARY = 0.6  # quantile over them; shadows are commoner than highlights
_SAME_RANGE = 0.05
_WIDTH = 0.15  # of the range, each way, over which a median takes out what one ping's scene put in


class RangeGain:
    """One head's usual level by travel time."""

    def __init__(self, curves: Iterable[Floats] = ()) -> None:
        self._curves = deque(((each[0], each[1]) for each in curves), maxlen=_KEPT)  # travel times, and levels
        self._pings = 0
        self._last_s = 0.0

    def curves(self) -> tuple[Floats, ...]:
        """All that `even_db` depends on, as it now stands."""
        return tuple(np.array(each) for each in self._curves)

    def add(self, record: EchoRecord) -> None:
        self._pings += 1
        if self._pings % _EVERY and abs(record.last_s - self._last_s) < _SAME_RANGE * record.last_s:
            return
        (rows, elements) = np.nonzero(record.live)
        count = record.samples.shape[2] // 2
        bins = min(max(count // _FEWEST_SAMPLES, 1), _BINS)
        width = count // bins
        some = slice(None, None, max(len(rows) // 4, 1))
        parts = unpacked(record.samples[rows[some], elements[some], : 2 * bins * width]).view(np.float32)
        if not parts.any():
            return
        power = (parts * parts).reshape(len(parts), bins, -1).mean(axis=(0, 2), dtype=float) * 2
        travel_s = record.first_s + (np.arange(bins) + 0.5) * width / record.rate_hz
        self._curves.append((travel_s, 10 * np.log10(np.maximum(power, 1e-9 * power.max() + 1e-300)) - record.gain_db))
        self._last_s = record.last_s

    def _level_db(self, travel_s: Floats, last_s: float) -> Floats:
        """From the pings whose range scale reaches about as far as `last_s`, or further."""
        if not self._curves:
            return np.zeros_like(travel_s)
        known_s = min((each_s for each_s, _ in self._curves), key=lambda each_s: abs(each_s[-1] - last_s))
        curves = [np.interp(known_s, *each) for each in self._curves if each[0][-1] >= (1 - _SAME_RANGE) * known_s[-1]]
        level_db = np.quantile(curves, _ORDINARY, axis=0)
        # A median over a window that is centred leaves a curve that only rises, or only falls, as it is.
        half_s = np.minimum(_WIDTH * known_s, np.minimum(known_s - known_s[0], known_s[-1] - known_s))
        around_s = known_s[:, None] + half_s[:, None] * np.linspace(-1, 1, 15)
        level_db = gaussian_filter1d(np.median(np.interp(around_s, known_s, level_db), axis=1), 1, mode="nearest")
        return np.interp(travel_s, known_s, level_db)

    def even_db(self, look: Aperture, coverage: Coverage) -> Floats:
        """At the knots, on the scale of the look's image. By Parseval, speckle's power is a sum over the aperture."""
        beam = look.beam
        used = beam.sines()
        whole = np.linspace(-1, 1, 4001)
        passed = np.trapezoid((beam.weight(used) * beam.pattern(used)) ** 2, used)
        passed /= np.trapezoid(beam.pattern(whole) ** 2, whole) * look.config.coarsen
        aperture = (
            np.maximum(coverage.fill, MIN_FILL) * coverage.range_m * 2 * beam.wavelength_m / look.head.spacing_m**2
        )
        level_db = self._level_db(
            2 * coverage.range_m / beam.sound_speed_m_s, max(shot.record.last_s for shot in look.pings)
        )
        live = np.array([shot.record.live.any(axis=1) for shot in look.pings])
        rows = coverage.mean(np.where(live.any(axis=1), live.mean(axis=1), 1)[:, None])[0]  # the share that is heard
        return level_db + look.gain_db + 10 * np.log10(passed * aperture * rows)
