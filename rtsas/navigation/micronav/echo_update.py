"""One ping's echoes as an iterated extended Kalman filter update."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.geometry import Motion, world_from_body
from rtsas.messages import Context, Delays, InnovationCheck
from rtsas.navigation.micronav import slant_plane
from rtsas.navigation.micronav.attitude_errors import error_rotation_vectors
from rtsas.navigation.micronav.echo_gating import EchoHypothesis, select_hypothesis
from rtsas.navigation.micronav.echo_measurements import (
    EchoMeasurement,
    LinearisationPoint,
    line_of_sight_measurement,
    surge_measurement,
)
from rtsas.navigation.micronav.echo_model import (
    LineOfSightDisplacements,
    line_of_sight_displacements,
    surge_displacement,
)
from rtsas.navigation.micronav.kalman import NavigationFilter
from rtsas.navigation.micronav.manoeuvre import manoeuvre_covariance
from rtsas.navigation.micronav.state import CALIBRATION, EARLIER_RATES, RATES, STEP, SURGE_BIAS, VELOCITY

_MAX_ITERATIONS = 4
_CONVERGED_M_S = 0.005  # a velocity wrong by this much moves a delay by micrometres


class EchoUpdate(NamedTuple):
    posterior: NavigationFilter
    checks: tuple[InnovationCheck, ...] = ()
    accepted_delays: tuple[tuple[int, LineOfSightDisplacements], ...] = ()  # with each head's index
    accepted_surges: int = 0
    manoeuvre_detected: bool = False  # or an innovation that no manoeuvre explained

    @property
    def any_accepted(self) -> bool:
        return bool(self.accepted_delays or self.accepted_surges)


class _HeadMeasurement(NamedTuple):
    source: str
    measurement: EchoMeasurement
    residual_m: Floats
    head_index: int
    line_of_sight: LineOfSightDisplacements | None = None  # None for a surge


def update_from_echoes(
    prior: NavigationFilter, message: Delays, earlier: Context, jerk_m_s3: float, two_sided: bool, use_slant_plane: bool
) -> EchoUpdate:
    """Update, and relinearise about the result until the velocity converges. `prior` is left as it is.

    With `two_sided`, the misalignment between the sides is estimated.
    """
    interval_s = message.context.time_s - earlier.time_s
    iterate = prior
    innovations_m: dict[str, Floats] = {}  # each source's first residual
    for _ in range(_MAX_ITERATIONS):
        offered = _head_measurements(message, earlier, iterate, two_sided, use_slant_plane)
        for each in offered:
            innovations_m.setdefault(each.source, each.residual_m)
        measurements = [each.measurement for each in offered]
        if iterate is not prior:
            measurements = [each.relinearised(prior.mean - iterate.mean) for each in measurements]
        hypothesis, test_ratios = select_hypothesis(prior, measurements, interval_s, jerk_m_s3)
        if hypothesis is None:
            posterior = prior
            break
        posterior = _updated(prior, hypothesis, interval_s, any_excluded=len(hypothesis.used) < len(offered))
        if np.abs(posterior.mean[VELOCITY] - iterate.mean[VELOCITY]).max() < _CONVERGED_M_S:
            break
        iterate = posterior

    used = hypothesis.used if hypothesis else ()
    accepted = [each for n, each in enumerate(offered) if n in used]
    return EchoUpdate(
        posterior=posterior,
        checks=tuple(
            InnovationCheck(each.source, innovations_m[each.source], test_ratios[n], n in used)
            for n, each in enumerate(offered)
        ),
        accepted_delays=tuple((each.head_index, each.line_of_sight) for each in accepted if each.line_of_sight),
        accepted_surges=sum(each.line_of_sight is None for each in accepted),
        manoeuvre_detected=bool(hypothesis.manoeuvre_jerk_m_s3) if hypothesis else max(test_ratios, default=0) > 1,
    )


def _updated(
    prior: NavigationFilter, hypothesis: EchoHypothesis, interval_s: float, any_excluded: bool
) -> NavigationFilter:
    posterior = prior.copy()
    if hypothesis.manoeuvre_jerk_m_s3:
        posterior.covariance += manoeuvre_covariance(interval_s, hypothesis.manoeuvre_jerk_m_s3)
    # An error in the calibration states would last, so they are estimated only on pings with no fault or manoeuvre.
    suspect = hypothesis.manoeuvre_jerk_m_s3 or any_excluded
    posterior.update(hypothesis.measurement, consider=CALIBRATION if suspect else SURGE_BIAS)
    return posterior


def _head_measurements(
    message: Delays, earlier: Context, kalman: NavigationFilter, two_sided: bool, use_slant_plane: bool
) -> list[_HeadMeasurement]:
    """Each head's delays and surge, linearised about the filter's mean."""
    context = message.context
    mean = kalman.mean
    sound_speed_m_s = context.sound_speed.at_sonar_m_s
    # Positions count from the earlier ping's.
    kinematics = np.concatenate([np.zeros(3), mean[EARLIER_RATES], mean[STEP], mean[RATES]]).reshape(2, 4, 3)
    motions = Motion(kinematics[0], earlier.attitude), Motion(kinematics[1], context.attitude)
    jitter_rotations = np.array(
        [error_rotation_vectors(ping.attitude, ping.attitude.jitter_rad) for ping in (earlier, context)]
    )
    rotation = world_from_body(context.attitude.angles_rad[0])
    offered = []
    surge_terms = None
    for n, delays in enumerate(message.heads):
        head = delays.head
        misalignment_share = head.side / 2 if two_sided else 0.0
        point = LinearisationPoint(
            step_m=mean[STEP],
            step_covariance=kalman.covariance[STEP, STEP],
            calibration=mean[CALIBRATION],
            jitter_rotations=jitter_rotations,
            listening_s=context.attitude.offset_s[-1],
            world_from_mounting=misalignment_share * rotation,
            sound_speed_sigma=context.sound_speed.sigma_m_s / sound_speed_m_s,
        )
        observed = line_of_sight_displacements(delays, motions, sound_speed_m_s)
        if np.count_nonzero(observed.usable):
            fused = slant_plane.swath_mean(observed) if use_slant_plane else observed
            measurement, residual_m = line_of_sight_measurement(fused, delays, point)
            offered.append(_HeadMeasurement(f"delay {head.name}", measurement, residual_m, n, observed))
        if delays.surge:
            displacement = surge_displacement(delays, delays.surge, motions, sound_speed_m_s)
            # Were each head's Jacobian at its own time, a violent manoeuvre could explain any conflict between them.
            surge_terms = displacement.taylor_terms if surge_terms is None else surge_terms
            displacement = displacement._replace(taylor_terms=surge_terms)
            measurement, residual_m = surge_measurement(displacement, delays.surge, point)
            offered.append(_HeadMeasurement(f"surge {head.name}", measurement, residual_m, n))
    return offered
