"""Refocuses a circle, and reports what was found."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.imaging.aperture import Aperture
from rtsas.multipass.circle.refocus import STEPS, CircleCorrections, refocus_circle
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.reporter import Reporter


def refocus(
    aperture: Aperture,
    centre_m: Floats,
    seafloor: SeafloorModel,
    reporter: Reporter,
    *,
    autofocus: bool,
    entropy_heights: bool,
) -> CircleCorrections:
    with reporter.progress("Focusing", STEPS, "steps") as advance:
        found = refocus_circle(aperture, centre_m, seafloor, autofocus, entropy_heights, advance)
    if autofocus and found.focused:
        rms_m = np.sqrt(np.mean(np.vecdot(found.shift_m, found.shift_m)))
        reporter.say(f"Autofocus moved the pings by {1e3 * rms_m:.1f} mm rms")
    elif autofocus:
        reporter.warn("autofocus found nothing that it could sharpen, and left the navigation as it was")
    if calibration := found.calibration:
        roll_deg, sigma_deg = np.degrees([calibration.roll_rad, calibration.roll_sigma_rad])
        reporter.say(
            f"Calibration adds {roll_deg:+.3f} +/- {sigma_deg:.3f} degrees to the roll, and "
            f"{1e3 * calibration.heave_m.std():.1f} mm rms of heave. The soundings' median misfit falls from "
            f"{1e3 * calibration.before_m:.1f} to {1e3 * calibration.after_m:.1f} mm"
        )
    elif found.heights:
        reporter.warn("too few soundings lie among the entropy's heights to calibrate roll and heave")
    elif entropy_heights:
        reporter.warn("the seafloor has too little texture for entropy to give its height, so nothing was calibrated")
    return found
