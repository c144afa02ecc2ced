"""The flags of the commands that run the nodes, or watch them."""

from argparse import SUPPRESS, Action, ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from rtsas import arguments
from rtsas.cli.flags import shared
from rtsas.cli.flags.values import PORT, within
from rtsas.names import NODES


def run(parser: ArgumentParser) -> None:
    _config_either_way(parser)
    parser.add_argument("--once", action="store_true", help="stop at the end of the first survey")
    shared.overwrite(parser)


def node(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help=f"{', '.join(NODES)}, or one of your own")
    shared.config(parser)
    about = "only say, by exit status 0 or 3, whether it is to run here"
    parser.add_argument("--wanted", action="store_true", help=about)
    parser.add_argument("--once", action="store_true", help=SUPPRESS)
    shared.overwrite(parser)


def check(parser: ArgumentParser) -> None:
    _config_either_way(parser)
    parser.epilog = "Exit status: 0 it will work, 1 there are warnings, 2 bad input."


def status(parser: ArgumentParser) -> None:
    shared.config(parser)
    parser.add_argument("--json", action="store_true", help="every field, for scripts")
    parser.add_argument(
        "--wait", type=within(float, 0, 3600), default=0, metavar="S", help="so many seconds for the nodes to be ready"
    )
    parser.epilog = "Exit status: 0 all is well, 1 a node has an alarm, 3 a node is down or not yet ready."


def topside(parser: ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "survey", type=Path, nargs="?", metavar="SURVEY", help="a recording or a survey to play (default: the bus)"
    )
    source.add_argument("--link", metavar="ADDRESS", help="the vehicle's downlink, as tcp:// or tcp-listen://HOST:PORT")
    shared.config(parser)
    parser.add_argument(
        "--port",
        type=PORT,
        metavar="N",
        default=arguments.TOPSIDE_PORT,
        help="0 for any that is free (default: %(default)s)",
    )
    parser.add_argument("--modem", metavar="ADDRESS", help="where status packets come in: serial, udp or tcp")
    parser.add_argument(
        "--baud",
        type=within(int, 300, 4_000_000),
        default=9600,
        metavar="N",
        help="of the modem (default: %(default)s)",
    )
    parser.add_argument("--listen", default="127.0.0.1", metavar="HOST", help="to serve on (default: %(default)s)")
    parser.add_argument(
        "--token-file", type=Path, metavar="FILE", help="needed beyond loopback; made if it is not there"
    )
    parser.add_argument(
        "--host-name", action="append", default=[], metavar="NAME", help="another by which viewers reach this host"
    )
    parser.add_argument("--insecure", action="store_true", help="let --link or --modem listen beyond loopback")


def keygen(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="HOST", help="its address, as in bus.hosts; any name for one that only watches")
    about = "folder for the keys (default: the working folder)"
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR", help=about)


class _AsConfig(Action):
    def __call__(self, _: ArgumentParser, namespace: Namespace, value: Any, option: str | None = None) -> None:
        namespace.config = value or namespace.config


def _config_either_way(parser: ArgumentParser) -> None:
    either = parser.add_mutually_exclusive_group()
    either.add_argument("file", type=Path, nargs="?", action=_AsConfig, metavar="CONFIG.toml", help=shared.CONFIG)
    either.add_argument("--config", type=Path, metavar="CONFIG.toml", help="the same, as other commands take it")
