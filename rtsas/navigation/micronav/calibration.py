"""How far the two sides are mounted askew, and how wrong the sound speed is.

Thomas (2020, 7.1.2) leaves both as future work. The filter already carries them; here it starts from knowing little,
and runs again with the geometry corrected, since it models them only to first order.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import Config
from rtsas.messages import Input, Navigation, with_sound_speed

PASSES = 2
SETTINGS = "mounting_roll_deg", "mounting_pitch_deg", "mounting_yaw_deg", "sound_speed_offset_m_s"
_PRIOR = np.array([1.0, 1.0, 1.0, 15.0])
#: Known worse than this, a correction is as likely to harm as to help.
USEFUL = np.array([0.1, 0.05, 0.05, 2.0])
_INDEPENDENT_PINGS = 50  # what the model itself has wrong does not average down beyond so many


@dataclass(frozen=True)
class SideCalibration:
    """In the order and units of SETTINGS."""

    value: Floats  # to be set, in place of what the configuration had
    sigma: Floats  # infinite where the survey says nothing
    pings: int  # on which echoes measured both the motion and the seafloor
    two_sided: bool

    @property
    def observable(self) -> list[bool]:
        return (self.sigma < USEFUL).tolist()


#: Runs the chain as far as micronavigation, with those settings, and gives its output.
Navigate = Callable[[Iterable[Input], Config], Iterable[Navigation]]


def calibrate(messages: Callable[[], Iterable[Input]], config: Config, navigate: Navigate) -> SideCalibration:
    """`messages` gives the survey from its start each time it is called."""
    config = replace(config, micronav=replace(config.micronav, method="full", mounting_sigma_deg=_PRIOR[0]))
    for _ in range(PASSES):
        start = np.array([getattr(config.ingest, name) for name in SETTINGS])
        found = _one_pass(messages(), config, start, navigate)
        corrected = np.where(found.observable, found.value, start)
        config = replace(config, ingest=replace(config.ingest, **dict(zip(SETTINGS, corrected.tolist(), strict=True))))
    return found


def _one_pass(messages: Iterable[Input], config: Config, start: Floats, navigate: Navigate) -> SideCalibration:
    doubted = (with_sound_speed(m, sigma_m_s=_PRIOR[3]) for m in messages)
    error = np.zeros(4)
    sigma = np.full(4, np.inf)
    pings = 0
    two_sided = False
    for output in navigate(doubted, config):
        if output.floor:
            pings += 1
            error[3:] = output.sound_speed_error_m_s.value
            sigma[3:] = output.sound_speed_error_m_s.sigma
            if output.mounting_rad:
                two_sided = True
                error[:3], sigma[:3] = np.degrees([output.mounting_rad.value, output.mounting_rad.sigma])
    # What the survey itself knows, without the prior.
    information = np.maximum(sigma**-2.0 - _PRIOR**-2, 0) / (1 + pings / _INDEPENDENT_PINGS)
    sigma = np.divide(1, np.sqrt(information), out=np.full(4, np.inf), where=information > 0)
    return SideCalibration(start + error, sigma, pings, two_sided)
