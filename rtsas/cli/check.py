"""`rtsas check`: whether a configuration will work on this host, and what it will do. It opens no port."""

import argparse
import os
import shutil
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

from rtsas.addresses import parse_address
from rtsas.api.loading import node_class
from rtsas.bus.endpoints import bus_folder, endpoint
from rtsas.bus.keys import load_keys
from rtsas.config import Config, InputConfig, VelocityConfig, load_config
from rtsas.errors import printable
from rtsas.extras import extra
from rtsas.reporter import Reporter
from rtsas.water.casts import read_cast

_NODE_OF = {"input": "sensors", "modem": "downlink"}
_REPORT_BYTES = {"json": 550, "pd6": 375}
_USUAL_PINGS_HZ = 10


def main(args: argparse.Namespace, reporter: Reporter) -> int:
    """Exit status 1 if there are warnings."""
    config = load_config(args.config)
    lines = list(_plan(config))
    warnings = list(_warnings(config))
    print("\n".join(map(printable, [*lines, *(f"WARNING {each}" for each in warnings)])))
    print(
        printable(
            f"{args.config or 'The default configuration'} is valid" + (", but see the warnings" if warnings else "")
        )
    )
    return int(bool(warnings))


def _plan(config: Config) -> Iterator[str]:
    folder = bus_folder(config.bus)
    keys = load_keys(config.bus)
    yield f"nodes here: {', '.join(config.nodes_here)}"
    if config.bus.hosts:
        yield f"bus: TCP, {f'encrypted, allowing {len(keys.allowed)} keys' if keys else 'not encrypted'}"
        yield from (f"  {name}: {endpoint(config.bus, folder, name)}" for name in config.nodes)
    else:
        yield f"bus: {folder}"
    for name, port in config.ports().items():
        what = (
            ", ".join(port.use)
            if isinstance(port, InputConfig)
            else port.format
            if isinstance(port, VelocityConfig)
            else ""
        )
        yield f"{name}: {parse_address(port.address)}" + (f" ({what})" if what else "")
    for own in config.node:
        if own.name in config.nodes_here:
            yield f"{own.name}: {own.code}, taking {', '.join(node_class(own, config).inputs)}"
    if config.ingest.cast and "ingest" in config.nodes_here:
        cast = read_cast(Path(config.ingest.cast))
        yield f"cast: {config.ingest.cast}, from {cast.depth_m[0]:g} to {cast.depth_m[-1]:g} m"
    yield f"results: {config.output.directory}"
    yield f"recordings: {config.recorder.directory or 'none'}"


def _warnings(config: Config) -> Iterator[str]:
    here = config.nodes_here
    if "monitor" in here:
        extra("prometheus_client", "monitor.address", "onboard")
    for name, port in config.ports().items():
        table = name.partition("[")[0]
        address = parse_address(port.address)
        if address.scheme == "serial" and _NODE_OF.get(table, table) in here:
            extra("serial", f"{name}.address", "onboard")
            if not os.access(address.host, os.R_OK | os.W_OK):
                yield f"{name}: {address.host} is not there, or is closed to this user"
    for n, output in enumerate(config.velocity, 1):
        most_hz = output.baud / 10 / _REPORT_BYTES[output.format]
        if parse_address(output.address).scheme == "serial" and most_hz < _USUAL_PINGS_HZ:
            yield f"velocity[{n}]: {output.baud} baud has room for only {most_hz:.1f} reports a second"
    for (first, one), (second, other) in combinations(enumerate(config.input, 1), 2):
        if both := [word for word in one.use if word in other.use]:
            yield f"input[{second}] gives {', '.join(both)} only while input[{first}] does not; set `use` in each"
    if config.sonar.address and not {"attitude", "heading"} <= {use for each in config.input for use in each.use}:
        yield "no [[input]] gives attitude and heading, and a ping without them is dropped"
    for node, directory in (("writer", config.output.directory), ("recorder", config.recorder.directory)):
        if node in here:
            there = next(
                path for path in (Path(directory).absolute(), *Path(directory).absolute().parents) if path.exists()
            )
            if not (there.is_dir() and os.access(there, os.W_OK | os.X_OK)):
                yield f"{directory} cannot be written by this user"
            elif node == "recorder" and (free_mb := shutil.disk_usage(there).free / 1e6) < config.recorder.reserve_mb:
                yield f"{directory} has {free_mb:.0f} MB free, less than recorder.reserve_mb"
