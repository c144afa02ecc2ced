"""`rtsas calibrate`: prints its findings as a piece of configuration."""

import argparse

from rtsas.cli.requests import survey_inputs
from rtsas.navigation.micronav.calibration import MAX_USEFUL_SIGMA, SETTINGS, SideCalibration
from rtsas.products import calibrate
from rtsas.reporter import Reporter

_SIDEWAYS = "sway or heave: a line with crab, or with changes of depth"
_FORWARD = "forward motion, and sides within about 3 degrees of each other"
_NEEDS = _SIDEWAYS, _FORWARD, _FORWARD, _SIDEWAYS


def main(args: argparse.Namespace, reporter: Reporter) -> int:
    print(report(calibrate.run(calibrate.CalibrateRequest(args.survey, survey_inputs(args)), reporter)))
    return 0


def report(found: SideCalibration) -> str:
    lines = [f"# From {found.pings} pings. Angles are of the starboard side against the port side.", "[ingest]"]
    for n, name in enumerate(SETTINGS):
        if found.observable[n]:
            lines.append(f"{name} = {found.value[n]:.4f}  # +/- {found.sigma[n]:.2g}")
        elif name.startswith("mounting") and not found.two_sided:
            lines.append(f"# {name} is not observable: only one side has echoes")
        else:
            lines.append(
                f"# {name} is not observable (+/- {found.sigma[n]:.2g}, and {MAX_USEFUL_SIGMA[n]:g} would be of use). "
                f"It needs {_NEEDS[n]}"
            )
    return "\n".join(lines)
