"""One run: waits for the chain, plays the plan into its ports, and listens to its bus until the survey has ended."""

import asyncio
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from rtsas.bus.sockets import Bus
from rtsas.bus.status import HEARTBEAT_S, End, Status
from rtsas.bus.watch import StatusWatcher
from rtsas.bus.wire import Envelope
from rtsas.config import Config
from rtsas.errors import RunError
from rtsas.messages import Navigation, Soundings
from rtsas.names import BACKGROUND_STAGES
from rtsas.node_table import NODE_TABLE
from rtsas.reporter import Reporter
from rtsas.tether import ChildProcess

from ..cables import Cables
from .judge import Judge
from .limits import FIGURES, Check
from .plan import Plan
from .player import ScenarioPlayer

_KEEPERS = "writer", "recorder"  # whose alarms mean that something was lost
_FOLLOWERS = {name for name, spec in NODE_TABLE.items() if spec.inputs}  # which see each survey to its end
_QUIET_S = 15.0  # on top of the age at which the chain drops a ping
_OWN_CHAIN_S = 600.0

Show = Callable[[list[Envelope], dict[str, Status]], str | None]  # gives a reason to stop, if there is one


@dataclass(frozen=True)
class BenchOutcome:
    plan: Plan
    judge: Judge
    checks: tuple[Check, ...]
    status: dict[str, Status]  # each node's last of the run
    trouble: str  # why the run did not reach its end
    interrupted: bool
    refused: dict[str, int]  # poses, by cause
    started_s: float  # UNIX

    @property
    def passed(self) -> bool:
        return not (self.trouble or any(check.failed for check in self.checks))


def run_plan(
    plan: Plan,
    config: Config,
    cables: Cables,
    chain: ChildProcess | None,
    show: Show,
    topics: list[str],
    reporter: Reporter,
) -> BenchOutcome:
    """`chain` is the process of one that was started for this run. `show` is also given those `topics`."""
    with Bus(config.bus) as bus, ScenarioPlayer(plan, cables, reporter) as player, asyncio.Runner() as runner:
        spare = player.warm_up()
        quiet_s = _QUIET_S + config.bus.max_age_s
        bench = _Bench(StatusWatcher(bus, config.nodes, "navigation", "soundings", *topics), player, chain, show)
        runner.run(bench.wait_until_ready(_OWN_CHAIN_S if chain else config.bus.start_wait_s, config))
        cables.try_connections()
        if bench.status["ingest"].pings_in:  # from a sender that died in the middle of its survey
            cables.send(replace(spare, time_s=time.time()), last=True)
            runner.run(bench.wait_for_a_new_survey(quiet_s))
        if player.live:
            print(f"Waiting for poses at {player.live.address}", flush=True)
        started_s = time.time()
        with _stopping_in_good_order(bench.interrupt):
            player.start()
            runner.run(bench.follow(quiet_s))
    if player.error and not isinstance(player.error, RunError):
        raise player.error
    trouble = str(player.error or "") or bench.trouble
    if not (trouble or player.complete or (plan.endless and bench.interrupted)):
        trouble = "it was interrupted"
    if not trouble and bench.judge.counts["navigated"] < 2:
        trouble = "fewer than two pings were navigated, so there is nothing to judge"
    figures = bench.judge.figures() | {"max_restarts": bench.restarts, "max_late_s": player.late_s}
    checks = tuple(Check(key, figures[key], getattr(plan.file.limits, key)) for key in FIGURES)
    refused = dict(player.live.refused) if player.live else {}
    return BenchOutcome(plan, bench.judge, checks, bench.status, trouble, bench.interrupted, refused, started_s)


