"""`rtsas status`: how a running chain is."""

import argparse
import asyncio
import json
import time
from collections.abc import Sequence
from dataclasses import asdict

from rtsas.bus.sockets import Bus
from rtsas.bus.status import STALE_S, Status
from rtsas.bus.watch import StatusWatcher
from rtsas.config import load_config
from rtsas.errors import printable
from rtsas.formats.findings import as_json, finding_line
from rtsas.reporter import Reporter

HEALTHY = 0
TROUBLED = 1
DOWN = 3
_TITLES = "node", "state", "pings in", "out", "dropped", "rate", "latency", "queue age", "memory", "restarts"


def main(args: argparse.Namespace, reporter: Reporter) -> int:
    config = load_config(args.config)
    with Bus(config.bus) as bus:
        heard = asyncio.run(_gather(StatusWatcher(bus, config.nodes), args.wait))
    if args.json:
        print(json.dumps({name: asdict(heard[name]) if name in heard else None for name in config.nodes}, indent=2))
    elif not heard:
        print(printable(f"No node answers on {bus.folder}. Is the chain running, with the same --config?"))
    else:
        print("\n".join(map(printable, _lines(config.nodes, heard))))
    if any(name not in heard or not heard[name].ready for name in config.nodes):
        return DOWN
    return TROUBLED if any(status.alarms or status.findings for status in heard.values()) else HEALTHY


async def _gather(watcher: StatusWatcher, wait_s: float) -> dict[str, Status]:
    deadline_s = time.monotonic() + max(wait_s, STALE_S)
    while not watcher.ready and time.monotonic() < deadline_s:
        await watcher.listen(deadline_s - time.monotonic())
    return watcher.status


def _lines(nodes: Sequence[str], heard: dict[str, Status]) -> list[str]:
    rows = [list(_TITLES), *([name, *_cells(heard.get(name))] for name in nodes)]
    widths = [max(len(row[n]) for row in rows if n < len(row)) for n in range(len(_TITLES))]
    lines = [
        "  ".join((cell.ljust if n < 2 else cell.rjust)(widths[n]) for n, cell in enumerate(row)).rstrip()
        for row in rows
    ]
    if (ingest := heard.get("ingest")) and ingest.ended and not ingest.pings_in:
        lines.append("The last survey has ended, and its counts are in its summary.json. These are for the next.")
    for name, status in ((name, heard[name]) for name in nodes if name in heard):
        lines += [f"ALARM {name}: {alarm}" for alarm in status.alarms]
        lines += [f"ALARM {name}: {finding_line(as_json(finding))}" for finding in status.findings]
        for kind in ("dropped", "rejected", "mended"):
            lines += [f"{name} {kind} {count}: {cause}" for cause, count in getattr(status, kind).items()]
    return lines


def _cells(status: Status | None) -> list[str]:
    if status is None:
        return ["DOWN"]
    troubled = status.alarms or status.findings
    state = "waiting" if not status.ready else "ALARM" if troubled else "running" if status.rate_hz else "ready"
    return [
        state,
        *map(str, (status.pings_in, status.pings_out, sum(status.dropped.values()))),
        f"{status.rate_hz:.1f} Hz",
        f"{1e3 * status.latency_s:.0f} ms",
        f"{1e3 * status.queue_age_s:.0f} ms",
        f"{status.memory_bytes / 1e6:.0f} MB",
        str(status.restarts),
    ]
