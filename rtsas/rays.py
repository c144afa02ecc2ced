"""Constant-gradient ray tracing through a sound-speed profile (Sæbø 2010, 5.1.5)."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.typed import Floats1D, typed_kernel
from rtsas.messages import SoundSpeed

PRESSURE_GRADIENT_PER_S = 0.0165  # m/s of sound speed for each metre of depth, in isothermal water
_EXTENSION_M = 12_000.0  # of the profile below its end: deeper than any sea
_ISOVELOCITY_PER_S = 1e-6  # a layer with less gradient has straight rays
_MAX_LAYERS = 20_000  # crossed by one ray; one trapped in a duct could go on for ever


def refract(origin_m: Floats, straight_m: Floats, sound_speed: SoundSpeed) -> Floats:
    """Correct (S, 3) points that were placed along straight rays from `origin_m`, at the sonar's sound speed.

    The profile is shifted to agree with the sound speed at the sonar, which set the angle of arrival.
    Above its top the speed is constant, and below its end it rises as pressure alone would raise it.
    """
    if len(sound_speed.profile_depth_m) < 2 or not len(straight_m):
        return straight_m
    depth_m = np.append(sound_speed.profile_depth_m, sound_speed.profile_depth_m[-1] + _EXTENSION_M)
    speed_m_s = np.append(
        sound_speed.profile_speed_m_s, sound_speed.profile_speed_m_s[-1] + PRESSURE_GRADIENT_PER_S * _EXTENSION_M
    )
    speed_m_s = speed_m_s + sound_speed.at_sonar_m_s - np.interp(origin_m[:, 2].mean(), depth_m, speed_m_s)
    leg_m = straight_m - origin_m
    ground_m = np.hypot(leg_m[:, 0], leg_m[:, 1])
    one_way_s = np.hypot(ground_m, leg_m[:, 2]) / sound_speed.at_sonar_m_s
    ground_range_m, down_m = trace(depth_m, speed_m_s, origin_m[:, 2], np.arctan2(leg_m[:, 2], ground_m), one_way_s)
    return np.column_stack([origin_m[:, :2] + leg_m[:, :2] * (ground_range_m / ground_m)[:, None], down_m])


@typed_kernel
def trace(
    depth_m: Floats1D, speed_m_s: Floats1D, start_m: Floats1D, depression_rad: Floats1D, one_way_s: Floats1D
) -> tuple[Floats1D, Floats1D]:
    """Ground range and depth of rays that leave depths `start_m` at those angles, after `one_way_s`.

    In a layer of gradient g, atanh(sin(depression)) falls by g each second, turning rays included.
    """
    ground_range_m = np.zeros(len(one_way_s))
    down_m = start_m.copy()
    for ray in range(len(one_way_s)):
        remaining_s = one_way_s[ray]
        sine = np.sin(depression_rad[ray])
        speed = np.interp(down_m[ray], depth_m, speed_m_s)
        ray_parameter = np.cos(depression_rad[ray]) / speed
        layer = np.searchsorted(depth_m, down_m[ray])  # between depth_m[layer - 1] and depth_m[layer]
        for _ in range(_MAX_LAYERS):
            top_m = depth_m[layer - 1] if layer > 0 else -np.inf
            bottom_m = depth_m[layer] if layer < len(depth_m) else np.inf
            inside = 0 < layer < len(depth_m)
            gradient = (speed_m_s[layer] - speed_m_s[layer - 1]) / (bottom_m - top_m) if inside else 0.0
            if abs(gradient) < _ISOVELOCITY_PER_S:
                downwards = sine > 0
                time_s = ((bottom_m if downwards else top_m) - down_m[ray]) / (speed * sine) if sine else np.inf
                time_s = min(max(time_s, 0.0), remaining_s)
                ground_range_m[ray] += ray_parameter * speed * speed * time_s
                down_m[ray] += speed * sine * time_s
            else:
                # The ray leaves by the side it is heading for, unless it turns before it gets there.
                downwards = sine > 0 or (sine == 0 and gradient < 0)
                if ray_parameter * speed_m_s[layer if downwards else layer - 1] >= 1:
                    downwards = not downwards
                exit_sine = np.sqrt(max(1 - (ray_parameter * speed_m_s[layer if downwards else layer - 1]) ** 2, 0.0))
                time_s = (np.arctanh(sine) - np.arctanh(exit_sine if downwards else -exit_sine)) / gradient
                time_s = min(max(time_s, 0.0), remaining_s)
                sine_after = np.tanh(np.arctanh(sine) - gradient * time_s)
                speed_after = np.sqrt(1 - sine_after * sine_after) / ray_parameter
                ground_range_m[ray] += (sine - sine_after) / (ray_parameter * gradient)
                down_m[ray] += (speed_after - speed) / gradient
                sine = sine_after
                speed = speed_after
            remaining_s -= time_s
            if remaining_s <= 0:
                break
            layer += 1 if downwards else -1
        ground_range_m[ray] += speed * max(remaining_s, 0.0)  # one that is still trapped runs along its duct
    return ground_range_m, down_m
