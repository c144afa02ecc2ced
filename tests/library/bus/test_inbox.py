from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.bus.inbox import Inbox
from rtsas.bus.status import End, Latencies
from rtsas.bus.wire import Envelope
from rtsas.node_table import MIB
from rtsas.topics import TOPICS


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 60), st.booleans()), max_size=60))
def test_every_ping_is_delivered_in_order_or_counted_and_the_queue_is_bounded(events):
    inbox, topic, sent, taken = Inbox(1.0), TOPICS["compressed"], 0, []
    for skipped, size, take in events:
        inbox.put(Envelope(topic.name, sent + skipped, size * MIB), size * MIB)
        sent += skipped + 1
        if take:
            taken.append(inbox.take(0.0))
    inbox.put(Envelope(topic.name, sent + 2, End("a")), 0)
    *held, end = [inbox.take(0.0) for _ in range(len(inbox))]
    lost = sum((each[1] for each in (*taken, *held, end)), Counter())
    assert end[0].message == End("a")
    assert len(held) <= topic.depth
    assert len(held) < 2 or sum(envelope.message for envelope, _, _ in held) <= topic.max_bytes
    assert (np.diff([envelope.sequence for envelope, _, _ in taken + held]) > 0).all()
    assert len(taken + held) + lost.total() == sent + 2
    assert lost["lost in transit"] == sum(skipped for skipped, _, _ in events) + 2


def test_the_oldest_gives_way_and_only_in_its_own_topic():
    inbox = Inbox(1.0)
    inbox.put(Envelope("navigation", 0, None), 1)
    for n in range(4):
        inbox.put(Envelope("compressed", n, None), 20 * MIB)
    taken = [inbox.take(0.0) for _ in range(3)]
    assert [(envelope.sequence, lost) for envelope, lost, _ in taken] == [(0, {}), (2, {"queue full": 2}), (3, {})]


def test_each_sender_counts_for_itself_and_a_successor_counts_what_was_missed():
    first, second = Inbox(1.0), Inbox(1.0)
    for sender, sequence in (1, 0), (2, 0), (1, 1):
        first.put(Envelope("raw", sequence, None, sender=sender), 1)
        assert first.take(0.0)[1] == {}
    second.resume(first.taken())
    for sequence, lost in (5, {"node restarted": 3}), (7, {"lost in transit": 1}):
        second.put(Envelope("raw", sequence, None, sender=1), 1)
        assert second.take(0.0)[1] == lost


def test_old_pings_are_stale_but_sensors_and_ends_never_are():
    inbox = Inbox(1.0)
    for envelope in (
        Envelope("raw", 0, None, 8.9),
        Envelope("raw", 1, None, 9.1),
        Envelope("sensors", 0, None),
        Envelope("raw", 2, End("")),
    ):
        inbox.put(envelope, 1)
    assert [inbox.take(10.0)[2] for _ in range(4)] == [True, False, False, False]


def test_latency_quantile_is_rounded_up_by_one_percent_at_most():
    latencies = Latencies()
    for milliseconds in range(1, 1001):
        latencies.add(milliseconds / 1000)
    assert latencies.quantile_s(0.99) == pytest.approx(0.995, abs=0.005)
