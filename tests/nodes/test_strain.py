"""Too many pings, a subscriber that never reads, and a disk that takes no more."""

import json
import resource
import time

import pytest

from onboard import UPSTREAM, by_ping, onboard, write_config
from rtsas.formats.recording import Recording
from rtsas.formats.stored import read_table
from rtsas.names import PER_PING_STAGES
from rtsas.sim.endless import looped
from rtsas.topics import TOPICS
from support import TIMEOUT_S, rtsas, scenario, simulated

MAX_AGE_S = 0.3


def endless_groups(pings):
    return by_ping(looped(simulated(scenario())[1], 0.1, pings))


@pytest.mark.long
def test_at_twice_the_sustainable_rate_latency_and_memory_are_bounded_and_every_ping_is_counted(short_folder):
    groups = endless_groups(400)

    def navigated_alone(number):
        """On a busy machine even a lone ping may grow too old."""
        vehicle.send(groups[number])

        def done():
            return vehicle.navigation and vehicle.navigation[-1].time_s == groups[number][-1].time_s

        vehicle.until(lambda: done() or ((sonar := vehicle.status["sonar"]).pings_in > number and sonar.idle_s > 1))
        return done() and vehicle.navigation[-1].source == "sonar"

    with onboard(write_config(short_folder, f"max_age_s = {MAX_AGE_S}\nwatchdog_s = {TIMEOUT_S}", False)) as vehicle:
        first = next(number for number in range(50) if navigated_alone(number) and number >= 7) + 1
        vehicle.settle(first)
        # However many cores there are, the chain goes no faster than its slowest stage.
        period_s = max(vehicle.status[name].busy_s / vehicle.status[name].pings_in for name in PER_PING_STAGES) / 2
        before, start_s = dict(vehicle.status), time.monotonic()
        for count, group in enumerate(groups[first:300]):
            vehicle.send(group)
            vehicle.listen(0)
            time.sleep(max(0, start_s + count * period_s - time.monotonic()))  # the pace, not a wait
        vehicle.until(lambda: all(status.idle_s > 2 * MAX_AGE_S for status in vehicle.status.values()))
        last = next(number for number in range(300, 399) if navigated_alone(number)) + 1
        after = dict(vehicle.status)
        summary, _ = vehicle.finish(groups[last])
    path = "ingest", "matched-filter", "delay", "unwrap", "micronav", "writer"
    dropped = sum(count for name in path for count in summary["dropped"].get(name, {}).values())
    assert (summary["pings_in"], summary["pings_navigated"] + dropped) == (last + 1, last + 1)
    assert dropped > 50
    for name in PER_PING_STAGES:
        assert max(status.queue_age_s for status in vehicle.history[name]) < MAX_AGE_S + 0.05
        # A queue of its own, and ZeroMQ's on each side of it.
        assert after[name].peak_memory_bytes - before[name].memory_bytes < 3 * TOPICS["compressed"].max_bytes


@pytest.mark.long
def test_a_stalled_subscriber_costs_no_ping_and_a_bounded_memory(short_folder):
    groups = endless_groups(70)
    with onboard(write_config(short_folder, everything=False)) as vehicle:
        stalled = [vehicle.bus.subscriber(TOPICS[t].publisher, [t]) for t in ("pings", "compressed", "soundings")]
        vehicle.step(*groups[:30])
        vehicle.settle(30)
        before = dict(vehicle.status)
        vehicle.step(*groups[30:])
        vehicle.settle(70)
        assert vehicle.counts("dropped") == {}
        assert {vehicle.status[name].pings_out for name in UPSTREAM if name in vehicle.status} == {70}
        # Keeping the last 40 for it would take 23 MB in ingest, and twice that in the matched filter.
        assert max(vehicle.status[name].memory_bytes - before[name].memory_bytes for name in before) < 12e6
        assert 0 < len(list(stalled[1].arrived({}))) < 40


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@pytest.mark.long
def test_with_a_full_disk_processing_goes_on_and_says_so_and_writing_resumes(short_folder):
    groups, writers = endless_groups(200), ("writer", "recorder")
    with onboard(config := write_config(short_folder)) as vehicle:
        vehicle.step(*groups[:4])
        vehicle.heartbeats("recorder", 5)  # in which it flushes
        for status in vehicle.status.values():  # no file can then take another byte
            resource.prlimit(status.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        vehicle.step(*groups[4:10])
        vehicle.until(lambda: all(vehicle.status[name].dropped == {"cannot be written": 6} for name in writers))
        vehicle.settle(10)
        assert set(vehicle.counts("dropped")) == set(writers)
        status = rtsas("status", "--config", config, "--wait", TIMEOUT_S)
        assert status.returncode == 1
        assert f"ALARM recorder: not recording: {short_folder}/recordings cannot be written" in status.stdout
        assert f"ALARM writer: results cannot be written to {short_folder}/live" in status.stdout

        for status in vehicle.status.values():
            resource.prlimit(status.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        sent = 10
        while any(
            "written" in alarm and "dropping" not in alarm for n in writers for alarm in vehicle.status[n].alarms
        ):
            vehicle.step(groups[sent])
            vehicle.settle(sent := sent + 1)
        lost = {name: vehicle.status[name].dropped["cannot be written"] for name in writers}
        summary, results = vehicle.finish(groups[sent])
    assert [each.source for each in vehicle.navigation[1:10]] == ["sonar"] * 9
    assert read_table(results / "navigation.csv")["ping"].tolist() == [*range(4), *range(4 + lost["writer"], sent + 1)]
    (folder,) = (short_folder / "recordings").iterdir()
    recorded = [ping.context.number for ping in Recording(folder).messages()]
    assert recorded == [*range(4), *range(4 + lost["recorder"], sent + 1)]
    assert (summary["restarts"], json.dumps(summary["dropped"]).count("cannot be written")) == ({}, 1)
    assert "rtsas recorder: over: not recording" in vehicle.log()
