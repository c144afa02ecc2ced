"""Runs a command, and reports its failure. Its module is imported only then, so that help is quick."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from rtsas.cli.children import tether
from rtsas.cli.notes import tell
from rtsas.cli.parser import build_parser
from rtsas.errors import BAD_INPUT, FAILED, INTERRUPTED, InputError, RunError, reason
from rtsas.tuning import tune_process


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    tune_process()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may have no ² or °
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # and not under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    if args.tethered:
        tether()
    try:
        return int(import_module(args.module).main(args))
    except BrokenPipeError:  # a reader such as head has all that it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (InputError, RunError, OSError) as error:
        tell([reason(error)])
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except (KeyboardInterrupt, SystemError) as error:
        # numba wraps a signal that arrives while a kernel hands back its result.
        if not any(isinstance(each, KeyboardInterrupt) for each in (error, error.__cause__)):
            raise
        tell([] if args.tethered else ["interrupted"])
        return INTERRUPTED
