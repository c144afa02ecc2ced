"""`rtsas align`."""

from argparse import Namespace

from rtsas.cli.passes import pass_selection
from rtsas.errors import PARTLY_DONE
from rtsas.products import align
from rtsas.reporter import Reporter


def main(args: Namespace, reporter: Reporter) -> int:
    request = align.AlignRequest(pass_selection(args, aligned=None), args.out, args.overwrite)
    first, *others = align.run(request, reporter)["passes"]
    done = sum(not each["refused"] for each in others)
    reporter.say(f"Aligned {done} of {len(others)} to {first['name']}. Their navigation is in {args.out}")
    return 0 if done == len(others) else PARTLY_DONE
