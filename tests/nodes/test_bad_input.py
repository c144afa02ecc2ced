"""Faults in what the vehicle sends, through real ports and processes. Each is one survey, spoilt in its middle."""

import struct
import tempfile
from collections import Counter
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from onboard import by_ping, onboard, write_config
from rtsas.formats.stored import read_table
from rtsas.messages import Attitude, Dvl, SoundSpeed
from rtsas.sim.course import Course
from rtsas.sim.hardware import ping_bytes, sentence
from support import as_complex, scenario, simulated

PINGS, AT = 10, 5
MIDNIGHT_S = 1_750_032_000 - 1_750_000_000  # after the first ping
NORTH = scenario(PINGS, course=Course(heading_deg=0.0))
FAULTS, DAYS = {}, count()


def fault(dropped=None, rejected=None, mended=None, lost=(), coasted=0):
    """The counts are by "node: cause". `lost` pings are not navigated, and so many more than the first may coast."""
    counts = {"dropped": dropped or {}, "rejected": rejected or {}, "mended": mended or {}}
    return lambda spoil: FAULTS.update({spoil.__name__.replace("_", " "): (spoil, counts, lost, coasted)})


class Sentence(bytes):
    pass


def shift(groups, seconds):
    for group in groups:
        group[:] = [m if isinstance(m, SoundSpeed) else replace(m, time_s=m.time_s + seconds) for m in group]


def change_echoes(group, change):
    group[-1] = replace(group[-1], heads=tuple(replace(e, samples=change(e.samples)) for e in group[-1].heads))


@fault()
def heading_across_north(groups):
    headings = np.concatenate([m.angles_deg[:, 2] for group in groups for m in group if isinstance(m, Attitude)])
    assert headings.min() < 1 < 359 < headings.max()


@fault()
def midnight(groups):
    shift(groups, MIDNIGHT_S - 0.42)


@fault(
    rejected={
        "ingest: attitude sample is out of range or out of order": 2,
        "ingest: DVL sample is out of range or out of order": 2,
        "ingest: depth sample is out of range or out of order": 2,
        "ingest: position sample is out of range or out of order": 2,
    },
    mended={"ingest: ping clock stepped back": 1, "ingest: attitude clock stepped back": 1},
    coasted=1,
)
def every_clock_steps_back(groups):
    shift(groups[AT:], -100)


@fault(coasted=1)
def every_clock_jumps_ahead(groups):
    shift(groups[AT:], 3600)


@fault(dropped={"ingest: ping time does not rise": 1}, lost=[AT], coasted=1)
def one_ping_is_stamped_in_the_past(groups):
    groups[AT][-1] = replace(groups[AT][-1], time_s=groups[AT][-1].time_s - 0.25)


@fault(dropped={"ingest: no attitude on the pings' clock": 1}, lost=[AT], coasted=1)
def one_ping_is_stamped_in_the_future(groups):
    groups[AT][-1] = replace(groups[AT][-1], time_s=groups[AT][-1].time_s + 1e6)


@fault(dropped={"ingest: duplicate ping": 1})
def a_ping_comes_twice(groups):
    groups[AT].append(groups[AT][-1])


@fault(mended={"ingest: ping counter restarted or jumped": 1})
def the_ping_counter_restarts(groups):
    for number, group in enumerate(groups[AT:]):
        group[-1] = replace(group[-1], number=number)


@fault(rejected={"sensors: input[1]: position is 0°N 0°E, or not on Earth": 1, "sensors: input[1]: GGA: has no fix": 1})
def positions_without_a_fix(groups):
    null = sentence("GPGGA,150639.00,0000.0000,N,00000.0000,E,1,00,,,M,,M,,")
    groups[0].insert(-1, Sentence(null + sentence("GPGGA,150639.10,,,,,0,00,,,M,,M,,")))


@fault(
    rejected={
        "sensors: input[1]: sentence was cut off, or has no checksum": 1,
        "sensors: input[1]: sentence has a wrong checksum": 1,
        "sensors: input[1]: JSON is cut off, or is no velocity report": 1,
        "sensors: input[1]: line is not ASCII; is the baud rate right?": 1,
        "sensors: input[1]: line is too long": 1,
    }
)
def spoilt_sentences(groups):
    whole = sentence("PASHR,150640.45,180.0,T,45.0,45.0,0,0.1,0.1,0.1,1,1")
    for data in b'{"vx": 9, "vy"\n', whole.replace(b"180", b"170"), b"\xfe\xff\n", b"x" * 20_000 + b"\n", whole[:30]:
        groups[AT].insert(len(groups[AT]) - 1, Sentence(data))


@fault()
def nul_padding(groups):
    for group in groups:
        group.insert(0, Sentence(b"\0" * 64 + sentence("GPVTG,,T,,M,,N,,K")[:-2] + b"\0" * 64))


@fault()
def attitude_comes_after_its_ping(groups):
    groups[AT].reverse()


@fault(dropped={"ingest: no attitude": 1}, lost=[0])
def attitude_starts_late(groups):
    groups[0][:] = [message for message in groups[0] if not isinstance(message, Attitude)]


