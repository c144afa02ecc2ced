"""Runs a command, and reports its failure. Its module is imported only then, so that help is quick."""

import argparse
import io
import signal
import sys
from collections.abc import Sequence
from dataclasses import fields
from importlib import import_module

from rtsas.cli.console import ConsoleReporter
from rtsas.cli.parser import build_parser
from rtsas.exit_status import exit_status
from rtsas.reporter import Reporter
from rtsas.tether import tether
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
    reporter = ConsoleReporter()
    return exit_status(lambda: run_command(args, reporter), reporter, args.tethered)


def run_command(args: argparse.Namespace, reporter: Reporter) -> int:
    module_name, _, request_name = args.code.partition(":")
    module = import_module(module_name)
    if not request_name:
        return int(module.main(args, reporter))
    kind = getattr(module, request_name)
    flags = {field.name: getattr(args, field.name) for field in fields(kind)}
    request = kind(**{name: tuple(value) if isinstance(value, list) else value for name, value in flags.items()})
    return int(module.run(request, reporter))
