"""What a sonar's description and its samples must satisfy, whether they come from a file or from the bus."""

from typing import Any

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.messages import SoundSpeed
from rtsas.sonar import Head

# Limits on input, which bound the memory and time that one ping can take.
MAX_HEADS = 4
MAX_ROWS = 8
MAX_ELEMENTS = 512
MAX_PING_SAMPLES = 1 << 24  # over all channels of all heads
MAX_RECORD_S = 10.0
MAX_LEVER_ARM_M = 100.0
MAX_SIGMA = 1000.0  # of any sensor, in its own unit
LOOK_AHEAD_S = 5.0  # how long after the first ping the first depth and position may be
SOUND_SPEED_M_S = (100.0, 10_000.0)  # air to steel
_COINCIDENT_M = 1e-9
_MIN_BORESIGHT_ABEAM = 0.05  # of its length, to tell port from starboard
_SPACING_TOLERANCE = 0.1
_BAND_EDGES = np.array([-0.499, 0.499])  # in bandwidths; a band may just touch the edge of a Nyquist zone


def check_head(head: Head, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Raise InputError, starting with the field's name, unless one ping's samples of this shape can be processed."""
    for name in ("carrier_hz", "bandwidth_hz", "sample_rate_hz", "tx_length_m", "rx_length_m"):
        if not 0 < getattr(head, name) < np.inf:
            raise InputError(f"{name} is {getattr(head, name):g}; it must be above zero")
    _check_positions(head)
    real = _check_samples(head, shape, dtype)
    _check_replica(head, shape[2], real)
    _check_band(head, real)
    if not (head.first_sample_s > -MAX_RECORD_S and 0 < head.record_s(shape[2]) <= MAX_RECORD_S):
        raise InputError(
            f"first_sample_s and sample_rate_hz put the end of listening at {head.record_s(shape[2]):g} s; "
            f"it must be within {MAX_RECORD_S:g} s after the ping"
        )


def check_ping_size(heads: int, samples: int) -> None:
    if not 1 <= heads <= MAX_HEADS:
        raise InputError(f"there are {heads} heads; there must be 1 to {MAX_HEADS}")
    if samples > MAX_PING_SAMPLES:
        raise InputError(f"a ping has {samples} samples over all its channels; the limit is {MAX_PING_SAMPLES}")


def check_sound_speed(sound_speed: SoundSpeed) -> None:
    low, high = SOUND_SPEED_M_S
    if not low <= sound_speed.at_sonar_m_s <= high:
        raise InputError(f"sound_speed_m_s is {sound_speed.at_sonar_m_s:g}; it must be from {low:g} to {high:g}")
    if not 0 <= sound_speed.sigma_m_s <= MAX_SIGMA:
        raise InputError(f"sound_speed_sigma_m_s is {sound_speed.sigma_m_s:g}; it must be from 0 to {MAX_SIGMA:g}")
    depth_m = sound_speed.profile_depth_m
    speed_m_s = sound_speed.profile_speed_m_s
    if depth_m.ndim != 1 or depth_m.shape != speed_m_s.shape:
        raise InputError(f"sound_speed/speed_m_s has {speed_m_s.size} values, but depth_m has {depth_m.size}")
    if not (np.isfinite(depth_m).all() and (np.diff(depth_m) > 0).all()):
        raise InputError("sound_speed/depth_m must rise from each value to the next")
    if not ((speed_m_s >= low) & (speed_m_s <= high)).all():
        raise InputError(f"sound_speed/speed_m_s must be from {low:g} to {high:g} throughout")


def _check_positions(head: Head) -> None:
    rx_m = head.rx_position_m
    if rx_m.ndim != 3 or rx_m.shape[2] != 3:
        raise InputError(f"rx_position_m has shape {rx_m.shape}; it must be (rows, elements, 3)")
    for name in ("tx_position_m", "boresight"):
        if getattr(head, name).shape != (3,):
            raise InputError(f"{name} has shape {getattr(head, name).shape}; it must hold 3 values")
    for name in ("tx_position_m", "rx_position_m", "boresight"):
        if not (np.abs(getattr(head, name)) <= MAX_LEVER_ARM_M).all():
            raise InputError(f"{name} has a value that is not a number within {MAX_LEVER_ARM_M:g} m")
    if not (1 <= head.rows <= MAX_ROWS and 1 <= head.elements <= MAX_ELEMENTS):
        raise InputError(
            f"rx_position_m has {head.rows} rows of {head.elements} elements; "
            f"the limit is {MAX_ROWS} rows of {MAX_ELEMENTS}"
        )
    if abs(head.boresight[1]) <= _MIN_BORESIGHT_ABEAM * np.linalg.norm(head.boresight):
        raise InputError("boresight points to neither port nor starboard")
    if head.elements > 1:
        _check_spacing(rx_m)
    across_m = rx_m[..., 1:].mean(axis=1)
    if (np.linalg.norm(across_m[:, None] - across_m, axis=-1) < _COINCIDENT_M).sum() > head.rows:
        raise InputError("rx_position_m has two rows on the same line")


def _check_spacing(rx_m: Floats) -> None:
    """A row may leave out elements, so a gap may be any whole number of spacings."""
    gaps_m = np.diff(np.sort(rx_m[..., 0], axis=1))
    if gaps_m.min() <= _COINCIDENT_M:
        raise InputError("rx_position_m has two elements of a row at the same forward position")
    single_gaps_m = gaps_m[gaps_m < 1.5 * gaps_m.min()]
    spacings = gaps_m / np.median(single_gaps_m)
    if np.abs(spacings - np.round(spacings)).max() > _SPACING_TOLERANCE:
        raise InputError(f"rx_position_m must space the elements of every row evenly, within {_SPACING_TOLERANCE:.0%}")
    aft_to_fore_m = np.take_along_axis(rx_m, np.argsort(rx_m[..., :1], axis=1), axis=1)
    row_direction = (aft_to_fore_m[:, -1] - aft_to_fore_m[:, 0]).sum(axis=0)
    gaps_along_row = np.diff(aft_to_fore_m @ row_direction)
    if gaps_along_row.min() < 0.5 * np.median(gaps_along_row / np.round(spacings)):
        raise InputError("rx_position_m has an element that lies far off the line of its row")


def _check_samples(head: Head, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    """Whether the samples are real passband."""
    if dtype.kind not in "ifc":
        raise InputError(f"samples are of type {dtype}; they must be signed integers, floats or complex")
    if len(shape) != 3 and (len(shape) != 4 or shape[3] != 2 or dtype.kind == "c"):
        raise InputError(f"samples of one ping have shape {shape}; it must be (rows, elements, N) or that by 2")
    if shape[:2] != (head.rows, head.elements):
        raise InputError(
            f"samples have {shape[0]} rows of {shape[1]} elements, but rx_position_m has {head.rows} of {head.elements}"
        )
    return len(shape) == 3 and dtype.kind != "c"


def _check_replica(head: Head, samples: int, real: bool) -> None:
    replica = head.replica
    if replica.ndim != 1 or replica.dtype.kind not in "iufc" or not np.isfinite(replica).all() or not replica.any():
        raise InputError("replica must be one row of finite numbers, not all zero")
    if len(replica) >= samples:
        raise InputError(f"replica has {len(replica)} values, but a record has only {samples} samples")
    if real and replica.imag.any():
        raise InputError("replica is complex, but the samples are real")


def _check_band(head: Head, real: bool) -> None:
    if head.bandwidth_hz > 2 * head.carrier_hz:
        raise InputError(f"bandwidth_hz is {head.bandwidth_hz:g}, over twice carrier_hz ({head.carrier_hz:g})")
    if head.bandwidth_hz > head.sample_rate_hz:
        raise InputError(f"bandwidth_hz is {head.bandwidth_hz:g}, over sample_rate_hz ({head.sample_rate_hz:g})")
    nyquist_zones = (head.carrier_hz + _BAND_EDGES * head.bandwidth_hz) // (head.sample_rate_hz / 2)
    if real and nyquist_zones[0] != nyquist_zones[1]:
        raise InputError(
            f"sample_rate_hz is {head.sample_rate_hz:g}, which folds the band of these real samples on to itself"
        )