@fault()
def attitude_pauses(groups):
    groups[AT][:] = [message for message in groups[AT] if not isinstance(message, Attitude)]


@fault(mended={"ingest: ping has nothing from head starboard": 1})
def one_side_is_missing(groups):
    groups[AT][-1] = replace(groups[AT][-1], heads=groups[AT][-1].heads[:1])


@fault()
def the_sample_count_changes(groups):
    for group in groups[AT:]:
        change_echoes(group, lambda samples: samples[:, :, :2200])


@fault(dropped={"ingest: samples of head port are not finite": 1}, lost=[AT], coasted=1)
def all_samples_are_nan(groups):
    change_echoes(groups[AT], lambda samples: np.full(samples.shape[:3], np.nan, np.complex64))


@fault(rejected={f"ingest: samples of an element of head {side} are not finite": 1 for side in ("port", "starboard")})
def one_sample_is_nan(groups):
    def spoil(samples):
        samples = as_complex(samples).astype(np.complex64)
        samples[0, 3, 500] = np.nan
        return samples

    change_echoes(groups[AT], spoil)


@fault(mended={f"ingest: samples of head {side} are clipped": 1 for side in ("port", "starboard")})
def samples_are_clipped(groups):
    change_echoes(groups[AT], lambda samples: np.clip(samples * 100.0, -32768, 32767).astype(np.int16))


@fault(rejected={"ingest: DVL sample is out of range or out of order": 1})
def an_absurd_speed(groups):
    groups[AT].insert(-2, Dvl(np.array([groups[AT][-1].time_s + 0.035]), np.array([[900.0, 0, 0]]), np.ones(1) * -1))


@fault(rejected={"ingest: sound_speed_m_s is 1.5; it must be from 100 to 10000": 1})
def an_absurd_sound_speed(groups):
    groups[AT][-1] = ping_bytes(groups[AT][-1], 1.5)


@fault(rejected={"sonar: bytes that are no ping": 1})
def garbage_between_pings(groups):
    groups[AT].insert(-1, np.random.default_rng(0).bytes(100_000))


@fault(
    dropped={"sonar: never arrived whole": 1},
    rejected={"sonar: ping is larger than sonar.max_ping_mb": 1},
    lost=[AT],
    coasted=1,
)
def a_ping_claims_four_gigabytes(groups):
    data = ping_bytes(groups[AT][-1])
    groups[AT][-1] = data[:8] + struct.pack("<I", 2**32 - 1) + data[12:]


@fault(dropped={"sonar: never arrived whole": 1}, rejected={"sonar: ping was cut off": 1}, lost=[AT], coasted=1)
def the_driver_dies_in_a_ping(groups):
    groups[AT][-1:] = ping_bytes(groups[AT][-1])[:100_000], None


@pytest.fixture(scope="module")
def chain():
    with (
        tempfile.TemporaryDirectory(prefix="rtsas-test-") as scratch,
        onboard(write_config(Path(scratch), everything=False)) as vehicle,
    ):
        yield vehicle


@pytest.fixture
def vehicle(chain):
    """A test that fails in mid-survey must not spoil the next."""
    yield chain
    if chain.status["sonar"].pings_in or chain.navigation[-1].number != PINGS - 1:
        chain.finish(by_ping(simulated(NORTH)[1])[-1])


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_mended_or_rejected_and_counted_and_the_next_ping_is_processed(vehicle, name):
    spoil, expected, lost, coasted = FAULTS[name]
    simulation, messages = simulated(NORTH)
    shift(groups := by_ping(messages), next(DAYS) * 86_400)  # the sensors' clocks run on from one survey to the next
    spoil(groups)
    sensors_before = Counter(vehicle.status["sensors"].rejected)  # this node knows nothing of surveys
    vehicle.navigation.clear()
    for number, group in enumerate(groups[:-1]):
        for item in group:
            if item is None:
                vehicle.cables.hang_up()
            elif isinstance(item, bytes):
                (vehicle.cables.to_sensor_port if isinstance(item, Sentence) else vehicle.cables.to_sonar_port)(item)
            else:
                vehicle.cables.send(item)
        if number not in lost:
            vehicle.until(lambda number=number: vehicle.navigation and vehicle.navigation[-1].number == number)
        elif "ingest" in str(expected["dropped"]):
            vehicle.until(lambda: vehicle.status["ingest"].dropped)
    summary, results = vehicle.finish(groups[-1])

    summary["rejected"]["sensors"] = Counter(vehicle.status["sensors"].rejected) - sensors_before
    for kind, counts in expected.items():
        assert {f"{n}: {cause}": each for n in summary[kind] for cause, each in summary[kind][n].items()} == counts
    rows = read_table(results / "navigation.csv")
    assert rows["ping"].tolist() == [number for number in range(PINGS) if number not in lost]
    assert (np.count_nonzero(rows["source"] == "coast"), rows["source"][-1]) == (1 + coasted, "sonar")
    true_m = np.diff(simulation.path.position_m(simulation.ping_s[[rows["ping"][0], -1]]), axis=0)[0]
    assert np.abs([np.subtract(*rows[axis][[-1, 0]]) for axis in ("north_m", "east_m")] - true_m[:2]).max() < 0.01
