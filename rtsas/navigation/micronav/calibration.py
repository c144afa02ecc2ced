"""Calibrates the misalignment between the two sides, and the error in sound speed.

Thomas (2020, 7.1.2) leaves both as future work. Both are states of the navigation filter. Here it starts from a wide
prior, and runs again with the geometry corrected, since it models them only to first order.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import Config
from rtsas.messages import Finding, Input, Navigation, with_sound_speed

PASSES = 2
SETTINGS = "mounting_roll_deg", "mounting_pitch_deg", "mounting_yaw_deg", "sound_speed_offset_m_s"
_ANGLES = slice(0, 3)  # of SETTINGS
_SOUND_SPEED = slice(3, 4)
_MOUNTING_PRIOR_SIGMA_DEG = 1.0
_SOUND_SPEED_PRIOR_SIGMA_M_S = 15.0
_PRIOR_SIGMA = np.array([*[_MOUNTING_PRIOR_SIGMA_DEG] * 3, _SOUND_SPEED_PRIOR_SIGMA_M_S])
#: With a sigma above this, a correction is as likely to harm as to help.
MAX_USEFUL_SIGMA = np.array([0.1, 0.05, 0.05, 2.0])
_INDEPENDENT_PINGS = 50  # model errors do not average down beyond this many; empirical


@dataclass(frozen=True)
class SideCalibration:
    """In the order and units of SETTINGS."""

    value: Floats  # to be set, in place of what the configuration had
    sigma: Floats  # infinite where it is unobservable
    pings: int  # on which echoes measured both the motion and the seafloor
    two_sided: bool
    findings: tuple[Finding, ...]  # one of each kind and subject

    @property
    def observable(self) -> list[bool]:
        return (self.sigma < MAX_USEFUL_SIGMA).tolist()


#: Runs the chain as far as micronavigation, with those settings, and gives its output.
Navigate = Callable[[Iterable[Input], Config], Iterable[Navigation]]


def calibrate(messages: Callable[[], Iterable[Input]], config: Config, navigate: Navigate) -> SideCalibration:
    """`messages` gives the survey from its start each time it is called."""
    config = replace(
        config, micronav=replace(config.micronav, method="full", mounting_sigma_deg=_MOUNTING_PRIOR_SIGMA_DEG)
    )
    for _ in range(PASSES):
        start = np.array([getattr(config.ingest, name) for name in SETTINGS])
        calibration = _one_pass(messages(), config, start, navigate)
        corrected = np.where(calibration.observable, calibration.value, start)
        config = replace(config, ingest=replace(config.ingest, **dict(zip(SETTINGS, corrected.tolist(), strict=True))))
    return calibration


def _one_pass(messages: Iterable[Input], config: Config, start: Floats, navigate: Navigate) -> SideCalibration:
    with_wide_prior = (with_sound_speed(m, sigma_m_s=_SOUND_SPEED_PRIOR_SIGMA_M_S) for m in messages)
    error = np.zeros(4)
    sigma = np.full(4, np.inf)
    pings = 0
    two_sided = False
    findings: dict[tuple[str, str], Finding] = {}
    for output in navigate(with_wide_prior, config):
        findings |= {(each.kind, each.subject): each for each in output.findings}
        if output.floor:
            pings += 1
            error[_SOUND_SPEED] = output.sound_speed_error_m_s.value
            sigma[_SOUND_SPEED] = output.sound_speed_error_m_s.sigma
            if output.mounting_rad:
                two_sided = True
                error[_ANGLES] = np.degrees(output.mounting_rad.value)
                sigma[_ANGLES] = np.degrees(output.mounting_rad.sigma)
    # The survey's own information, without the prior's.
    information = np.maximum(sigma**-2.0 - _PRIOR_SIGMA**-2, 0) / (1 + pings / _INDEPENDENT_PINGS)
    sigma = np.divide(1, np.sqrt(information), out=np.full(4, np.inf), where=information > 0)
    return SideCalibration(start + error, sigma, pings, two_sided, tuple(findings.values()))
