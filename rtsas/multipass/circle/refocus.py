"""Autofocus and the calibration by entropy, in the order that keeps each from spoiling the other."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, unit
from rtsas.imaging.aperture import Aperture
from rtsas.multipass.circle import multilateration
from rtsas.multipass.circle.heights import FEWEST_CELLS, Heights, RollHeaveCalibration
from rtsas.multipass.circle.multilateration import moved, multilaterated_m
from rtsas.multipass.circle.sub_apertures import Stack
from rtsas.multipass.seafloor import SeafloorModel

STEPS = multilateration.STEPS + 1  # calls of `advance`, at most


@dataclass(frozen=True)
class CircleCorrections:
    shift_m: Floats  # (P, 3) for each ping
    focused: bool  # by autofocus
    heights: Heights | None = None
    calibration: RollHeaveCalibration | None = None

    @property
    def roll_rad(self) -> float:
        return self.calibration.roll_rad if self.calibration else 0.0


def refocus_circle(
    look: Aperture,
    centre_m: Floats,
    floor: SeafloorModel,
    autofocus: bool,
    entropy: bool,
    advance: Callable[[], None] = lambda: None,
) -> CircleCorrections:
    """Autofocus alone believes the floor, and changes the circle's radius to suit it. Entropy believes the radius."""
    shift_m = multilaterated_m(look, centre_m, floor, advance) if autofocus else np.zeros((len(look.pings), 3))
    focused = bool(shift_m.any())
    if not entropy:
        return CircleCorrections(shift_m, focused)
    leg_m = np.append(centre_m, floor.at(centre_m)) - look.tx_m
    inwards = unit(leg_m * [1, 1, 0])
    kept_m = shift_m - inwards * np.mean(np.vecdot(shift_m, inwards)) - [0, 0, shift_m[:, 2].mean()]
    look = moved(look, kept_m)
    heights = Heights.of(Stack.of(look, centre_m, floor))
    advance()
    if heights.cells < FEWEST_CELLS:
        return CircleCorrections(shift_m, focused)
    if not (found := RollHeaveCalibration.of(look, heights, floor)):
        return CircleCorrections(kept_m, focused, heights)
    # Heave goes with the sway that keeps the range to the centre, and so the focus (the report's (34)).
    sideways = inwards * (leg_m[:, 2] / np.vecdot(leg_m, inwards))[:, None]
    return CircleCorrections(kept_m + found.heave_m[:, None] * ([0, 0, 1] - sideways), focused, heights, found)
