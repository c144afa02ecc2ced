"""`rtsas keygen`: a host's keys for a bus over TCP."""

import argparse
import re

from rtsas.bus.keys import make_keys
from rtsas.errors import InputError, printable
from rtsas.reporter import Reporter


def main(args: argparse.Namespace, reporter: Reporter) -> int:
    if not re.fullmatch(r"\w[\w.-]{0,63}", args.name, re.ASCII):
        raise InputError(f"{args.name!r} cannot name a key; use the host's address, as in bus.hosts")
    public, secret = make_keys(args.out, args.name)
    print(printable(f"Wrote {secret}. It is this host's bus.secret_key, and stays on this host."))
    print(printable(f"Wrote {public}. Copy it into the bus.allowed_keys folder of every host, this one too."))
    return 0
