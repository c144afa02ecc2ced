"""Does the downlink keep to its budget, and does the chain notice ten viewers?

    python -m benchmarks.topside

Needs Linux. Prints the tables of docs/figures.md, and exits 1 if a figure misses its target.
"""

import asyncio
import math
import multiprocessing
import socket
import struct
import subprocess
import sys
import time
from collections import Counter
from itertools import product

import aiohttp
import numpy as np
import psutil

from rtsas.addresses import parse_address
from rtsas.bus.watch import StatusWatcher
from rtsas.sim.scenario import Simulation
from rtsas.sim.simulate import preset_scenario
from rtsas.topside.digests import Health, Line, Patch
from rtsas.topside.link import LinkStream
from rtsas.topside.pyramid import BLOCK

from .endurance import DOWNLINK, LAP_PINGS, PERIOD_S, Trial, trial

BUDGETS_KBIT_S, LINK_S = (1000, 100), 40
VIEWERS, ROUNDS, PHASE_S, MAX_RATIO = 10, 20, 10, 1.1
LOAD_PERCENT = 60
_SEGMENTS_IN, _HEADER_BYTES = 140, 66  # where Linux's tcp_info counts them; and Ethernet, IP and TCP around each


def listen_to_link(address: str) -> tuple[np.ndarray, np.ndarray, list[tuple[float, object]]]:
    """The times and wire bytes of what came, and the digests. Segments are held to an Ethernet's size."""
    where, stream, reads, digests = parse_address(address), LinkStream(Counter()), [], []
    with socket.socket() as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1460)
        link.connect((where.host, where.port))
        stop_s, segments = time.monotonic() + LINK_S, 0
        while time.monotonic() < stop_s:
            data, before = link.recv(1 << 20), segments
            (segments,) = struct.unpack_from(
                "I", link.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256), _SEGMENTS_IN
            )
            reads.append((time.monotonic(), len(data) + _HEADER_BYTES * (segments - before), data))
    for at_s, _, data in reads:
        digests += [(at_s, digest) for digest in stream.feed(data)]
    return np.array([each[0] for each in reads]), np.array([each[1] for each in reads]), digests


async def link(running: Trial, budget_kbit_s: float) -> bool:
    """The ship joins late, so that there is a backlog to tempt the node."""
    await running.watch(15)
    times_s, sizes, digests = await asyncio.to_thread(listen_to_link, running.config.downlink.address)
    totals = np.concatenate([[0], np.cumsum(sizes)])
    worst_kbit = 8e-3 * (totals[np.searchsorted(times_s, times_s + 1)] - totals[:-1]).max()
    gap_s = np.diff([at_s for at_s, digest in digests if isinstance(digest, Health)]).max()
    lines = sum(isinstance(digest, Line) and not digest.late for _, digest in digests) / LINK_S
    tiles = sum(isinstance(digest, Patch) for _, digest in digests) / LINK_S
    print(
        f"| {budget_kbit_s} | {8e-3 * totals[-1] / LINK_S / budget_kbit_s:.2f} | {worst_kbit / budget_kbit_s:.2f} |",
        end=" ",
    )
    print(f"{gap_s:.1f} s | {lines:.1f} | {tiles:.1f} |", flush=True)
    return worst_kbit <= budget_kbit_s and gap_s < 2


async def _view(address: str, looking, answers) -> None:
    """Asks what the page does: news four times a second, and the tiles in view that have changed, once a second."""
    async with aiohttp.ClientSession(address) as session:
        while True:
            query, due_s = {}, 0.0  # each phase starts as a reloaded page does
            while looking.value:
                async with session.get("/api/news", params=query) as answer:
                    news = await answer.json()
                query, answers.value = {"epoch": news["epoch"], "since": news["news"]}, answers.value + 1
                if time.monotonic() > due_s:
                    due_s, status = time.monotonic() + 1, news["status"]
                    level = status["chart"]["layers"]["coverage"]["levels"][0] - 1
                    north, east = (math.floor(each / 2.0**level / BLOCK) for each in status["pose"]["place_m"])
                    for n, e, name in product((north - 1, north), (east - 1, east, east + 1), ("image", "depth")):
                        async with session.get(f"/api/tile/{name}/{level}/{n}/{e}") as answer:
                            await answer.read()
                await asyncio.sleep(0.25)
            await asyncio.sleep(0.1)


