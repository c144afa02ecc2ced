"""One ping's echoes as an iterated update of the filter."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats
from rtsas.geometry import Motion, world_from_body
from rtsas.messages import Context, Delays, InnovationCheck
from rtsas.navigation.micronav import echo_model, slant_plane
from rtsas.navigation.micronav import state as part
from rtsas.navigation.micronav.echo_fusion import choose
from rtsas.navigation.micronav.echo_model import Sightlines
from rtsas.navigation.micronav.echo_rows import Assumed, EchoRows, sightline_rows, surge_rows
from rtsas.navigation.micronav.state import State, manoeuvre_covariance, rotation_axes

_MAX_ITERATIONS = 4
_LINEAR_M_S = 0.005  # a velocity wrong by this much moves a delay by micrometres


@dataclass(frozen=True)
class EchoUpdate:
    state: State
    verdicts: tuple[InnovationCheck, ...] = ()
    sightlines: tuple[tuple[int, Sightlines], ...] = ()  # of the heads, by index, whose delays were accepted
    surges: int = 0  # accepted
    manoeuvred: bool = False  # or was surprised in a way that no manoeuvre explained

    @property
    def measured(self) -> bool:
        return bool(self.sightlines or self.surges)


@dataclass(frozen=True)
class _Candidate:
    source: str
    rows: EchoRows
    misfit_m: Floats
    head: int
    lines: Sightlines | None = None  # None for a surge


def update_from_echoes(
    prior: State, message: Delays, earlier: Context, jerk_m_s3: float, two_sided: bool, baseline: bool
) -> EchoUpdate:
    """Gauss-Newton on the motion: if the answer lies far from where the model was linearised, go again from there.

    `two_sided` lets the sides be mounted askew of each other. `baseline` selects the slant-plane method.
    """
    seconds = message.context.time_s - earlier.time_s
    about = prior
    innovations_m: dict[str, Floats] = {}
    for _ in range(_MAX_ITERATIONS):
        candidates = _candidates(message, earlier, about, two_sided, baseline)
        innovations_m = {candidate.source: candidate.misfit_m for candidate in candidates} | innovations_m
        parts = [each.rows if about is prior else each.rows.about(prior.mean - about.mean) for each in candidates]
        choice, scores = choose(prior, parts, seconds, jerk_m_s3)
        state = prior
        if choice is None:
            break
        state = prior.copy()
        if choice.manoeuvre_m_s3:
            state.covariance += manoeuvre_covariance(seconds, choice.manoeuvre_m_s3)
        # What is learned of the sonar is kept for good, so it is learned only when all is well.
        doubtful = choice.manoeuvre_m_s3 or len(choice.used) < len(parts)
        held = part.CALIBRATION if doubtful else part.SURGE_BIAS
        state.update(choice.measured, held)
        if np.abs(state.mean[part.VELOCITY] - about.mean[part.VELOCITY]).max() < _LINEAR_M_S:
            break
        about = state
    used = choice.used if choice else ()
    return EchoUpdate(
        state=state,
        verdicts=tuple(
            InnovationCheck(c.source, innovations_m[c.source], scores[n], n in used) for n, c in enumerate(candidates)
        ),
        sightlines=tuple((c.head, c.lines) for n, c in enumerate(candidates) if c.lines and n in used),
        surges=sum(candidates[n].lines is None for n in used),
        manoeuvred=bool(choice.manoeuvre_m_s3) if choice else max(scores, default=0) > 1,
    )


def _candidates(message: Delays, earlier: Context, state: State, two_sided: bool, baseline: bool) -> list[_Candidate]:
    """Each head's delays and surge, linearised about `state`."""
    context = message.context
    mean = state.mean
    water = message.context.sound_speed
    paths = np.concatenate([np.zeros(3), mean[part.EARLIER_RATES], mean[part.STEP], mean[part.RATES]]).reshape(2, 4, 3)
    motions = Motion(paths[0], earlier.attitude), Motion(paths[1], context.attitude)
    jitter_axes = np.array([rotation_axes(c.attitude, c.attitude.jitter_rad) for c in (earlier, context)])
    rotation = world_from_body(context.attitude.angles_rad[0])
    listening_s = context.attitude.offset_s[-1]
    found = []
    for n, delays in enumerate(message.heads):
        name = delays.head.name
        share = delays.head.side / 2 * two_sided
        assumed = Assumed(state, jitter_axes, listening_s, share * rotation, water.sigma_m_s / water.at_sonar_m_s)
        lines = echo_model.sightlines(delays, motions, water.at_sonar_m_s)
        if np.count_nonzero(lines.usable):
            rows, misfit_m = sightline_rows(slant_plane.flattened(lines) if baseline else lines, assumed)
            found.append(_Candidate(f"delay {name}", rows, misfit_m, n, lines))
        if delays.surge:
            along = echo_model.surge(delays, delays.surge, motions, water.at_sonar_m_s)
            found.append(_Candidate(f"surge {name}", *surge_rows(along, delays.surge, assumed), n))
    return found
