"""Each trouble raises its own alarm, with its cause, and no other."""

from dataclasses import replace

import numpy as np
import pytest

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.messages import Dvl
from rtsas.topside.alarms import KINDS
from rtsas.topside.digester import Digester
from rtsas.topside.digests import DEAD, LIVE, POLARITY_REVERSED, Detail, Health
from rtsas.topside.node_watch import NodeWatch
from rtsas.topside.picture import Picture
from support import SMALL, pings_of, scenario, simulated, with_echoes
from watching import digested, news_of, only, pictured, short_survey, status

RIG = replace(SMALL, range_m=20, altitude_m=4, ping_period_s=0.25, speed_m_s=0.6)


def flown(rig=RIG, pings=20):
    return simulated(scenario(pings, rig, engine="fast"))[1]


def watched(messages):
    """The digests, and the alarms of each health."""
    digests = digested(Chain(Config()).run(messages))
    return digests, [{alarm.kind: alarm for alarm in health.alarms} for health in only(Health, digests)]


def test_a_good_survey_has_no_alarm_even_with_one_spoilt_ping():
    deaf = with_echoes(flown(pings=20), lambda number, echoes: replace(echoes, samples=echoes.samples * (number != 9)))
    digests, alarms = watched(deaf)
    assert alarms == [{}] * len(alarms)
    shown = news_of(pictured(digests))["status"]
    assert (shown["state"], shown["headline"]) == ("good", "Survey good")


def test_too_fast_says_how_slow_to_go_and_is_not_blamed_on_coherence():
    alarms = watched(flown(replace(RIG, speed_m_s=1.2), 10))[1][-1]
    assert list(alarms) == ["too-fast"]
    made_m_s, limit_m_s = (float(words.split()[-1]) for words in alarms["too-fast"].cause.split(" m/s")[:2])
    assert made_m_s == pytest.approx(1.2, abs=0.05)
    assert watched(flown(replace(RIG, speed_m_s=0.95 * limit_m_s), 10))[1][-1] == {}


@pytest.mark.parametrize("side", ["port", "starboard"])
def test_noise_on_one_side_is_coherence_lost_to_that_side_until_it_stops(side):
    rng = np.random.default_rng(0)

    def noisy(number, echoes):
        if echoes.head.name != side or number >= 10:
            return echoes
        return replace(echoes, samples=rng.integers(-3000, 3000, echoes.samples.shape).astype(echoes.samples.dtype))

    digests, alarms = watched(with_echoes(flown(), noisy))
    assert {kind for each in alarms for kind in each} == {f"coherence-{side}"}
    assert alarms[-1] == {}
    lost = next(health for health in only(Health, digests) if health.alarms)
    assert np.argmin(lost.coherence) == (side == "starboard")
    assert news_of(pictured([lost]))["status"]["headline"] == f"Coherence lost to {side}"


