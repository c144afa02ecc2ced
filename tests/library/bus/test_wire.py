from contextlib import suppress
from dataclasses import replace
from functools import reduce

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtsas.bus.wire import Envelope, decode, encode
from rtsas.chain import Chain
from rtsas.config import Config, ImagingConfig
from rtsas.errors import InputError
from rtsas.messages import Attitude, Depth, RawPing
from rtsas.topics import TOPICS
from support import pings_of, scenario, simulated

DEPTH = Envelope("sensors", 3, Depth(np.arange(4.0), np.ones(4)), 1.5, 2.5)
LONG = Envelope("sensors", 3, Depth(np.arange(3000.0), np.ones(3000)))  # its arrays have frames of their own


def frames(envelope):
    return [bytes(frame) for frame in encode(envelope)]


def test_every_message_of_every_topic_comes_back_whole():
    heard = list(Chain(Config(imaging=ImagingConfig(coarsen=4)), "imaging").run(simulated(scenario(6))[1]))
    assert {topic for topic, _ in heard} == set(TOPICS)
    for topic, message in heard:
        sent = frames(Envelope(topic, 9, message, 1.0, 2.0))
        envelope = decode(sent, TOPICS[topic].types)
        assert type(envelope.message) is type(message)
        assert frames(envelope) == sent


def test_a_misaligned_frame_gives_an_aligned_array():
    sent = frames(LONG)
    sent[2] = memoryview(bytearray(b"x" + sent[2]))[1:]
    time_s = decode(sent, [Depth]).message.time_s
    assert (time_s.flags.aligned, time_s.tolist()) == (True, list(range(3000)))


def altered(change, envelope=DEPTH):
    sent = frames(envelope)
    header = msgpack.unpackb(sent[1])
    change(header)
    return [sent[0], msgpack.packb(header), *sent[2:]]


@pytest.mark.parametrize(
    "change",
    [
        lambda h: h.update(version=2),
        lambda h: h.update(type="Attitude"),
        lambda h: h["body"].pop("depth_m"),
        lambda h: h["body"].update(sigma_m="small"),
        lambda h: h["body"]["time_s"].update(shape=[1 << 40]),
        lambda h: h["body"]["time_s"].update(shape=[-1]),
        lambda h: h["body"]["time_s"].update(dtype="O"),
        lambda h: h["body"]["time_s"].update(dtype="<i8"),
        lambda h: (
            h["body"]["time_s"].update(frame=7)
            if "frame" in h["body"]["time_s"]
            else h["body"]["time_s"].update(data=32)
        ),
    ],
)
@pytest.mark.parametrize("envelope", [DEPTH, LONG], ids=["small arrays", "large ones"])
def test_a_wrong_header_is_refused(change, envelope):
    with pytest.raises(InputError):
        decode(altered(change, envelope), [Depth, Attitude])


def test_unknown_fields_are_passed_over():
    assert frames(decode(altered(lambda h: h["body"].update(later=1)), [Depth])) == frames(DEPTH)


@settings(max_examples=500)
@given(st.integers(0, len(frames(DEPTH)[1])), st.binary(max_size=3), st.integers(0, 3))
def test_a_damaged_header_is_refused_or_still_well_typed(at, inserted, removed):
    sent = frames(DEPTH)
    sent[1] = sent[1][:at] + inserted + sent[1][at + removed :]
    with suppress(InputError):
        message = decode(sent, [Depth]).message
        assert (message.time_s.dtype, type(message.sigma_m)) == (np.float64, float)


def test_a_head_that_stays_the_same_is_read_once_and_one_that_changes_again():
    ping = pings_of(simulated(scenario(6))[1])[0]
    moved = replace(ping.heads[0].head, rx_position_m=ping.heads[0].head.rx_position_m + 1e-9)
    pings = ping, ping, replace(ping, heads=(replace(ping.heads[0], head=moved),))
    first, again, other = (decode(frames(Envelope("raw", 0, each)), [RawPing]).message.heads[0].head for each in pings)
    assert first is again
    assert np.array_equal(other.rx_position_m, moved.rx_position_m)


@pytest.mark.parametrize(
    ("topic", "path"),
    [("pings", "context attitude offset_s"), ("compressed", "heads 0 live"), ("delays", "heads 0 slope_s_rad")],
)
def test_arrays_that_do_not_fit_each_other_never_reach_a_kernel(topic, path):
    message = [each for name, each in Chain(Config(), "delay").run(simulated(scenario(6))[1]) if name == topic][-1]

    def halved(header):
        array = reduce(lambda part, key: part[int(key) if key.isdigit() else key], path.split(), header["body"])
        array["data"] = array["data"][: len(array["data"]) // array["shape"][0]]
        array["shape"][0] = 1

    with pytest.raises(InputError, match="malformed"):
        decode(altered(halved, Envelope(topic, 0, message)), TOPICS[topic].types)
