"""Turns a measured swath into soundings and a line of sidescan."""

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.bathymetry.bottom_tracker import Swath
from rtsas.bathymetry.levels import power_line
from rtsas.bathymetry.prior import level_profile
from rtsas.bathymetry.uncertainty import sigma_down_m
from rtsas.config import BathymetryConfig
from rtsas.iho import UNGRADED, iho_order
from rtsas.messages import CompressedEchoes, Context, HeadSoundings, Navigation, Trace
from rtsas.rays import refract

# These are empirical.
_SUBMERGED_M = 1.0  # the depth from which a vehicle can receive echoes of the surface
_SURFACE_SIGMAS = 3  # by which a sounding must lie below it


def soundings_of(
    swath: Swath,
    echoes: CompressedEchoes,
    context: Context,
    navigation: Navigation,
    config: BathymetryConfig,
    from_surface: bool,
) -> HeadSoundings:
    arrivals = swath.accepted
    sound_speed = context.sound_speed
    position_m = refract(arrivals.origin_m, arrivals.point_m, sound_speed)
    sigma_m = sigma_down_m(arrivals, swath.profile or level_profile(0), echoes.head, context, navigation, config)
    order = iho_order(position_m[:, 2], sigma_m) if from_surface else np.full(len(arrivals), UNGRADED)
    # A sounding at or above the surface is the surface's own echo, or multipath.
    below = position_m[:, 2] > _SURFACE_SIGMAS * arrivals.sigma_rad * arrivals.range_m
    submerged = from_surface and navigation.position_m[2] > _SUBMERGED_M
    keep: Flags | slice = below if submerged and np.count_nonzero(below) < len(below) else slice(None)
    return HeadSoundings(
        name=echoes.head.name,
        position_m=position_m[keep],
        sigma_down_m=sigma_m[keep],
        coherence=arrivals.coherence[keep],
        backscatter_db=_level_db(np.maximum(arrivals.power, 1e-300), arrivals.range_m, echoes, config)[keep],
        travel_s=arrivals.range_m[keep] * (2 / sound_speed.at_sonar_m_s),
        iho_order=order[keep],
        patches=len(swath.beams.patches.range_bin),
    )


def trace_of(swath: Swath, echoes: CompressedEchoes, context: Context, config: BathymetryConfig) -> Trace:
    head = echoes.head
    beams = swath.beams
    last_s = echoes.last_travel_s
    count = min(config.sidescan_samples, max(int(last_s * head.bandwidth_hz), 1))
    step_s = last_s / count
    rate_hz = echoes.sample_rate_hz
    power = power_line(beams.energy, -beams.first_travel_s * rate_hz, step_s * rate_hz, count)
    range_m = np.arange(0.5, count) * (step_s * context.sound_speed.at_sonar_m_s / 2)
    with np.errstate(divide="ignore"):
        level_db = _level_db(power, range_m, echoes, config).astype(np.float32)
    return Trace(head.name, head.side, head.carrier_hz, head.tx_position_m, last_s, level_db)


def _level_db(power: Floats, range_m: Floats, echoes: CompressedEchoes, config: BathymetryConfig) -> Floats:
    level_db = 10 * np.log10(power) - echoes.gain_db
    if config.spreading_db or config.absorption_db_km:
        level_db += config.spreading_db * np.log10(range_m) + 2e-3 * config.absorption_db_km * range_m  # both ways
    return level_db
