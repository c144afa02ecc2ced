"""`rtsas calibrate`: prints its findings as a piece of configuration."""

import argparse

from rtsas.chain import navigate
from rtsas.cli.progress import counted, ping_progress
from rtsas.cli.survey import survey_of
from rtsas.errors import InputError
from rtsas.navigation.micronav.calibration import PASSES, SETTINGS, USEFUL, SideCalibration, calibrate

_SIDEWAYS = "sway or heave: a line with crab, or with changes of depth"
_FORWARD = "forward motion, and sides within about 3 degrees of each other"
_NEEDS = _SIDEWAYS, _FORWARD, _FORWARD, _SIDEWAYS


def main(args: argparse.Namespace) -> int:
    with survey_of(args, args.survey) as survey, ping_progress("Calibrating", PASSES * len(survey.source)) as advance:
        found = calibrate(lambda: counted(survey.messages(), advance), survey.config, navigate)
    if not found.pings:
        raise InputError(
            f"{args.survey}: no ping could be used. Calibration needs two rows, pings that overlap, "
            "and sides within about 3 degrees of each other"
        )
    print(report(found))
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
                f"# {name} is not observable (+/- {found.sigma[n]:.2g}, and {USEFUL[n]:g} would be of use). "
                f"It needs {_NEEDS[n]}"
            )
    return "\n".join(lines)
