"""Between the sonar and the matched filter, and from there to its readers, only the kernel copies a ping."""

import asyncio
from collections import Counter

import numpy as np

from rtsas.bus.sockets import Bus, wait_for
from rtsas.bus.wire import Envelope, encode
from rtsas.chain import Chain
from rtsas.config import BusConfig, Config
from rtsas.messages import RawPing
from rtsas.sim.hardware import ping_bytes
from rtsas.vehicle.ping_format import PingStream
from support import TIMEOUT_S, pings_of, scenario, simulated


def shares(ping, buffers):
    return all(any(np.shares_memory(echoes.samples, np.asarray(each)) for each in buffers) for echoes in ping.heads)


def test_a_ping_is_read_straight_into_its_own_memory():
    data, stream = ping_bytes(pings_of(simulated(scenario())[1])[0]), PingStream(1 << 24, Counter())
    stream.room()[:100] = data[:100]
    assert not list(stream.filled(100))
    (room := stream.room())[:] = data[100:]
    (sent,) = stream.filled(len(room))
    assert shares(sent.ping, [room])


def test_ingest_and_sending_copy_no_samples():
    heard = list(Chain(Config(), "matched-filter").run(simulated(scenario())[1]))
    raw = [echoes.samples for topic, ping in heard if isinstance(ping, RawPing) for echoes in ping.heads]
    assert all(shares(ping, raw) for topic, ping in heard if topic == "pings")
    assert all(shares(ping, encode(Envelope(topic, 0, ping))[2:]) for topic, ping in heard if topic != "sensors")


async def test_samples_are_used_where_the_socket_left_them(short_folder):
    ping = next(
        ping for topic, ping in Chain(Config(), "matched-filter").run(simulated(scenario())[1]) if topic == "compressed"
    )
    with Bus(BusConfig(directory=str(short_folder))) as bus:
        sender, reader = bus.publisher("matched-filter"), bus.subscriber("matched-filter", ["compressed"], "delay")
        async with asyncio.timeout(TIMEOUT_S):
            while not sender.subscribers():
                await wait_for([sender], 1)
            sender.send("compressed", ping)
            while not (arrived := list(reader.arrived(Counter()))):
                await wait_for([reader], 1)
    for echoes, sent in zip(arrived[0][0].message.heads, ping.heads, strict=True):
        assert (np.array_equal(echoes.samples, sent.samples), echoes.samples.flags.owndata) == (True, False)