def test_noise_that_comes_and_goes_is_raised_too():
    def noisy(number, echoes):
        spoilt = echoes.head.name == "port" and number % 4 < 2
        return replace(echoes, samples=np.roll(echoes.samples, 200 * (1 + number), axis=2)) if spoilt else echoes

    alarms = watched(with_echoes(flown(), noisy))[1]
    assert all("coherence-port" in each for each in alarms[len(alarms) // 2 :])


def test_pings_that_never_reached_the_chain_are_an_alarm():
    lost = [(topic, m) for topic, m in short_survey()[0] if not (topic == "navigation" and m.number in (4, 5))]
    (alarm,) = only(Health, digested(lost))[-1].alarms
    assert (alarm.kind, alarm.cause) == ("dropping", "2 missing before ping 6.")


def test_between_surveys_a_dead_ingest_is_only_that_and_the_downlink_tells_of_its_own_restart():
    digester = Digester(None, own="downlink")
    for topic, message in short_survey()[0]:
        if topic == "navigation":
            digester.add(message, 0)
    digester.add(status("ingest"), 0)
    for now_s in range(6):
        digester.add(status("downlink", restarts=1), now_s)
        health = only(Health, digester.tick(now_s))[-1]
    found = [(alarm.kind, alarm.subject) for alarm in health.alarms]
    assert (health.phase, found) == ("ended", [("node-down", "ingest"), ("node-restarted", "downlink")])


def test_a_dvl_that_falls_silent_is_a_caution():
    quiet_s = pings_of(flown())[2].time_s
    digests, alarms = watched(m for m in flown() if not (isinstance(m, Dvl) and m.time_s[0] > quiet_s))
    assert list(alarms[-1]) == ["dvl-out"]
    assert news_of(pictured(digests))["status"]["state"] == "caution"


def test_faulty_elements_are_named_and_drawn():
    def faulty(_, echoes):
        signs = np.ones((2, 12, 1, 1), echoes.samples.dtype)
        signs[0, 3], signs[1, 6] = 0, -1
        return replace(echoes, samples=echoes.samples * signs) if echoes.head.name == "port" else echoes

    digests, alarms = watched(with_echoes(flown(), faulty))
    (alarm,) = alarms[-1].values()
    assert (alarm.kind, alarm.subject) == ("elements", "port")
    assert alarm.cause == "1 dead: row 1 element 4. 1 wired backwards, and mended: row 2 element 7."
    states = {head.name: head.states for head in only(Detail, digests)[-1].heads}
    assert (states["port"][0, 3], states["port"][1, 6]) == (DEAD, POLARITY_REVERSED)
    assert [(each != LIVE).sum() for each in (states["port"], states["starboard"])] == [2, 0]


def kinds_through(seconds, statuses, nodes=("delay", "recorder")):
    """`statuses(now_s)` are those heard at each quarter of a second. Gives the alarms at the end."""
    watch = NodeWatch(nodes)
    for now_s in np.arange(0, seconds, 0.25):
        for each in statuses(now_s):
            watch.add(each, now_s)
    return {alarm.kind: alarm for alarm in watch.alarms(now_s)}


def test_a_node_is_down_while_silent_and_then_restarted_for_a_minute():
    def statuses(now_s):
        return [status("recorder"), *([status("delay", pid=1 + (now_s > 5))] * (not 5 <= now_s < 15))]

    found = [{kind: each.subject for kind, each in kinds_through(s, statuses).items()} for s in (5, 14, 16, 80)]
    assert found == [{}, {"node-down": "delay"}, {"node-restarted": "delay"}, {}]


@pytest.mark.parametrize(
    ("room_gb", "gb_a_minute", "kind", "cause"),
    [
        (100, 1, None, ""),
        (11, 1, "disk", "about 10 min"),
        (11, 0, None, ""),
        (0.4, 0, "disk", "0.40 GB"),
        (0.01, 0, "disk-full", "no room"),
    ],
)
def test_a_disk_is_nearly_full_by_its_room_or_by_its_rate(room_gb, gb_a_minute, kind, cause):
    def statuses(now_s):
        return [status("recorder", disk_room_bytes=int(1e9 * (room_gb - gb_a_minute * now_s / 60)))]

    alarms = kinds_through(60, statuses, ["recorder"])
    assert [(each.kind, cause in each.cause) for each in alarms.values()] == [(kind, True)] * bool(kind)


def test_pings_that_stop_while_the_nodes_live_are_one_alarm():
    digester = Digester(None)
    for topic, message in short_survey()[0]:
        if topic in ("navigation", "unwrapped", "soundings"):
            digester.add(message, 0)
    found = []
    for now_s in range(6):
        digester.add(status("ingest", pings_in=12), now_s)
        found.append([alarm.kind for alarm in digester.tick(now_s)[0].alarms])
    assert found == [[]] * 4 + [["no-pings"]] * 2


def test_a_silent_vehicle_is_stale_and_the_alarm_is_logged_but_a_paused_file_is_not():
    for live in (True, False):
        picture = pictured(short_survey()[1], Picture(0, live))
        picture.tick(10, 1010)
        assert news_of(picture)["status"]["headline"] == ("Data stale" if live else "Survey good")
        picture.add(only(Health, short_survey()[1])[-1], 11)
        picture.tick(11, 1011)
        news = news_of(picture)
        assert not news["status"]["stale"]
        assert [(e["title"], e["from_s"], e["to_s"]) for e in news["events"]] == [("Data stale", 1010, 1011)] * live


def test_the_manual_explains_every_alarm(request):
    manual = (request.config.rootpath / "docs" / "topside.md").read_text()
    assert [kind.title for kind in KINDS.values() if f"| {kind.title.removesuffix(': {}')} |" not in manual] == []
