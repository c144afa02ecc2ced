"""`rtsas doctor`: explains on standard error, and prints the mended configuration on standard output."""

import argparse
import sys

from rtsas.cli.requests import survey_inputs
from rtsas.errors import printable
from rtsas.products import doctor
from rtsas.products.selection import Stretch
from rtsas.reporter import Reporter

MISTAKE_FOUND = 1


def main(args: argparse.Namespace, reporter: Reporter) -> int:
    stretch = Stretch(args.start, args.stop)
    request = doctor.DoctorRequest(args.survey, survey_inputs(args), stretch, args.page, args.overwrite)
    result = doctor.run(request, reporter)
    print("\n".join(map(printable, result.lines)), file=sys.stderr)
    sys.stdout.write(result.config)
    return 0 if result.healthy else MISTAKE_FOUND
