"""`rtsas.subscribe`, against publishers in the test's own process."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import product

import pytest

import rtsas
from rtsas.bus.sockets import Bus
from rtsas.bus.wire import Envelope
from rtsas.config import load_config
from support import TIMEOUT_S

STATUS = rtsas.Status("", 1, True, 0, 0, {}, {}, {}, 0.0, "old", 0)
NAMES = "my-a", "my-b"


@pytest.fixture
def config(short_folder):
    tables = "".join(f"[[node]]\nname = '{name}'\ncode = 'a:B'\n" for name in NAMES)
    (path := short_folder / "c.toml").write_text(f"[bus]\ndirectory = 'bus'\n[imaging]\nenabled = false\n{tables}")
    return path


def until(condition):
    deadline_s = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.001)


@contextmanager
def joined(config, *topics):
    """The subscription, and a function by which a node publishes."""
    with Bus(load_config(config).bus) as bus, ThreadPoolExecutor(1) as pool:
        publishers = {name: bus.publisher(name) for name in NAMES}
        joining = pool.submit(rtsas.subscribe, *topics, config=config)
        while not joining.done():
            for name, publisher in publishers.items():
                publisher.send("status", replace(STATUS, node=name))
            with suppress(TimeoutError):
                joining.result(0.01)

        def send(name, survey, sequence, message=None):
            message = message or rtsas.Report(name, 0.0, {"n": sequence})
            publishers[name].post(Envelope("status" if message is STATUS else name, sequence, message, survey=survey))

        with joining.result() as subscription:
            yield subscription, send


def test_a_survey_ends_once_and_losses_are_counted_from_the_first_message(config):
    with joined(config, *NAMES) as (messages, send):

        def next_after(*envelopes):
            for envelope in envelopes:
                send(*envelope)
            return messages.receive(TIMEOUT_S)

        old, new = rtsas.End("old"), rtsas.End("new", complete=False)
        assert next_after(("my-b", "old", 9, old), ("my-b", "new", 0)).fields == {"n": 0}
        assert (next_after(("my-a", "old", 9, old), ("my-a", "new", 0)).fields, messages.lost) == ({"n": 0}, 0)
        assert (next_after(("my-a", "new", 3)).fields, messages.lost) == ({"n": 3}, 2)
        for envelope in *[("my-a", "new", 5, new)] * 2, ("my-a", "next", 0):
            send(*envelope)
        assert next_after(("my-b", "new", 1)).node == "my-b"  # the next survey's envelope waits
        assert (next_after(("my-b", "new", 2, new)), next_after().node, messages.lost) == (new, "my-a", 3)
        assert (next_after(("my-b", "new", 2, new), ("my-b", "next", 4)).fields, messages.lost) == ({"n": 4}, 7)
        assert messages.receive(0) is None
    assert list(messages) == []
    with pytest.raises(rtsas.RunError, match="closed"):
        messages.receive()


def test_a_slow_reader_loses_the_oldest_and_no_end(config):
    with joined(config, "my-a") as (messages, send):
        for sent, (survey, n) in enumerate(product("xy", range(200)), 1):
            send("my-a", survey, n)
            send("my-a", survey, 200, rtsas.End(survey)) if n == 199 else None
            until(lambda sent=sent: messages._queue._held["my-a"] + messages.lost == sent)
        found = [messages.receive(TIMEOUT_S) for _ in range(258)]
    expected = [*range(144, 200), "x", *range(200), "y"]
    assert ([getattr(each, "survey", None) or each.fields["n"] for each in found], messages.lost) == (expected, 144)


def test_a_node_that_has_gone_does_not_hold_back_the_end(config, monkeypatch):
    monkeypatch.setattr("rtsas.api.listener._GONE_S", 0)
    with joined(config, *NAMES) as (messages, send):
        send("my-a", "new", 0, rtsas.End("new"))
        assert messages.receive(TIMEOUT_S) == rtsas.End("new", complete=False)


async def test_it_serves_async_for_and_joining_a_survey_under_way_is_no_loss(config):
    with joined(config, "my-a", "status") as (messages, send):
        loop, kinds = asyncio.get_running_loop(), set()
        loop.call_soon(send, "my-a", "new", 0, STATUS)
        loop.call_soon(send, "my-a", "new", 500)
        async with asyncio.timeout(TIMEOUT_S):
            async for message in messages:
                kinds.add(type(message))
                if len(kinds) == 2:
                    loop.call_soon(messages.close)  # while the loop waits
    assert (kinds, messages.lost) == ({rtsas.Status, rtsas.Report}, 0)


def test_what_cannot_be_heard_is_refused(config, monkeypatch):
    for topic, cause in ("tiles", "needs imaging.enabled"), ("my-c", "navigation, soundings, my-a, my-b, status"):
        with pytest.raises(rtsas.InputError, match=cause):
            rtsas.subscribe(topic, config=config)
    config.write_text(config.read_text().replace("[bus]", "[bus]\nstart_wait_s = 0"))
    monkeypatch.setattr("rtsas.api.listener.STALE_S", 0)
    with pytest.raises(rtsas.RunError, match="the micronav node does not answer"):
        rtsas.subscribe("navigation", config=config)
