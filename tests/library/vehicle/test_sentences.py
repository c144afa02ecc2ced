"""The sensors' protocols. pynmeagps is the second reader of NMEA."""

import itertools
import json
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pynmeagps import GET, NMEAMessage, NMEAReader

from rtsas.config import InputConfig
from rtsas.errors import InputError
from rtsas.sim.hardware import sentence
from rtsas.vehicle.dvl import pd6_text, water_linked_text
from rtsas.vehicle.lines import MAX_LINE_BYTES, Lines
from rtsas.vehicle.readings import Calendar
from rtsas.vehicle.reference import ReferencePoint
from rtsas.vehicle.sentences import Sentences

NOON_S = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()
PHINS = (
    "HEHDT,41.87,T",
    "PIXSE,ATITUD,-0.729,-15.705",
    "PIXSE,POSITI,39.27301545,14.38044597,-731.923",
    "PIXSE,SPEED_,0.972,1.082,0.412",
    "PIXSE,TIME__,115832.738582",
)
PD6 = (
    b":TS,26030112000150, 0.0, +0.0,   0.0,1475.0,  0\r\n:BS,  +120, +1500,   +30,A\r\n:BD,0.0,0.0,0.0,  7.25,0.00\r\n"
)
WATER_LINKED = {
    "vx": 1.5,
    "vy": 0.12,
    "vz": -0.03,
    "altitude": 7.25,
    "velocity_valid": True,
    "time_of_validity": round(NOON_S * 1e6),
    "time_of_transmission": round(NOON_S * 1e6) + 80_000,
    "type": "velocity",
}
GOOD = (
    sentence("GPGGA,115959.50,4807.0380,N,01131.0000,W,1,08,0.9,-45.4,M,46.9,M,,"),
    sentence("GPRMC,115959,A,4807.038,S,01131.000,E,022.4,084.4,010326,003.1,W"),
    sentence("GPZDA,115959.00,01,03,2026,00,00"),
    sentence("PASHR,115959.123,224.19,T,-01.26,+00.83,+00.00,0.101,0.113,0.267,1,1"),
    *map(sentence, PHINS),
    b":0A2EE0 -0135U-0238 -0367\r\n",
    *PD6.splitlines(keepends=True),
    json.dumps(WATER_LINKED).encode() + b"\n",
)


def read(*data, now_s=NOON_S, **options):
    sentences = Sentences(Calendar(lambda: 0.0), **options)
    return [each for line in Lines(Counter()).feed(b"".join(data)) for each in sentences.read(line, now_s)]


def values(readings):
    return {each.quantity: pytest.approx(each.values, abs=1e-9, nan_ok=True) for each in readings}


@given(st.floats(-89.9, 89.9), st.floats(-179.9, 179.9), st.sampled_from(["GGA", "RMC"]), st.sampled_from(["GP", "IN"]))
def test_positions_agree_with_another_reader(latitude, longitude, kind, talker):
    moment = datetime.fromtimestamp(NOON_S + 61.25, UTC)
    fields = {"quality": 1, "alt": -3.0} if kind == "GGA" else {"status": "A", "date": moment.date(), "posMode": "A"}
    data = NMEAMessage(talker, kind, GET, lat=latitude, lon=longitude, time=moment.time(), **fields).serialize()
    theirs, ours = NMEAReader.parse(data), read(data)[0]
    assert ours.values == pytest.approx((theirs.lat, theirs.lon), abs=1e-9)
    assert ours.values == pytest.approx((latitude, longitude), abs=1e-6)
    assert (ours.time_s, ours.reckoned) == (NOON_S + 61.25, False)


def test_quality_six_and_mode_e_are_dead_reckoning():
    lines = (
        "GPGGA,120000,4807.0,N,01131.0,E,6,08,0.9,,M,,M,,",
        *(f"GPRMC,120000,{s},4807.0,N,01131.0,E,,,010326,,,E" for s in "AV"),
    )
    assert [each.reckoned for each in read(*map(sentence, lines))] == [True] * 3


def test_pashr_takes_either_meaning_of_its_status_and_needs_no_heading():
    line = "PASHR,120000,,T,1,2,0,0.1,0.1,,1,{}"
    assert values(read(sentence(line.format(0)), pashr_good_status=0)) == {"attitude": (1, 2)}
    with pytest.raises(InputError, match=r"not aligned.*pashr_good_status"):
        read(sentence(line.format(1)), pashr_good_status=0)


