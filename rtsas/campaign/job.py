"""One job on a cluster, as a worker starts it: `python -m rtsas.campaign.job ORDER`."""

import signal
import sys
from pathlib import Path

from rtsas.tether import tether
from rtsas.tuning import tune_process

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    tune_process()  # before numpy is imported
    tether()

from rtsas.campaign.dispatch import JOB_FAILED
from rtsas.campaign.orders import read_order
from rtsas.errors import BAD_INPUT, InputError, RunError, reason


def main(order: Path) -> int:
    """The last line on standard error says why it failed."""
    try:
        read_order(order).carry_out(order)
    except (InputError, RunError, OSError) as error:
        print(reason(error), file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else JOB_FAILED
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
