"""Runs a circle's autofocus and its calibration by entropy, in the order that keeps each from biasing the other."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, unit
from rtsas.imaging.aperture import Aperture
from rtsas.multipass.circle import multilateration
from rtsas.multipass.circle.heights import MIN_CELLS, EntropyHeights, RollHeaveCalibration
from rtsas.multipass.circle.multilateration import autofocus_shifts_m, corrected_aperture
from rtsas.multipass.circle.scene import SubAperturePowers
from rtsas.multipass.seafloor import SeafloorModel

STEPS = multilateration.STEPS + 1  # the most calls of `advance`


@dataclass(frozen=True)
class CircleCorrections:
    shift_m: Floats  # (P, 3) for each ping
    focused: bool  # whether autofocus moved the pings
    heights: EntropyHeights | None = None
    calibration: RollHeaveCalibration | None = None

    @property
    def roll_rad(self) -> float:
        return self.calibration.roll_rad if self.calibration else 0.0


def refocus_circle(
    aperture: Aperture,
    centre_m: Floats,
    seafloor: SeafloorModel,
    autofocus: bool,
    entropy: bool,
    advance: Callable[[], None] = lambda: None,
) -> CircleCorrections:
    """Autofocus alone trusts the seafloor's depth, and sets the circle's radius to suit. Entropy trusts the radius."""
    shift_m = np.zeros((len(aperture.pings), 3))
    if autofocus:
        shift_m = autofocus_shifts_m(aperture, centre_m, seafloor, advance)
    focused = bool(shift_m.any())
    if not entropy:
        return CircleCorrections(shift_m, focused)

    # The mean changes in radius and depth are taken back out, since they would hide an error in the heights.
    to_centre_m = np.append(centre_m, seafloor.depths_at_m(centre_m)) - aperture.tx_m
    inwards = unit(to_centre_m * [1, 1, 0])
    zero_mean_shift_m = shift_m - inwards * np.mean(np.vecdot(shift_m, inwards)) - [0, 0, shift_m[:, 2].mean()]
    aperture = corrected_aperture(aperture, zero_mean_shift_m)
    heights = EntropyHeights.of(SubAperturePowers.of(aperture, centre_m, seafloor))
    advance()
    if heights.cell_count < MIN_CELLS:
        return CircleCorrections(shift_m, focused)
    calibration = RollHeaveCalibration.of(aperture, heights, seafloor)
    if not calibration:
        return CircleCorrections(zero_mean_shift_m, focused, heights)

    # Heave comes with the sway that preserves the range to the centre, and so the focus (the report's (34)).
    grazing_tangent = to_centre_m[:, 2] / np.vecdot(to_centre_m, inwards)
    shift_per_heave = [0, 0, 1] - inwards * grazing_tangent[:, None]
    calibrated_m = zero_mean_shift_m + calibration.heave_m[:, None] * shift_per_heave
    return CircleCorrections(calibrated_m, focused, heights, calibration)
