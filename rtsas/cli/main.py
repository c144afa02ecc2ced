"""Parses the command line. A command's module is imported only when it runs, so that help is quick."""

import argparse
import math
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from rtsas import __version__
from rtsas.cli import multipass_flags
from rtsas.cli.children import TETHER_FLAG, tether
from rtsas.cli.flags import DEPTH, LENGTH, add_patch_flags, within
from rtsas.cli.notes import tell
from rtsas.cli.tuning import tune_process
from rtsas.errors import InputError, RunError
from rtsas.formats.exports import FORMATS, SURFACES
from rtsas.interferometry.options import FILTERS, SMOOTHINGS, Options
from rtsas.names import NODES

PRESETS = "muscle", "hisas"
TOPSIDE_PORT = 7580


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 failed while running, 2 bad input, 3 a campaign left lines out, 130 interrupted."""
    args = build_parser().parse_args(argv)
    tune_process()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # and not under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    if args.tethered:
        tether()
    try:
        return int(import_module(args.module).main(args))
    except InputError as error:
        return _fail(error, 2)
    except RunError as error:
        return _fail(error, 1)
    except BrokenPipeError:  # a reader such as head has all that it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else error, 1)
    except (KeyboardInterrupt, SystemError) as error:
        # numba wraps a signal that arrives while a kernel hands back its result.
        if not any(isinstance(each, KeyboardInterrupt) for each in (error, error.__cause__)):
            raise
        return 130 if args.tethered else _fail("interrupted", 130)


def _fail(reason: object, status: int) -> int:
    tell([reason])
    return status


def parse_speed(text: str) -> float:
    return math.inf if text == "max" else within(float, 0.01, 1000)(text)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rtsas", description="Real-time processor for interferometric synthetic aperture sonar."
    )
    parser.add_argument("--version", action="version", version=f"rtsas {__version__}")
    parser.add_argument(TETHER_FLAG, action="store_true", help=argparse.SUPPRESS)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        added.set_defaults(module=module)
        return added

    demo = command("demo", "rtsas.sim.demo", "run the simulator and the live chain, and show the result")
    process = command(
        "process", "rtsas.cli.process", "turn a survey or a recording into navigation, soundings, a grid and a report"
    )
    image = command("image", "rtsas.cli.image", "form a synthetic aperture image of a patch, or a mosaic of the swath")
    interferometry = command("interferometry", "rtsas.cli.interferometry", "measure fine depth from the rows' images")
    align = command("align", "rtsas.cli.align", "put repeat passes, lines or circles, in the first one's frame")
    change = command("change", "rtsas.cli.change", "map what has changed between two passes, by their coherence")
    tomography = command("tomography", "rtsas.cli.tomography", "form a volume of a contact from passes round it")
    export = command("export", "rtsas.cli.export", "write results as grids, point clouds and survey formats")
    sound_speed = command("sound-speed", "rtsas.cli.sound_speed", "print a sound-speed cast as a clean profile")
    calibrate = command("calibrate", "rtsas.cli.calibrate", "find the sides' misalignment and the sound speed's error")
    simulate = command("simulate", "rtsas.sim.simulate", "write a synthetic survey and its truth")
    hil = command("hil", "rtsas.sim.hil.command", "run a scenario against a chain, with a pass or a fail")
    run = command("run", "rtsas.nodes.supervisor", "start the nodes, and keep them running")
    node = command("node", "rtsas.nodes.launch", "start one node")
    replay = command("replay", "rtsas.sim.replay", "feed a survey or a recording to running nodes")
    status = command("status", "rtsas.cli.status", "show how the running nodes are")
    topside = command(
        "topside", "rtsas.nodes.topside.command", "serve a live page that shows whether the survey is good"
    )
    check = command("check", "rtsas.cli.check", "say whether a configuration will work here, and what it will do")
    _add_bench_flags(command("bench", "rtsas.sim.capacity", "time the nodes, and say whether this computer keeps up"))
    inspect = command("inspect", "rtsas.cli.inspect", "say what a survey, a recording or a sensor's log holds")
    keygen = command("keygen", "rtsas.cli.keygen", "make a host's keys, for nodes on several hosts")
    command("compile", "rtsas.cli.compile", "compile the numerical kernels now, so that the first start is quick")

    source = "an .h5 survey, an .mcap recording, or its folder"
    for each in (process, image, interferometry):
        each.add_argument("surveys", type=Path, nargs="+", metavar="SURVEY", help=f"{source}; several are merged")
    for each in (calibrate, replay):
        each.add_argument("survey", type=Path, metavar="SURVEY", help=source)
    _add_imaging_flags(image, interferometry)
    _add_interferometry_flags(interferometry)
    multipass_flags.add(image, align, change, tomography)
    repeats = align, change, tomography
    for each in (process, image, interferometry, calibrate, replay):
        each.add_argument("--navigation-csv", type=Path, metavar="FILE", help="in place of the survey's own sensors")
    demo.add_argument("--preset", choices=PRESETS, default=PRESETS[0], help="the sonar (default: %(default)s)")
    simulate.add_argument(
        "--preset",
        choices=(*PRESETS, "circles"),
        default=PRESETS[0],
        help="a sonar's straight line, or nine circles round a contact (default: %(default)s)",
    )
    for each in (demo, simulate):
        each.add_argument("--seed", type=within(int, 0, 2**32 - 1), default=0, metavar="N", help="another seafloor")

    for each, lasting, folder in (demo, "until Ctrl-C", "rtsas-demo"), (hil, "the scenario's", "rtsas-hil"):
        each.add_argument("--seconds", type=within(float, 1, 1e9), metavar="N", help=f"(default: {lasting})")
        plain = "plain lines in place of the live table" + ", and open no browser" * (each is demo)
        each.add_argument("--headless", action="store_true", help=plain)
        each.add_argument("--out", type=Path, metavar="DIR", help=f"(default: a new folder under {folder})")
    hil.add_argument(
        "scenario", type=Path, metavar="SCENARIO", help="a TOML file, or the name of one that comes with rtsas"
    )
    hil.add_argument("--config", type=Path, metavar="CONFIG.toml", help="of a running chain (default: start one here)")
    hil.add_argument("--show", action="store_true", help="only print the scenario, as a start for your own")
    hil.epilog = "Exit status: 0 every limit holds, 1 one does not or the run broke off, 2 bad input."
    simulate.add_argument("--engine", choices=("exact", "fast"), help="(default: exact, but fast for circles)")
    process.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    simulate.add_argument(
        "--pings", type=within(int, 1, 10**6), metavar="N", help="(default: 100, or each circle whole)"
    )
    simulate.add_argument(
        "--out", type=Path, required=True, metavar="X.h5", help="the truth goes to X.truth.h5. For circles, a folder"
    )
    for each in (run, check):
        each.add_argument("config", type=Path, metavar="CONFIG.toml")
    inspect.add_argument("files", type=Path, nargs="+", metavar="FILE")
    keygen.add_argument("name", metavar="HOST", help="its address, as in bus.hosts; any name for one that only watches")
    keygen.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="(default: the working folder)")
    status.add_argument("--json", action="store_true", help="every field, for scripts")
    status.add_argument(
        "--wait", type=within(float, 0, 3600), default=0, metavar="S", help="so long for the nodes to be ready"
    )
    status.epilog = "Exit status: 0 all is well, 1 a node has an alarm, 3 a node is down or not yet ready."
    node.add_argument(
        "--wanted", action="store_true", help="only say, by exit status 0 or 3, whether it is to run here"
    )
    run.add_argument("--once", action="store_true", help="stop at the end of the first survey")
    node.add_argument("name", choices=NODES, metavar="NAME", help=", ".join(NODES))
    node.add_argument("--once", action="store_true", help=argparse.SUPPRESS)
    replay.add_argument(
        "--speed",
        type=parse_speed,
        default=1.0,
        metavar="X",
        help="times the true pace, or 'max' for as fast as the chain goes without loss (default: 1)",
    )

    seconds = within(float, 0, 1e9)
    for each in (replay, image, interferometry):
        each.add_argument("--start", type=seconds, default=0.0, metavar="S", help="so long after the first ping")
        each.add_argument("--stop", type=seconds, default=math.inf, metavar="S", help="likewise (default: at the end)")
    replay.add_argument(
        "--loop",
        type=within(int, 1, 10**9),
        nargs="?",
        default=1,
        const=math.inf,
        metavar="N",
        help="so many times, each as a new survey; with no N, until Ctrl-C",
    )
    replay.add_argument(
        "--interactive", action="store_true", help="take seek S, speed X, pause, play and quit as typed"
    )

    _add_topside_flags(topside, demo)
    _add_water_flags(sound_speed, process, image, interferometry, replay, *repeats)
    _add_export_flags(export, process)
    _add_place_flags([export, process, interferometry], image, change)
    _add_campaign_flags(process, image)
    _add_cluster_flags(tomography, "of a local Dask cluster (default: none, and all in this process)")
    for each in (process, image, interferometry, calibrate, node, replay, status, topside, *repeats):
        each.add_argument("--config", type=Path, metavar="CONFIG.toml", help="settings in place of the defaults")
    for each in (demo, hil, process, image, interferometry, export, simulate, run, node, *repeats):
        each.add_argument("--overwrite", action="store_true", help="replace existing output")
    return parser


def _add_bench_flags(bench: argparse.ArgumentParser) -> None:
    source = bench.add_mutually_exclusive_group()
    source.add_argument("survey", type=Path, nargs="?", metavar="SURVEY", help="pings of your own sonar")
    source.add_argument("--preset", choices=PRESETS, help=f"a simulated sonar instead (default: {PRESETS[0]})")
    bench.add_argument("--config", type=Path, metavar="CONFIG.toml", help="settings in place of the defaults")
    bench.add_argument(
        "--seconds", type=within(float, 1, 3600), default=30, metavar="N", help="of pings (default: %(default)s)"
    )
    bench.add_argument("--json", action="store_true", help="every figure, for scripts")
    bench.epilog = "Exit status: 0 it keeps up, 1 it does not or the run broke off, 2 bad input."


def _add_cluster_flags(parser: argparse.ArgumentParser, workers: str) -> None:
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=within(int, 1, 1024), metavar="N", help=workers)
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, as tcp:// or tls://HOST:PORT")


def _add_campaign_flags(*parsers: argparse.ArgumentParser) -> None:
    for each in parsers:
        _add_cluster_flags(each, "of a campaign's local cluster (default: by cores and memory)")
        each.epilog = (
            "Several surveys, --workers or --scheduler make a campaign. The same command again resumes it, and "
            "--overwrite starts it afresh. Its exit status is 3 if some lines were left out."
        )


def _add_topside_flags(topside: argparse.ArgumentParser, demo: argparse.ArgumentParser) -> None:
    port: dict[str, Any] = {"type": within(int, 0, 65535), "metavar": "N"}
    demo.add_argument("--port", **port, help=f"of the topside page (default: {TOPSIDE_PORT}, or any that is free)")
    topside.add_argument("--port", **port, default=TOPSIDE_PORT, help="0 for any that is free (default: %(default)s)")
    source = topside.add_mutually_exclusive_group()
    source.add_argument(
        "survey", type=Path, nargs="?", metavar="SURVEY", help="a recording or a survey to play (default: the bus)"
    )
    source.add_argument("--link", metavar="ADDRESS", help="the vehicle's downlink, as tcp:// or tcp-listen://HOST:PORT")
    topside.add_argument("--modem", metavar="ADDRESS", help="where status packets come in: serial, udp or tcp")
    topside.add_argument(
        "--baud",
        type=within(int, 300, 4_000_000),
        default=9600,
        metavar="N",
        help="of the modem (default: %(default)s)",
    )
    topside.add_argument("--listen", default="127.0.0.1", metavar="HOST", help="to serve on (default: %(default)s)")
    topside.add_argument(
        "--token-file", type=Path, metavar="FILE", help="needed beyond loopback; made if it is not there"
    )
    topside.add_argument(
        "--host-name", action="append", default=[], metavar="NAME", help="another by which viewers reach this host"
    )
    topside.add_argument("--insecure", action="store_true", help="let --link or --modem listen beyond loopback")


def _add_water_flags(sound_speed: argparse.ArgumentParser, *others: argparse.ArgumentParser) -> None:
    layouts = "CSV, CastAway, .asvp, .vel, .svp or .cnv"
    sound_speed.add_argument("sound_speed", type=Path, metavar="CAST", help=layouts)
    for each in others:
        each.add_argument(
            "--sound-speed", type=Path, metavar="CAST", help=f"in place of the survey's profile: {layouts}"
        )
    for each in (sound_speed, *others):
        which = "the first" if each is sound_speed else "the nearest in time"
        each.add_argument(
            "--cast", type=within(int, 1, 10**6), metavar="N", help=f"of several in the file (default: {which})"
        )


def _add_export_flags(export: argparse.ArgumentParser, process: argparse.ArgumentParser) -> None:
    export.add_argument("results", type=Path, metavar="DIR", help="a folder of results")
    export.add_argument(
        "--format",
        type=str.lower,
        choices=FORMATS,
        action="append",
        required=True,
        metavar="F",
        help=f"{', '.join(FORMATS)}; may be repeated",
    )
    export.add_argument("--out", metavar="FILE", help="a file or a folder (default: DIR)")
    process.add_argument("--no-export", action="store_true", help="write neither the GeoTIFF nor the report")
    for each in (export, process):
        each.add_argument(
            "--cell",
            type=within(float, 1e-4, 10_000),
            metavar="M",
            help="of the grid (default: the soundings' spacing)",
        )
        each.add_argument(
            "--surface", choices=SURFACES, default=SURFACES[0], help="each cell's depth (default: %(default)s)"
        )


def _add_place_flags(with_depths: list[argparse.ArgumentParser], *others: argparse.ArgumentParser) -> None:
    for each in with_depths:
        each.add_argument("--tide", metavar="M|TABLE", help="the water's height above chart datum, or a table of it")
    for each in (*with_depths, *others):
        each.add_argument("--crs", metavar="EPSG", help="an EPSG code (default: the survey's UTM zone)")
        each.add_argument(
            "--origin",
            type=within(float, -180, 360),
            nargs=2,
            metavar=("LAT", "LON"),
            help="of north = east = 0, for a survey with no latitude and longitude",
        )


def _add_imaging_flags(image: argparse.ArgumentParser, interferometry: argparse.ArgumentParser) -> None:
    image.add_argument("--out", type=Path, required=True, metavar="FILE", help="PATCH.h5, or MOSAIC.tif for the swath")
    image.add_argument("--pixel", type=LENGTH, metavar="M", help="(default: the resolution; half of it for a patch)")
    image.set_defaults(tide=None, cell=None, surface=SURFACES[0])
    interferometry.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the GeoTIFF and the LAS")
    interferometry.add_argument("--cell", type=LENGTH, metavar="M", help="of the grid (default: four pixels)")
    interferometry.set_defaults(surface=SURFACES[0])
    for each in (image, interferometry):
        centre = "of a patch, in the frame of navigation.csv (default: the whole swath)"
        add_patch_flags(each, centre, "of that patch" + "; without --centre, at a circle's centre" * (each is image))
        each.add_argument(
            "--navigation",
            choices=("sonar", "vehicle"),
            default="sonar",
            help="the path: micronavigation's, or the vehicle's own (default: %(default)s)",
        )
        each.add_argument(
            "--down",
            type=DEPTH,
            metavar="D",
            help="focus on a level plane at that depth (default: on the sidescan bathymetry)",
        )
        how = "by the phase gradient of bright points" + "; a circle by multilateration" * (each is image)
        each.add_argument("--autofocus", action="store_true", help=how)
        each.add_argument("--head", metavar="NAME", help="use only that one")
        usual = "direct for a line's patch, else factorised" if each is image else "factorised"
        each.add_argument("--method", choices=("direct", "factorised"), help=f"(default: {usual})")


def _add_interferometry_flags(parser: argparse.ArgumentParser) -> None:
    def flag(name: str, about: str, **how: Any) -> None:
        default = getattr(Options, name.replace("-", "_"))
        parser.add_argument(f"--{name}", default=default, help=f"{about} (default: %(default)s)", **how)

    flag("filter", "of the interferogram", choices=FILTERS)
    flag("window", "its width in pixels, an odd number", type=within(int, 3, 51), metavar="N")
    flag("classes", "of brightness, for segments and adaptive", type=within(int, 2, 4), metavar="N")
    flag("min-coherence", "for a depth", type=within(float, 0.05, 0.99), metavar="X")
    flag("refocus", "times on the surface that was found", type=within(int, 0, 4), metavar="N")
    flag("smoothing", "of the depths, over the same window", choices=SMOOTHINGS)
    parser.add_argument("--no-split-band", dest="split_band", action="store_false", help="only unwrap along paths")
    parser.add_argument("--no-levelling", dest="levelling", action="store_false", help="leave each survey at its depth")
