"""Refocuses a circle as the flags ask, and says what was found."""

import argparse

import numpy as np

from rtsas.arrays import Floats
from rtsas.cli.notes import tell
from rtsas.cli.progress import ping_progress
from rtsas.imaging.aperture import Aperture
from rtsas.multipass.circle.refocus import STEPS, CircleCorrections, refocus_circle
from rtsas.multipass.seafloor import SeafloorModel


def refocus(args: argparse.Namespace, look: Aperture, centre_m: Floats, floor: SeafloorModel) -> CircleCorrections:
    with ping_progress("Focusing", STEPS, unit="steps") as advance:
        found = refocus_circle(look, centre_m, floor, args.autofocus, args.entropy_heights, advance)
    if args.autofocus and found.focused:
        print(
            f"Autofocus moved the pings by {1e3 * np.sqrt(np.mean(np.vecdot(found.shift_m, found.shift_m))):.1f} mm rms"
        )
    elif args.autofocus:
        tell(["autofocus found nothing that it could sharpen, and left the navigation as it was"])
    if each := found.calibration:
        roll_deg, sigma_deg = np.degrees([each.roll_rad, each.roll_sigma_rad])
        print(
            f"Calibration adds {roll_deg:+.3f} +/- {sigma_deg:.3f} degrees to the roll, and "
            f"{1e3 * each.heave_m.std():.1f} mm rms of heave. The soundings' median misfit falls from "
            f"{1e3 * each.before_m:.1f} to {1e3 * each.after_m:.1f} mm"
        )
    elif found.heights:
        tell(["too few soundings lie among the entropy's heights to calibrate roll and heave"])
    elif args.entropy_heights:
        tell(["the seafloor has too little texture for entropy to give its height, so nothing was calibrated"])
    return found
