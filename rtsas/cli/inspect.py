"""`rtsas inspect`."""

from argparse import Namespace

from rtsas.products import inspect
from rtsas.reporter import Reporter


def main(args: Namespace, reporter: Reporter) -> int:
    for path in args.files:
        for line in inspect.run(inspect.InspectRequest(path), reporter):
            reporter.say(line)
    return 0
