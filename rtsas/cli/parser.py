"""The table of commands: each one's code, flags and summary."""

from argparse import SUPPRESS, ArgumentParser
from collections.abc import Callable
from typing import NoReturn

from rtsas import __version__
from rtsas.cli.flags import live, multipass, offline, simulated
from rtsas.errors import BAD_INPUT, printable
from rtsas.tether import TETHER_FLAG

#: A module of `cli` has `main(args, reporter)`. One of `nodes` or `sim` has `run(request, reporter)`, and is named with
#: the class of its request, whose fields are its flags. Both return the exit status.
_COMMANDS: dict[str, tuple[str, Callable[[ArgumentParser], None], str]] = {
    "demo": ("sim.demo:DemoRequest", simulated.demo, "run the simulator and the live chain, and show the result"),
    "process": ("cli.process", offline.process, "turn a survey into navigation, soundings, a grid and a report"),
    "image": ("cli.image", offline.image, "form a synthetic aperture image of a patch, or a mosaic of the swath"),
    "interferometry": ("cli.interferometry", offline.interferometry, "measure fine depth from the rows' images"),
    "align": ("cli.align", multipass.align, "put repeat passes, lines or circles, in the first one's frame"),
    "change": ("cli.change", multipass.change, "map what has changed between two passes, by their coherence"),
    "tomography": ("cli.tomography", multipass.tomography, "form a volume of a contact from passes round it"),
    "export": ("cli.export", offline.export, "write results as grids, point clouds and survey formats"),
    "sound-speed": ("cli.sound_speed", offline.sound_speed, "print a sound-speed cast as a clean profile"),
    "doctor": ("cli.doctor", offline.doctor, "find mistakes of wiring, sign and clock, and print what mends them"),
    "calibrate": ("cli.calibrate", offline.calibrate, "find the sides' misalignment and the sound speed's error"),
    "simulate": ("sim.simulate:SimulateRequest", simulated.simulate, "write a synthetic survey and its truth"),
    "hil": ("sim.hil.command:HilRequest", simulated.hil, "run a scenario against a chain, with a pass or a fail"),
    "run": ("nodes.supervisor:RunRequest", live.run, "start the nodes, and keep them running"),
    "node": ("nodes.launch:NodeRequest", live.node, "start one node"),
    "replay": ("sim.replay:ReplayRequest", simulated.replay, "feed a survey or a recording to running nodes"),
    "status": ("cli.status", live.status, "show how the running nodes are"),
    "topside": (
        "nodes.topside.command:TopsideRequest",
        live.topside,
        "serve a live page that shows whether the survey is good",
    ),
    "check": ("cli.check", live.check, "say whether a configuration will work here, and what it will do"),
    "bench": (
        "sim.capacity:CapacityRequest",
        simulated.bench,
        "time the nodes, and say whether this computer keeps up",
    ),
    "inspect": ("cli.inspect", offline.inspect, "say what a survey, a recording or a sensor's log holds"),
    "keygen": ("cli.keygen", live.keygen, "make a host's keys, for nodes on several hosts"),
    "compile": ("cli.compile", lambda _: None, "compile the numerical kernels now, so that the first start is quick"),
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """In one line, as all bad input is."""
        self.exit(BAD_INPUT, f"rtsas: {printable(message.removeprefix('argument '))}; see {self.prog} --help\n")


def build_parser() -> ArgumentParser:
    # A script that shortened a flag would break when a later release adds a like one.
    parser = _Parser(
        "rtsas", None, "Real-time processor for interferometric synthetic aperture sonar.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"rtsas {__version__}")
    parser.add_argument(TETHER_FLAG, action="store_true", help=SUPPRESS)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (code, add_flags, summary) in _COMMANDS.items():
        sentence = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=sentence, allow_abbrev=False)
        command.set_defaults(code=f"rtsas.{code}")
        add_flags(command)
    return parser
