import itertools
import struct
import tracemalloc
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtsas.bus.wire import Envelope, encode
from rtsas.config import IngestConfig
from rtsas.errors import InputError
from rtsas.ingest.stage import Ingest
from rtsas.messages import Echoes, RawPing
from rtsas.sim.hardware import ping_bytes
from rtsas.vehicle.ping_format import PingStream, decode_ping
from support import SMALL

LIMIT = 1 << 20
HEADS = [
    replace(h, rx_position_m=h.rx_position_m[:, :3], replica=np.array([1, 1j], np.complex64)) for h in SMALL.heads()
]


def ping(number=7, dtype="<i2", shape=(2, 3, 11, 2)):
    samples = np.random.default_rng(number).integers(-999, 999, shape).astype(dtype)
    return RawPing(number, 1.75e9 + number, tuple(Echoes(head, samples) for head in HEADS))


def frames(message):
    return list(map(bytes, encode(Envelope("", 0, message))))


def fed(stream, data):
    while data:
        count = min(len(room := stream.room()), len(data))
        room[:count], data = data[:count], data[count:]
        yield from stream.filled(count)


@pytest.mark.parametrize(("dtype", "pairs"), [("<i2", 1), ("<i4", 1), ("<c8", 0), ("<i2", 0), ("<f4", 0)])
def test_every_kind_of_sample_arrives_as_it_was_sent(dtype, pairs):
    sent = ping(dtype=dtype, shape=(2, 3, 11, *[2] * pairs))
    got = decode_ping(ping_bytes(sent, 1480.5, last=True), LIMIT)
    assert (frames(got.ping), got.sound_speed_m_s, got.last_of_survey) == (frames(sent), 1480.5, True)


@given(st.lists(st.integers(0, 4000), max_size=8), st.binary(max_size=60), st.integers(0, 3))
def test_a_stream_gives_every_ping_however_it_is_cut_and_whatever_lies_between(cuts, garbage, before):
    parts = [ping_bytes(ping(number)) for number in range(4)]
    data, stream = b"".join([*parts[:before], garbage, *parts[before:]]), PingStream(LIMIT, rejected := Counter())
    edges = [0, *sorted(cuts), len(data)]
    got = [each for start, stop in itertools.pairwise(edges) for each in fed(stream, data[start:stop])]
    assert [frames(each.ping) for each in got] == [frames(ping(number)) for number in range(4)]
    assert rejected.total() == bool(garbage)


@pytest.mark.parametrize(
    ("at", "layout", "value", "cause"),
    [
        (4, "<H", 2, "format version 2"),
        (6, "<H", 60_000, "no heads, over"),
        (8, "<I", 2**32 - 1, "larger than sonar.max_ping_mb"),
        (40 + 112, "<H", 65_535, "too many or no rows"),
        (40 + 116, "<I", 2**32 - 1, "do not add up"),
        (40 + 120, "<I", 2**32 - 1, "do not add up"),
        (40 + 124, "<I", 9, "unknown kind of sample"),
    ],
)
def test_claimed_sizes_are_checked_before_anything_is_set_aside(at, layout, value, cause):
    struct.pack_into(layout, data := bytearray(ping_bytes(ping())), at, value)
    stream = PingStream(LIMIT, rejected := Counter())
    tracemalloc.start()
    got = list(fed(stream, bytes(data) + ping_bytes(ping(8))))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ((counted, count),) = rejected.items()
    assert (cause in counted, count, [each.ping.number for each in got]) == (True, 1, [8])
    assert peak_bytes < 100_000


WILD = st.sampled_from([0.0, -1.0, 1e308, 1e-308, np.nan, np.inf]).map(struct.Struct("<d").pack)


@settings(max_examples=1000)
@given(
    st.lists(st.tuples(st.integers(0, 45).map(lambda n: 8 * n), st.binary(min_size=1, max_size=8) | WILD), max_size=3)
)
def test_a_fuzzed_ping_is_refused_or_taken_and_never_raises(changes):
    data, stage = bytearray(ping_bytes(ping())), Ingest(IngestConfig())
    for at, value in changes:
        data[at : at + len(value)] = value
    with suppress(InputError):
        stage.process(decode_ping(data, LIMIT).ping)
        assert (stage.flush(), stage.dropped.total()) == ([], 1)  # there is no attitude
