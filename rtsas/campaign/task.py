"""All that runs inside a Dask worker.

Each job has a process of its own. So BLAS has one thread however the worker was started, a kernel cannot hold up the
worker's heartbeat, and a file that crashes its process or fills its memory does not take the worker with it.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from rtsas.errors import printable
from rtsas.extras import advice, installed

_POLL_S = 0.1
_TAIL_BYTES = 4096


def run_job(order: str) -> tuple[int, str]:
    """Gives the job's exit status, and its last line of error. Taking away the file of its order stops it."""
    command = [sys.executable, "-P", "-m", "rtsas.campaign.job", order]
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=errors, process_group=0
        ) as job,
    ):
        try:
            while job.returncode is None and Path(order).exists():
                with suppress(subprocess.TimeoutExpired):
                    job.wait(_POLL_S)
        finally:
            job.kill()
        status = job.wait()
        errors.seek(max(errors.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        return status, printable(errors.read().decode(errors="replace").strip().rpartition("\n")[2])


def obstacle(scratch: str, inputs: list[str], modules: list[str]) -> str:
    """Why this worker cannot take part, or nothing."""
    if missing := [module for module in modules if not installed(module)]:
        return f"lacks {missing[0]}; there, {advice()}"
    if not os.access(scratch, os.W_OK):
        verb = "write to" if os.access(scratch, os.F_OK) else "see"
        return printable(f"cannot {verb} {Path(scratch).parents[1]}; workers need it at the same path")
    if unseen := [path for path in inputs if not os.access(path, os.R_OK)]:
        return printable(f"cannot see {unseen[0]}; workers need it at the same path")
    return ""
