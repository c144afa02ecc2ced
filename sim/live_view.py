"""A run's live status: a table on a terminal, or plain lines."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table

from rtsas.bus.status import Status
from rtsas.bus.wire import Envelope
from rtsas.messages import Navigation
from rtsas.node_table import STAGES


class LiveView:
    def __init__(self, pings: int | None, live: Live | None, nodes: Sequence[str]) -> None:
        self._stages = [name for name in STAGES if name in nodes]
        self._pings = pings
        self._live = live
        self._next_s = 0.0
        self._navigation: Navigation | None = None
        self._status: dict[str, Status] = {}

    def show(self, envelopes: list[Envelope], status: dict[str, Status]) -> None:
        self._navigation = next(
            (x.message for x in envelopes[::-1] if isinstance(x.message, Navigation)), self._navigation
        )
        self._status = status
        if time.monotonic() < self._next_s:
            return
        if self._live:
            self._next_s = time.monotonic() + 0.25
            self._live.update(Group(self._table(), self._line()), refresh=True)
        elif self._navigation:
            self._next_s = time.monotonic() + 2
            print(self._line(), flush=True)

    def _line(self) -> str:
        if not (now := self._navigation):
            return "Waiting for the first ping"
        north_m, east_m, down_m = now.position_m
        dropped = sum(sum(status.dropped.values()) for status in self._status.values())
        of = f"/{self._pings}" if self._pings else ""
        return (
            f"ping {now.number + 1}{of}  {now.source}  N {north_m:.3f} E {east_m:.3f} D {down_m:.3f} m  "
            f"{np.linalg.norm(now.velocity_m_s):.4f} m/s  {dropped} dropped"
        )

    def _table(self) -> Table:
        table = Table("node", "state", box=box.SIMPLE_HEAD)
        for heading in ("pings", "dropped", "work", "99% latency", "memory"):
            table.add_column(heading, justify="right")
        for name in self._stages:
            if not (status := self._status.get(name)):
                table.add_row(name, "[yellow]starting")
                continue
            table.add_row(
                name,
                "[green]running" if status.ready else "[yellow]waiting",
                str(status.pings_out),
                str(sum(status.dropped.values())),
                f"{1e3 * status.busy_s / max(status.pings_out, 1):.1f} ms",
                f"{1e3 * status.latency_p99_s:.0f} ms",
                f"{status.peak_memory_bytes / 1e6:.0f} MB",
            )
        return table


@contextmanager
def live_view(pings: int | None, headless: bool, nodes: Sequence[str]) -> Iterator[LiveView]:
    console = Console(highlight=False)
    with ExitStack() as stack:
        plain = headless or not console.is_terminal
        yield LiveView(pings, None if plain else stack.enter_context(Live(console=console, auto_refresh=False)), nodes)
