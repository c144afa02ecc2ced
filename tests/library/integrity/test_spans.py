"""Findings as spans of pings: over a run, in soundings.csv, and across a restart."""

from hypothesis import given
from hypothesis import strategies as st

from rtsas.bus.wire import Envelope, decode, encode
from rtsas.chain import Chain
from rtsas.config import Config, MicronavConfig
from rtsas.formats.findings import MAX_FINDINGS, gathered, withhold_orders
from rtsas.messages import Finding
from rtsas.navigation.micronav.stage import Micronav
from support import LIVELY, misreported


def finding(kind, first_ping, last_ping, withholds_order=True):
    return Finding(kind, "", first_ping, last_ping, "cause", "advice", False, withholds_order)


def covered(findings):
    return {(each.kind, ping) for each in findings for ping in range(each.first_ping, each.last_ping + 1)}


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 4), st.integers(0, 6))))
def test_gathering_keeps_every_doubted_ping_and_adds_none(reports):
    ping = 0
    found = []
    for kind, later, back in reports:
        ping += later
        found.append(finding(kind, ping - back, ping))
    assert covered(gathered((), found)) == covered(found)
    assert gathered(gathered((), found[:3]), found[3:]) == gathered((), found)


def test_past_the_limit_findings_are_joined_and_none_is_lost():
    found = [finding("a", 3 * n, 3 * n) for n in range(2 * MAX_FINDINGS)]
    assert len(gathered((), found)) == MAX_FINDINGS
    assert covered(gathered((), found)) > covered(found)


@given(st.lists(st.integers(0, 120)).map(sorted), st.integers(0, 120), st.integers(0, 30), st.booleans())
def test_only_the_orders_within_a_span_are_taken_back(tmp_path_factory, pings, first, length, withholds):
    path = tmp_path_factory.getbasetemp() / "soundings.csv"
    path.write_text("ping,head,iho_order\n" + "".join(f'{ping},"a,b",1a\n' for ping in pings))
    withhold_orders(path, [finding("a", first, first + length, withholds)])
    rows = [f'{ping},"a,b",{"none" if withholds and 0 <= ping - first <= length else "1a"}' for ping in pings]
    assert path.read_text().splitlines() == ["ping,head,iho_order", *rows]


def test_a_restarted_node_goes_on_withholding():
    run = Chain(Config(), "unwrap").run(misreported(LIVELY, roll_negated=True))
    *before, after = (message for topic, message in run if topic == "unwrapped")
    stage = Micronav(MicronavConfig())
    for delays in before:
        stage.process(delays)
    restarted = Micronav(MicronavConfig())
    restarted.resume(decode(encode(Envelope("state", 0, stage.state())), [stage.state_type]).message)
    (navigation,) = restarted.process(after)
    assert ("attitude-sign", 0) in [(each.kind, each.first_ping) for each in navigation.findings]
    assert not navigation.body.valid