class _Bench:
    def __init__(self, watcher: StatusWatcher, player: ScenarioPlayer, chain: ChildProcess | None, show: Show) -> None:
        self._watcher = watcher
        self._player = player
        self._chain = chain
        self._show = show
        self.judge = Judge(player.simulation.floor)
        self.status: dict[str, Status] = {}  # each node's last within the survey: its counts start again after it
        self._before: dict[str, Status] = {}
        self.restarts = 0
        self.trouble = ""
        self.interrupted = False

    def interrupt(self) -> None:
        self.interrupted = True
        self._player.stop()

    async def wait_until_ready(self, seconds: float, config: Config) -> None:
        watcher = self._watcher
        deadline_s = time.monotonic() + max(seconds, 2)
        while not watcher.ready:
            if self._chain and self._chain.poll() is not None:
                raise RunError("the chain could not be started")
            if time.monotonic() > deadline_s:
                down = [name for name in watcher.nodes if name not in watcher.status or not watcher.status[name].ready]
                where = config.bus.host(down[0]) or "this host"
                raise RunError(f"no word within {seconds:g} s from {', '.join(down)} on {where}; is rtsas run running?")
            self._show(await watcher.listen(HEARTBEAT_S), watcher.status)
        await self._settle()

    async def wait_for_a_new_survey(self, seconds: float) -> None:
        deadline_s = time.monotonic() + seconds
        while unfinished := self._unfinished(None):
            if time.monotonic() > deadline_s:
                raise RunError(f"{', '.join(unfinished)} did not end an earlier survey; restart the chain")
            await self._watcher.listen(HEARTBEAT_S)
        await self._settle()

    async def follow(self, quiet_s: float) -> None:
        """Until the last ping has gone, and every node has been heard from since."""
        player = self._player
        watcher = self._watcher
        heard_s = time.monotonic()
        at_end: dict[str, Status] | None = None
        while not at_end or (self._unfinished(at_end) and self.judge.counts["sent"]):
            latest = dict(watcher.status)
            playing = player.playing
            envelopes = await watcher.listen(HEARTBEAT_S)
            now_s = time.monotonic()
            self._take(envelopes, now_s)
            self.restarts += sum(each.pid != latest[name].pid for name, each in watcher.status.items())
            if not playing and not at_end:
                at_end = dict(watcher.status)
            # A background stage may be busy with its last work for a long while, on a small computer.
            working = any(
                each.busy_s > latest[name].busy_s for name, each in watcher.status.items() if name in BACKGROUND_STAGES
            )
            heard_s = now_s if playing or working or any(not isinstance(x.message, End) for x in envelopes) else heard_s
            if reason := self._show(envelopes, self.status):
                self.trouble = reason
                player.stop()
            if self._chain and self._chain.poll() is not None:
                self.trouble = "the chain stopped"
                return
            if now_s - heard_s > quiet_s:
                self.trouble = f"the survey was not seen to its end by {', '.join(self._unfinished(at_end))}"
                return

    def _take(self, envelopes: list[Envelope], now_s: float) -> None:
        while not self._player.sent.empty():
            self.judge.sent(self._player.sent.get())
        for name, each in self._watcher.status.items():
            if each.ended == self._before[name].ended and each.pings_in >= self.status[name].pings_in:
                self.status[name] = each
            if name in _KEEPERS and each.alarms and (each.pings_in or each.ended != self._before[name].ended):
                self.trouble = f"{name}: {each.alarms[0]}"
        for envelope in envelopes:
            if isinstance(envelope.message, Navigation):
                self.judge.navigated(envelope.message, now_s)
            elif isinstance(envelope.message, Soundings):
                self.judge.sounded(envelope.message)
            elif isinstance(envelope.message, End) and envelope.message.survey != self._before["ingest"].ended:
                self.status |= {report.node: report for report in envelope.message.reports}

    def _unfinished(self, at_end: dict[str, Status] | None) -> list[str]:
        """The nodes that are still in the survey, or have been silent since those statuses."""
        return [
            name
            for name, each in self._watcher.status.items()
            if (name in _FOLLOWERS and each.ended == self._before[name].ended) or (at_end and each is at_end[name])
        ]

    async def _settle(self) -> None:
        """The senders find the ingress socket within a heartbeat, and a pseudo-terminal is opened within two."""
        deadline_s = time.monotonic() + 3 * HEARTBEAT_S
        while time.monotonic() < deadline_s:
            await self._watcher.listen(HEARTBEAT_S)
        self.status = dict(self._watcher.status)
        self._before = dict(self._watcher.status)


@contextmanager
def _stopping_in_good_order(stop: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM ends the survey. A second stops the run at once."""

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def first(*_: object) -> None:
        stop()
        restore()

    handlers = {number: signal.signal(number, first) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        restore()
