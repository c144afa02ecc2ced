"""Sidescan bathymetry for one head (Sæbø 2010, 5.1)."""

import copy
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, Ints
from rtsas.bathymetry.beams import focused_beam
from rtsas.bathymetry.prior import Profile, level_profile, smooth_profile
from rtsas.bathymetry.rays import refract
from rtsas.config import BathymetryConfig
from rtsas.geometry import Fan, Motion, View
from rtsas.messages import CompressedEchoes, Context, HeadSoundings, Navigation
from rtsas.signal.correlate import (
    HALF_LAGS,
    MAX_COHERENCE,
    Cycles,
    amplitudes,
    coarse_sigma_s,
    correlate,
    find_peak,
    fine_delay_s,
    noise_coherence,
    phase_sigma_rad,
)
from rtsas.signal.row_wraps import RowDelays, RowUnwrapper

_MAX_DEPRESSION_RAD = np.radians(58)
_MAX_PATCHES = 4096
_START_PASSES = 4
_MIN_SOUNDINGS = 4  # to make a prior from
_MAX_AGE_S = 2.0  # of a prior


@dataclass(frozen=True)
class _Patches:
    place: Ints  # ground range in spacings
    centre: Floats  # in samples from the first knot
    starts: Ints
    stops: Ints


@dataclass(frozen=True)
class _Arrivals:
    """Where straight rays put the S patches that were accepted."""

    fan: Fan
    depression_rad: Floats
    sigma_rad: Floats
    coherence: Floats