def test_ais_on_the_same_line_is_no_fault():
    assert len(read(b"!AIVDM,1,1,,A,13aEOK?P00PD2wVMdLDRhgvL289?,0*26\r\n", GOOD[3])) == 2


def test_pashr_gives_its_angles_sigmas_and_time():
    heading, attitude = read(GOOD[3])
    assert values([heading, attitude]) == {"heading": (224.19,), "attitude": (-1.26, 0.83)}
    assert (heading.sigma, attitude.sigma, attitude.time_s) == pytest.approx((0.267, 0.113, NOON_S - 0.877), abs=1e-6)


def test_a_diving_phins_has_its_bow_down_and_moves_along_its_heading():
    readings = read(*map(sentence, PHINS * 2))[-5:]
    assert values(readings) == {
        "heading": (41.87,),
        "attitude": (-0.729, 15.705),
        "position": (39.27301545, 14.38044597),
        "depth": (731.923,),
        "world-velocity": (1.082, 0.972, -0.412),
    }
    assert {round(each.time_s - NOON_S, 6) for each in readings} == {-87.261418}
    reference = ReferencePoint()
    *_, dvl = (m for each in readings for m in reference.messages(each, InputConfig(""), NOON_S))
    # These values are from a real vehicle. Had the pitch the other sign, it would be sinking sideways at 0.8 m/s.
    assert dvl.velocity_m_s[0] == pytest.approx([1.51, 0, 0], abs=0.01)


def test_tss1_is_in_hundredths_of_a_degree():
    assert values(read(b":0A2EE0 -0135U-0238  0367\r\n")) == {"attitude": (-2.38, 3.67)}


@pytest.mark.parametrize(("z_down", "down_m_s"), [(False, -0.03), (True, 0.03)])
def test_pd6_is_starboard_first_in_millimetres(z_down, down_m_s):
    readings = read(PD6, pd6_z_down=z_down)
    assert values(readings) == {"velocity": (1.5, 0.12, down_m_s), "altitude": (7.25,)}
    assert {each.time_s for each in readings} == {NOON_S + 1.5}


def test_water_linked_gives_its_time_of_validity_and_passes_over_other_reports():
    readings = read(GOOD[-1], b'{"type": "position_local", "x": 3}\n', b'{"response_to": "x", "type": "response"}\n')
    assert values(readings) == {"velocity": (1.5, 0.12, -0.03), "altitude": (7.25,)}
    assert (readings[0].time_s, readings[0].age_s) == pytest.approx((NOON_S, 0.08), abs=1e-6)


@pytest.mark.parametrize("data", [PD6.replace(b",A", b",V"), GOOD[-1].replace(b"true", b"false")])
def test_no_bottom_lock_gives_no_velocity(data):
    assert np.isnan(read(data)[0].values).all()


@given(st.lists(st.floats(-9, 9), min_size=3, max_size=3), st.booleans(), st.booleans())
def test_what_we_send_to_an_ins_reads_back(velocity, valid, z_down):
    velocity_m_s, time_s = np.array(velocity), NOON_S + 59.996
    pd6 = pd6_text(time_s, velocity_m_s if valid else None, 7.25, 1500, z_down)
    report = water_linked_text((time_s, time_s + 0.1), 0.1, velocity_m_s, 1e-6 * np.eye(3), 7.25, valid)
    for text, slack in (pd6, 5.1e-4), (report, 1e-7):
        first = read(text.encode(), pd6_z_down=z_down)[0]
        assert first.values == pytest.approx(velocity if valid else [np.nan] * 3, abs=slack, nan_ok=True)
        assert first.time_s == pytest.approx(time_s, abs=5e-3)


