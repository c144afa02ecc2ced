"""Turns a process's failure into one line and an exit status (docs/commands.md)."""

import os
import sys
from collections.abc import Callable

from rtsas.errors import BAD_INPUT, FAILED, INTERRUPTED, InputError, RunError, reason
from rtsas.reporter import Reporter


def exit_status(work: Callable[[], int], reporter: Reporter, tethered: bool) -> int:
    """A `tethered` process leaves it to its parent to report an interruption."""
    try:
        return work()
    except BrokenPipeError:  # a reader such as head has all that it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (InputError, RunError, OSError) as error:
        reporter.warn(reason(error))
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except (KeyboardInterrupt, SystemError) as error:
        # numba wraps a signal that arrives while a kernel hands back its result.
        if not any(isinstance(each, KeyboardInterrupt) for each in (error, error.__cause__)):
            raise
        if not tethered:
            reporter.warn("interrupted")
        return INTERRUPTED
