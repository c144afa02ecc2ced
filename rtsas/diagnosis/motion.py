"""The DVL's axes, the heading's zero and the depth's sign, from the motion that the echoes measure."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, interpolate_columns
from rtsas.diagnosis.excerpt import Excerpt
from rtsas.diagnosis.outcome import Mistake, Outcome
from rtsas.geodesy import local_m
from rtsas.installation import Installation, axes_matrix
from rtsas.messages import Delays, Navigation

# These are empirical. Costs are negative log likelihoods.
_MISTAKE_NATS = 8.0  # for each axis of the DVL
_MIN_SAMPLES = 8
_MAX_GAP_S = 1.0  # between the two velocities from echoes that a DVL sample is compared with
_MOUNTING_FRACTION = 0.03  # of the speed: a steady difference that the DVL's scale and mounting explain
_MAX_MISFIT = 0.04  # of the speed, beyond its noise, for a reading of the DVL to be believed
_MIN_SIGMA_M_S = 0.004
_MAX_SAMPLES_COUNTED = 100  # a DVL's errors are not quite independent
_MIN_YAW_DEG = 3.0  # navigation estimates a smaller one by itself
_MAX_YAW_DEG = 50.0
_MIN_SPEED_M_S = 0.3
_MIN_RUN_M = 3.0
_LEG_S = 1.0
_MAX_COURSE_ERROR_DEG = 20.0  # of the vehicle's own dead reckoning
_ODD_OFFSET_WEIGHT = 2.0
_ALOFT_M = 0.3

_AXES = "forward", "starboard", "down"


class _EchoMotion(NamedTuple):
    """Of P pings whose velocity the echoes measured."""

    time_s: Floats  # (P,) on the sensors' clock
    body_m_s: Floats  # (P, 3)
    heading_deg: Floats  # (P,)
    own_m: Floats  # (P, 2) the vehicle's own position, from any origin; NaN without one


def diagnose_motion(excerpt: Excerpt, installation: Installation, heading_sense_shown: bool) -> Outcome:
    motion = _echo_motion(excerpt, installation)
    outcome = _dvl_axes(excerpt, motion, installation)
    outcome = outcome.then(_heading_zero(motion, outcome.installation, heading_sense_shown))
    return outcome.then(_depth_sign(excerpt, outcome.installation))


def _echo_motion(excerpt: Excerpt, installation: Installation) -> _EchoMotion:
    rows = []
    own_m = np.full(2, np.nan)
    origin_deg = None
    for message in excerpt.run(installation, "micronav"):
        if isinstance(message, Delays):
            position = message.context.position
            own_m = position.coordinates[0] if position else np.full(2, np.nan)
            if position and position.geographic:
                origin_deg = own_m if origin_deg is None else origin_deg
                own_m = local_m(own_m, origin_deg)
        elif isinstance(message, Navigation):
            accepted = {each.source.partition(" ")[0] for each in message.verdicts if each.accepted}
            if accepted >= {"delay", "surge"}:  # whether or not a finding withholds it
                rows.append([message.time_s, *message.body.velocity_m_s, math.degrees(message.angles_rad[2]), *own_m])
    table = np.reshape(rows, (-1, 7))
    return _EchoMotion(table[:, 0], table[:, 1:4], table[:, 4], table[:, 5:])


def _dvl_axes(excerpt: Excerpt, motion: _EchoMotion, present: Installation) -> Outcome:
    time_s, reported_m_s = excerpt.dvl
    if not len(time_s):
        return Outcome(present)
    after = np.searchsorted(motion.time_s, time_s)
    gaps_s = np.concatenate([[np.inf], np.diff(motion.time_s), [np.inf]])
    used = gaps_s[after] < _MAX_GAP_S
    if used.sum() < _MIN_SAMPLES:
        return Outcome(present, unshown=("the DVL's axes. They need bottom lock, and pings that overlap",))
    reported_m_s = reported_m_s[used]
    echoes_m_s = interpolate_columns(time_s[used], motion.time_s, motion.body_m_s)

    def difference_m_s(installation: Installation) -> Floats:
        return reported_m_s @ installation.body_from_dvl().T - echoes_m_s

    def cost(installation: Installation) -> float:
        difference = difference_m_s(installation)
        steady_m_s = np.median(difference, axis=0)
        sigma_m_s = _MOUNTING_FRACTION * np.linalg.norm(echoes_m_s, axis=1).mean() + _MIN_SIGMA_M_S
        scatter_m_s = np.abs(difference - steady_m_s).mean(axis=0) + _MIN_SIGMA_M_S
        count = min(len(difference), _MAX_SAMPLES_COUNTED)
        return float(count * np.log(scatter_m_s).sum() + ((steady_m_s / sigma_m_s) ** 2).sum() / 2)

    candidates = list(_dvl_readings(present, reported_m_s, echoes_m_s))
    best, changes = min(candidates, key=lambda each: cost(each[0]) + _MISTAKE_NATS * each[1])
    unshown = []
    for axis in (1, 2):
        negated = ",".join(_negated(name) if n == axis else name for n, name in enumerate(_axis_names(best.dvl_axes)))
        if cost(replace(best, dvl_axes=negated)) - cost(best) < _MISTAKE_NATS:
            cure = "sway or crab" if axis == 1 else "a change of depth"
            unshown.append(f"the sign of the DVL's {_AXES[axis]} axis. It needs {cure}")
    if not changes:
        return Outcome(present, unshown=tuple(unshown))
    before_mm_s, after_mm_s = (1e3 * np.linalg.norm(difference_m_s(each), axis=1).mean() for each in (present, best))
    noise_m_s = np.linalg.norm(np.diff(reported_m_s, axis=0), axis=1).mean()
    if after_mm_s > 1e3 * (_MAX_MISFIT * np.linalg.norm(echoes_m_s, axis=1).mean() + 2 * noise_m_s):
        return Outcome(present, unshown=("the DVL's axes: no reading of them follows the echoes",))
    turned = f", turned {best.dvl_yaw_deg:+.1f} degrees" if best.dvl_yaw_deg else ""
    mistake = Mistake(
        f"The DVL's forward, starboard and down axes are its {', '.join(_axis_names(best.dvl_axes))}{turned}",
        f"it differs from the echoes by {before_mm_s:.0f} mm/s on average, and by {after_mm_s:.0f} when mended",
    )
    return Outcome(best, (mistake,), tuple(unshown))


def _axis_names(axes: str) -> list[str]:
    return [f"{'-' if row.sum() < 0 else ''}{'xyz'[int(np.abs(row).argmax())]}" for row in axes_matrix(axes)]


def _negated(name: str) -> str:
    return name[1:] if name.startswith("-") else f"-{name}"


def _dvl_readings(
    present: Installation, reported_m_s: Floats, echoes_m_s: Floats
) -> Iterator[tuple[Installation, int]]:
    """Each way to read the DVL, with its count of changes from the present one."""
    yield present, 0
    course = complex(*np.median(echoes_m_s, axis=0)[:2])
    for order, signs in product(permutations("xyz"), product(("", "-"), repeat=3)):
        names = [sign + axis for sign, axis in zip(signs, order, strict=True)]
        axes = ",".join(names)
        changes = sum(name != was for name, was in zip(names, _axis_names(present.dvl_axes), strict=True))
        for yaw_deg in {0.0, present.dvl_yaw_deg}:
            if changes or yaw_deg != present.dvl_yaw_deg:
                yield replace(present, dvl_axes=axes, dvl_yaw_deg=yaw_deg), changes + (yaw_deg != present.dvl_yaw_deg)
        level = complex(*np.median(reported_m_s @ axes_matrix(axes).T, axis=0)[:2])
        if min(abs(course), abs(level)) > _MIN_SPEED_M_S:
            yaw_deg = round(math.degrees(cmath.phase(course / level)), 1)
            if _MIN_YAW_DEG < abs(yaw_deg) < _MAX_YAW_DEG:
                yield replace(present, dvl_axes=axes, dvl_yaw_deg=yaw_deg), changes + 1


def _heading_zero(motion: _EchoMotion, present: Installation, sense_shown: bool) -> Outcome:
    """Our course against that of the vehicle's own positions. Only whole quarter turns are mended."""
    error_deg = _course_error_deg(motion, motion.heading_deg)
    if error_deg is None:
        unshown = "where the heading counts from. It needs the vehicle's own positions, and a run of some metres"
        return Outcome(present, unshown=(unshown,))
    if abs(error_deg) < _MAX_COURSE_ERROR_DEG:
        return Outcome(present)
    evidence = f"the vehicle's own positions run {error_deg:+.0f} degrees from the course that the heading gives"
    for negate in (False,) if sense_shown else (False, True):
        reading_deg = (motion.heading_deg - present.heading_offset_deg) * (-1 if negate else 1)
        needed_deg = _course_error_deg(motion, reading_deg) or 0.0
        offset_deg = 90.0 * round(needed_deg / 90)
        if abs(needed_deg - offset_deg) < _MAX_COURSE_ERROR_DEG / (1 if sense_shown else 4):
            mended = replace(present, negate_heading=present.negate_heading != negate, heading_offset_deg=offset_deg)
            zero = {0: "north", 1: "east", 2: "south", 3: "west"}[round(offset_deg / 90) % 4]
            what = f"Heading counts from {zero}{', anticlockwise' if mended.negate_heading else ''}"
            from_east = mended.negate_heading and zero == "east"  # one mistake, whose sign has been counted
            return Outcome(mended, (Mistake(what, evidence, 0.0 if from_east and not negate else 1.0),))
    what = "The heading and the vehicle's own positions disagree, by no whole quarter turn, so neither was changed"
    return Outcome(present, (Mistake(what, evidence, _ODD_OFFSET_WEIGHT),))