def test_times_of_day_run_on_through_midnight_and_take_their_date_from_zda():
    lines = [f"GPGGA,{clock},4807.0,N,01131.0,E,1,08,0.9,,M,,M,," for clock in ("235959.9", "000000.1", "235959.95")]
    midnight_s = datetime(2000, 1, 1, tzinfo=UTC).timestamp()
    dated = read(*map(sentence, ["GPZDA,235959.00,31,12,1999,00,00", *lines]))
    assert [each.time_s - midnight_s for each in dated] == pytest.approx([-0.1, 0.1, -0.05], abs=1e-6)
    undated = read(*map(sentence, lines), now_s=midnight_s - 0.05)
    assert undated == dated


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (GOOD[0].replace(b"4807", b"4808"), "wrong checksum"),
        (GOOD[0][:30] + b"\n", "cut off"),
        (sentence("GPGGA,120000,4807.0,N"), "GGA: has too few fields"),
        (sentence("GPGGA,120000,4807.0,N,01131.0,E,0,08,0.9,,M,,M,,"), "GGA: has no fix"),
        (sentence("GPGGA,120000,4867.0,N,01131.0,E,1,08,0.9,,M,,M,,"), "not degrees and minutes"),
        (sentence("GPGGA,250000,4807.0,N,01131.0,E,1,08,0.9,,M,,M,,"), "not hhmmss"),
        (sentence("GPRMC,120000,V,4807.0,N,01131.0,E,,,010326,,"), "RMC: has no fix"),
        (sentence("GPZDA,120000,30,02,2026,00,00"), "date is missing or impossible"),
        (sentence("HEHDT,nan,T"), "no number"),
        (sentence("PASHR,120000,1,T,1,1,0,0.1,0.1,0.1,1,0"), "not aligned"),
        (b":0A2EE0 -0135u-0238 -0367\r\n", "not settled"),
        (b":BS,  +120, +1500,   +30,A\r\n", "without its TS line"),
        (b'{"vx": NaN, "vy": 0, "vz": 0, "velocity_valid": true}\n', "no velocity report"),
        (b"{" + b'"a":[' * 1500 + b"\n", "JSON is cut off"),
    ],
)
def test_a_faulty_line_is_refused_by_its_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


@given(st.lists(st.integers(0, 600), max_size=12), st.sampled_from([b"\r\n", b"\n", b"\r", b"\r\n\0\0\0", b"\0"]))
def test_lines_are_the_same_however_the_bytes_are_cut_and_padded(cuts, ending):
    data, lines = b"".join(line.strip() + ending for line in GOOD), Lines(faults := Counter())
    edges = [0, *sorted(cuts), len(data)]
    found = [line for start, stop in itertools.pairwise(edges) for line in lines.feed(data[start:stop])]
    assert (found, faults) == ([line.strip() for line in GOOD], {})


def test_a_line_without_end_is_not_kept_and_a_datagram_needs_no_end():
    lines = Lines(faults := Counter())
    assert [lines.feed(b"x" * MAX_LINE_BYTES) for _ in range(100)] == [[]] * 100
    assert lines.feed(GOOD[0].strip(), datagram=True) == [GOOD[0].strip()]
    assert faults == {"line is too long": 1}


FIELDS = st.sampled_from(["", "0", "-1", "1e999", "nan", "9" * 400, ".", "A", "N", "-0", "360.0", "240000", " ", "٣"])


@settings(max_examples=1500)
@given(st.integers(0, len(GOOD) - 1), st.integers(0, 15), FIELDS | st.text(max_size=6), st.binary(max_size=3))
def test_fuzzed_lines_give_finite_messages_or_an_input_error(which, place, field, noise):
    line = GOOD[which].decode().strip()
    fields = line.lstrip("$").partition("*")[0].split(",")
    key, colon, _ = fields[place % len(fields)].rpartition('": ')
    fields[place % len(fields)] = key + colon + field
    spoilt = sentence(",".join(fields)) if line[0] == "$" else ",".join(fields).encode() + b"\n"
    source = InputConfig("", use=(*InputConfig("").use, "gga-depth"), lever_arm_m=(1, 2, 3), mounting_deg=(1, 2, 3))
    sentences, reference, good = Sentences(Calendar(lambda: 0.0)), ReferencePoint(), 0
    for data in Lines(Counter()).feed(b"".join([*GOOD[:which], spoilt, noise, b"\n", *GOOD[which:]])):
        with suppress(InputError):
            for message in (m for r in sentences.read(data, NOON_S) for m in reference.messages(r, source, NOON_S)):
                assert np.isfinite(message.time_s).all()
                good += 1
    assert good