def view(address: str, looking, answers, count: int = VIEWERS) -> None:
    """The viewers' own work belongs to other computers, so it takes only what this one has spare."""

    async def all_of_them() -> None:
        await asyncio.gather(*(_view(address, looking, answers) for _ in range(count)))

    psutil.Process().nice(19)
    asyncio.run(all_of_them())


async def latencies_s(watcher: StatusWatcher, seconds: float) -> dict[str, list[float]]:
    found, stop_s = {"navigation": [], "soundings": []}, time.monotonic() + seconds
    while time.monotonic() < stop_s:
        for envelope in await watcher.listen(0.1):
            found.get(envelope.topic, []).append(envelope.sent_s - envelope.origin_s)
    return found


async def pace(running: Trial) -> None:
    """Slower than the true pace, if that would leave the viewers no time: they would be there only in name."""
    running.vehicle.period_s = 2 * PERIOD_S
    await running.watch(20)
    psutil.cpu_percent()
    await running.watch(10)
    running.vehicle.period_s = max(PERIOD_S, running.vehicle.period_s * psutil.cpu_percent() / LOAD_PERCENT)


async def viewers(running: Trial) -> bool:
    """The server is on the bus, on the chain's own cores: the worst case.

    A figure is the median of the phases' own, since a stall of the whole machine would set a pooled 99%.
    """
    command = [sys.executable, "-P", "-m", "rtsas", "topside", "--config", running.path, "--port", "0"]
    spawn = multiprocessing.get_context("spawn")
    looking, answers = spawn.Value("b", False), spawn.Value("i", 0)
    found = {count: {"navigation": [], "soundings": []} for count in (0, VIEWERS)}
    busy_s = dict.fromkeys(found, 0.0)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        crowd = spawn.Process(target=view, args=(server.stdout.readline().split()[-1].rstrip("/"), looking, answers))
        try:
            crowd.start()
            await pace(running)
            watcher, process = (
                StatusWatcher(running.bus, ["micronav", "bathymetry"], *found[0]),
                psutil.Process(server.pid),
            )
            for count in (0, VIEWERS) * ROUNDS:
                looking.value, start_s = bool(count), sum(process.cpu_times()[:2])
                for topic, each in (await latencies_s(watcher, PHASE_S)).items():
                    found[count][topic].append(each)
                busy_s[count] += sum(process.cpu_times()[:2]) - start_s
            alive, memory_mb = crowd.is_alive(), process.memory_info().rss / 1e6
        finally:
            server.terminate()
            crowd.kill()
    dropped = sum(sum(node.dropped.values()) for node in (await running.stop()).values())
    print(f"\n| latency, ms | no viewer | ten | ratio |\n{'| --- ' * 4}|")
    ratios = []
    for topic, (name, share) in product(found[0], {"median": 50, "99%": 99}.items()):
        none, ten = (1e3 * np.median([np.percentile(x, share) for x in found[count][topic]]) for count in found)
        print(f"| To {topic}, {name} | {none:.0f} | {ten:.0f} | {ten / none:.2f} |")
        ratios.append(ten / none)
    shares = " and ".join(f"{100 * each / ROUNDS / PHASE_S:.0f}%" for each in busy_s.values())
    print(f"\n{1 / running.vehicle.period_s:.1f} pings a second, and {dropped} dropped.", end=" ")
    print(f"The server took {shares} of a core, and {memory_mb:.0f} MB.", end=" ")
    print(f"Each viewer had news {(news_hz := answers.value / VIEWERS / ROUNDS / PHASE_S):.1f} times a second.")
    return alive and news_hz > 1 and not dropped and max(ratios) <= MAX_RATIO


async def main() -> int:
    lap, holds = list(Simulation(preset_scenario("muscle", LAP_PINGS, 0)).messages()), True
    print("| budget, kbit/s | mean use | worst second | longest wait for status | pings a second | tiles a second |")
    print(f"{'| --- ' * 6}|")
    for budget in BUDGETS_KBIT_S:
        async with trial(lap, f"{DOWNLINK}downlink.budget_kbit_s = {budget}") as running:
            holds &= await link(running, budget)
    async with trial(lap, "") as running:
        holds &= await viewers(running)
    if not holds:
        print("MISSED")
    return int(not holds)


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