class Sidescan:
    """Measures with the top and bottom rows."""

    def __init__(self, config: BathymetryConfig) -> None:
        self._config = config
        self._prior: Profile | None = None
        self._prior_time_s = -np.inf
        self._unwrapper = RowUnwrapper()

    def sound(self, echoes: CompressedEchoes, context: Context, navigation: Navigation) -> HeadSoundings:
        kinematics = np.vstack(
            [navigation.position_m, navigation.velocity_m_s, navigation.acceleration_m_s2, np.zeros(3)]
        )
        motion, water = Motion(kinematics, context.attitude), context.sound_speed
        starting = self._prior is None or context.time_s - self._prior_time_s > _MAX_AGE_S
        prior = self._prior if self._prior and not starting else self._first_prior(echoes, context, navigation)
        found, unwrapper = None, self._unwrapper
        # A first prior is a poor one, so the first ping is measured again on its own result.
        for _ in range(_START_PASSES if starting else 1):
            if starting:
                self._unwrapper = copy.deepcopy(unwrapper)  # so that this ping is pooled only once
            found = self._arrivals(echoes, motion, water.at_sonar_m_s, prior)
            if found is None or len(found.coherence) < _MIN_SOUNDINGS:
                break
            range_m, down_m = found.fan.range_m, found.fan.points(found.depression_rad)[:, 2]
            prior = smooth_profile(range_m, down_m, found.sigma_rad * range_m, 2 * self._config.patch_m)
            self._prior, self._prior_time_s = prior, context.time_s
        if found is None:
            return HeadSoundings(echoes.head.name, np.empty((0, 3)), np.empty(0), np.empty(0))
        position_m = refract(found.fan.origin_m, found.fan.points(found.depression_rad), water)
        return HeadSoundings(
            echoes.head.name, position_m, _sigma_down_m(found, echoes, context, navigation), found.coherence
        )

    def _arrivals(
        self, echoes: CompressedEchoes, motion: Motion, sound_speed_m_s: float, prior: Profile
    ) -> _Arrivals | None:
        head, rate_hz = echoes.head, echoes.sample_rate_hz
        ends_m = head.rx_position_m[[0, -1]].mean(axis=1)

        def look(travel_s: Floats) -> tuple[View, Fan, Floats]:
            view = View(head, motion, sound_speed_m_s, travel_s)
            fan = Fan(view.phase_centres(ends_m).mean(axis=0), view.axis, head.side, travel_s * sound_speed_m_s / 2)
            return view, fan, prior.depression_rad(fan.range_m, fan.origin_m[:, 2])

        # Blocks are short enough for the rows' phase difference to be straight across one.
        block = 16 if head.carrier_hz < 8 * rate_hz else 8
        first = max(0, int(np.ceil((head.pulse_s - head.first_sample_s) * rate_hz)) + 1)
        knots = np.arange(first, echoes.samples.shape[2] + block, block)
        if len(knots) < 3:
            return None
        knot_s = head.first_sample_s + knots / rate_hz
        view, fan, depression_rad = look(knot_s)
        patches = self._patches(fan.range_m, depression_rad, block, echoes.samples.shape[2] - first)
        if not len(patches.place):
            return None
        beams = np.stack([focused_beam(echoes, row, view, fan.points(depression_rad), block) for row in (0, -1)])
        lags = correlate(beams, np.array([[0, 1]]), patches.starts, patches.stops, HALF_LAGS)[0]
        peak = find_peak(lags)
        norm = np.maximum(amplitudes(beams, patches.starts, patches.stops).prod(axis=0), 1e-300)
        coherence = np.minimum(np.abs(peak.value) / norm, MAX_COHERENCE)
        cells = (patches.stops - patches.starts) * head.bandwidth_hz / rate_hz
        good = peak.inside & (coherence > np.maximum(self._config.min_coherence, noise_coherence(cells)))

        travel_s = knot_s[0] + patches.centre[good] / rate_hz
        view, fan, prior_rad = look(travel_s)
        baseline_m = np.diff(view.phase_centres(ends_m), axis=0)[0]
        cycles_per_rad = fan.delay_slope(baseline_m, prior_rad, sound_speed_m_s) * head.carrier_hz
        sigma_rad = phase_sigma_rad(coherence, cells)[good]
        overlap = max(1.0, self._config.patch_m / self._config.spacing_m)  # patches that share each echo
        measured = Cycles(
            fine=fine_delay_s(peak, rate_hz, head.carrier_hz)[good] * head.carrier_hz,
            fine_sigma=sigma_rad / (2 * np.pi),
            coarse=peak.lag[good] / rate_hz * head.carrier_hz,
            coarse_sigma=coarse_sigma_s(sigma_rad, head.bandwidth_hz, cells[good]) * head.carrier_hz * overlap**0.5,
        )
        cycles, sure = self._unwrapper.unwrap(
            RowDelays(patches.place[good], travel_s, prior_rad, cycles_per_rad, measured)
        )
        # The delay goes as the sine of the angle from the normal to the baseline (Sæbø 3.1.1).
        midway_rad = prior_rad + cycles / cycles_per_rad / 2
        cycles_per_rad = fan.delay_slope(baseline_m, midway_rad, sound_speed_m_s) * head.carrier_hz
        depression_rad = prior_rad + cycles / cycles_per_rad
        sure &= np.abs(depression_rad) < _MAX_DEPRESSION_RAD + 0.1
        fan = Fan(fan.origin_m[sure], fan.axis[sure], head.side, fan.range_m[sure])
        return _Arrivals(
            fan, depression_rad[sure], np.abs(sigma_rad / (2 * np.pi * cycles_per_rad))[sure], coherence[good][sure]
        )

    def _patches(self, range_m: Floats, depression_rad: Floats, block: int, samples: int) -> _Patches:
        """Evenly spaced in ground range on the prior (Sæbø 5.1.2), and whole within the record."""
        spacing_m, half_m = self._config.spacing_m, self._config.patch_m / 2
        ground_m = np.maximum.accumulate(range_m * np.cos(depression_rad))
        knots = np.arange(len(range_m)) * float(block)
        first = int(np.ceil((ground_m[0] + half_m) / spacing_m))
        place = np.arange(first, min(int((ground_m[-1] - half_m) / spacing_m) + 1, first + _MAX_PATCHES))
        starts, stops = (
            np.round(np.interp(place * spacing_m + side, ground_m, knots)).astype(np.int64)
            for side in (-half_m, half_m)
        )
        steep_rad = np.abs(np.interp(starts, knots, depression_rad))
        keep = (
            (starts >= HALF_LAGS)
            & (stops <= samples - HALF_LAGS)
            & (stops > starts + 4)
            & (steep_rad < _MAX_DEPRESSION_RAD)
        )
        return _Patches(place[keep], (starts + stops - 1)[keep] / 2, starts[keep], stops[keep])

    def _first_prior(self, echoes: CompressedEchoes, context: Context, navigation: Navigation) -> Profile:
        """The coarse bathymetry; or level, at the altimeter's depth or where the boresight meets mid-swath."""
        head, height_m = echoes.head, context.altitude_m
        for floor in navigation.floor:
            if floor.name == head.name and len(floor.coherence) >= _MIN_SOUNDINGS:
                range_m = np.linalg.norm(floor.position_m - navigation.position_m, axis=1)
                return smooth_profile(range_m, floor.position_m[:, 2], floor.sigma_down_m, 2 * self._config.patch_m)
        if height_m is None:
            height_m = echoes.aimed_height_m(context.sound_speed.at_sonar_m_s)
        return level_profile(navigation.position_m[2] + height_m)


def _sigma_down_m(found: _Arrivals, echoes: CompressedEchoes, context: Context, navigation: Navigation) -> Floats:
    """Phase noise, roll, sound speed and the vehicle's own depth."""
    head, water, range_m = echoes.head, context.sound_speed, found.fan.range_m
    _, out_m, down_m = head.rx_position_m[-1].mean(axis=0) - head.rx_position_m[0].mean(axis=0)
    normal_rad = np.arctan2(-head.side * out_m, down_m)
    speed_error = water.sigma_m_s / water.at_sonar_m_s
    steering_rad = np.tan(found.depression_rad - normal_rad)
    ground_m = range_m * np.cos(found.depression_rad)
    by_speed_m = speed_error * (range_m * np.sin(found.depression_rad) + ground_m * steering_rad)
    by_angle_m = ground_m * np.hypot(found.sigma_rad, context.attitude.roll_sigma_rad)
    return np.sqrt(by_angle_m**2 + by_speed_m**2 + navigation.position_sigma_m[2] ** 2)
