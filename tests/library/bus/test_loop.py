"""One node on real sockets, in the test's own event loop."""

import asyncio
from collections import Counter, defaultdict
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from rtsas.bus.loop import Loop
from rtsas.bus.sockets import Bus, wait_for
from rtsas.bus.status import End
from rtsas.bus.wire import Envelope
from rtsas.config import BusConfig, Config
from rtsas.errors import InputError
from rtsas.ingest.stage import Ingest
from rtsas.messages import Attitude, Ping, RawPing
from rtsas.nodes.stage_worker import StageWorker
from rtsas.topics import VEHICLE, input_topic
from support import TIMEOUT_S, pings_of, scenario, simulated


@asynccontextmanager
async def ingest_node(folder):
    """Gives the vehicle's publisher, and a function that waits for the node's next message of a kind."""
    config = BusConfig(str(folder), max_age_s=TIMEOUT_S)
    with Bus(config) as bus:
        node = Loop(StageWorker("ingest", Config()), bus, Config(config))
        door, output, heard = bus.publisher(VEHICLE), bus.subscriber("ingest", ["pings"], "matched-filter"), []

        async def next_one(kind):
            while not (heard and isinstance(heard[0], kind)):
                del heard[:1]
                if not heard:
                    await wait_for([output], 1)
                    heard.extend(envelope.message for envelope, _ in output.arrived(Counter()))
            return heard.pop(0)

        async with asyncio.timeout(TIMEOUT_S), asyncio.TaskGroup() as tasks:
            tasks.create_task(node.run())
            while "ingest" not in door.subscribers():
                await wait_for([door], 1)
            yield door, next_one
            node.stop()


def first_ping():
    messages = simulated(scenario())[1]
    return messages[: next(n for n, m in enumerate(messages) if isinstance(m, RawPing)) + 1]


async def test_garbage_is_counted_and_a_second_survey_starts_afresh(short_folder):
    async with ingest_node(short_folder) as (door, next_one):
        for frames in [b"raw"], [b"raw", b"\xc1"], [b"rawer", b"\x80"]:
            door.socket.send_multipart(frames)
        for survey, rejected in ("first", {"malformed message": 3}), ("second", {}):
            for message in first_ping():
                door.send(input_topic(message), message)
            door.post(door.send("raw", End(survey)))
            assert (await next_one(Ping)).context.number == 0
            end = await next_one(End)
            (report,) = end.reports
            assert (end.survey, report.pings_in, report.pings_out, report.rejected) == (survey, 1, 1, rejected)


async def test_a_ping_goes_on_by_itself_when_attitude_stops(short_folder):
    async with ingest_node(short_folder) as (door, next_one):
        for message in first_ping():
            if isinstance(message, Attitude):
                message = replace(message, time_s=message.time_s[:-3], angles_deg=message.angles_deg[:-3])
            door.send(input_topic(message), message)
        assert (await next_one(Ping)).context.number == 0


async def test_a_fault_in_a_stage_costs_one_ping(short_folder, monkeypatch):
    process = Ingest.process
    monkeypatch.setattr(Ingest, "process", lambda self, m: 1 / 0 if getattr(m, "number", 0) == 5 else process(self, m))
    async with ingest_node(short_folder) as (door, next_one):
        for message in (pings_of(simulated(scenario())[1])[5], *first_ping()):
            door.send(input_topic(message), message)
        door.send("raw", End("only"))
        (report,) = (await next_one(End)).reports
        assert (report.pings_in, report.pings_out, report.dropped) == (2, 1, {"internal error (ZeroDivisionError)": 1})


def test_a_second_node_of_one_name_is_refused(short_folder):
    with Bus(BusConfig(str(short_folder))) as first, Bus(BusConfig(str(short_folder))) as second:
        held = first.publisher("delay")
        with pytest.raises(InputError, match="another delay is already running"):
            second.publisher("delay")
        assert not held.socket.closed


def test_a_folder_too_deep_for_a_socket_is_refused(short_folder):
    with pytest.raises(InputError, match="too long for a socket"):
        Bus(BusConfig(str(short_folder / ("x" * 100))))


async def test_a_new_sender_ends_the_survey_of_one_that_died(short_folder, monkeypatch):
    monkeypatch.setattr("rtsas.bus.loop._LONGEST_HOLD_S", 0.01)
    async with ingest_node(short_folder) as (door, next_one):
        for message in first_ping():
            door.post(door.next_envelope(input_topic(message), message, survey="old" * isinstance(message, RawPing)))
        door.post(Envelope("raw", 0, first_ping()[-1], sender=7, survey="new"))
        kinds = [await next_one(Ping | End) for _ in range(3)]
        assert [type(each) for each in kinds] == [Ping, End, Ping]
        assert (kinds[1].complete, kinds[1].reports[0].pings_in) == (False, 1)


async def test_work_left_from_a_survey_is_hurried_and_then_given_up_for_the_next_ones_pings(short_folder, monkeypatch):
    told, ping = defaultdict(asyncio.Event), pings_of(first_ping())[0]
    monkeypatch.setattr(StageWorker, "busy", property(lambda _: not told["abandon"].is_set()))
    for name in ("flush", "hurry", "abandon"):
        monkeypatch.setattr(StageWorker, name, lambda _, name=name: told[name].set() or ())
    monkeypatch.setattr(Ingest, "flush_timeout_s", None)
    async with ingest_node(short_folder) as (door, next_one):
        door.post(door.next_envelope("raw", End("first"), survey="first"))
        await told["flush"].wait()
        for count in range(5):
            assert (told["hurry"].is_set(), told["abandon"].is_set()) == (count > 0, False)
            door.post(door.next_envelope("raw", replace(ping, number=count), survey="second"))
            await told["hurry"].wait()
        assert (await next_one(End)).survey == "first"
        door.post(door.next_envelope("raw", End("second"), survey="second"))
        while (end := await next_one(End)).survey == "first":
            pass
        assert end.reports[0].pings_in == 5
        assert not {"too old", "queue full", "lost in transit"} & set(end.reports[0].dropped)