def _course_error_deg(motion: _EchoMotion, heading_deg: Floats) -> float | None:
    """The median over short legs, since positions may jump. None if the legs are too few or too short."""
    placed = np.isfinite(motion.own_m[:, 0])
    time_s = motion.time_s[placed]
    if len(time_s) < _MIN_SAMPLES:
        return None
    ours_m_s = (motion.body_m_s[placed, :2] @ [1, 1j]) * np.exp(1j * np.radians(heading_deg[placed]))
    ours_m = np.concatenate([[0], np.cumsum((ours_m_s[1:] + ours_m_s[:-1]) / 2 * np.diff(time_s))])
    ends = np.unique(np.searchsorted(time_s, np.arange(time_s[0], time_s[-1], _LEG_S)))
    ours, theirs = np.diff(ours_m[ends]), np.diff((motion.own_m[placed] @ [1, 1j])[ends])
    if min(np.abs(ours).sum(), np.abs(theirs).sum()) < _MIN_RUN_M:
        return None
    turns = theirs * ours.conj()
    return math.degrees(math.atan2(np.median(turns.imag), np.median(turns.real)))


def _depth_sign(excerpt: Excerpt, present: Installation) -> Outcome:
    readings_m = excerpt.depth.values
    if not len(readings_m):
        return Outcome(present)
    depth_m = present.depth_sign * float(np.median(readings_m))
    if abs(depth_m) < _ALOFT_M:
        return Outcome(present, unshown=("the sign of depth. The vehicle must dive",))
    if depth_m > 0:
        return Outcome(present)
    mistake = Mistake("Depth has the wrong sign", f"it puts the vehicle {-depth_m:.1f} m above the surface")
    return Outcome(replace(present, negate_depth=not present.negate_depth), (mistake,))
