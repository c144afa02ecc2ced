import gsw
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.errors import InputError
from rtsas.water.cast_cleaning import MAX_POINTS, clean_profile
from rtsas.water.casts import read_cast
from support import rtsas

DEPTH_M, SPEED_M_S = [0, 2.5, 100.125, 1200.5], [1510.5, 1509.25, 1490.75, 1485.125]


def rows(pattern, depth=1.0, speed=1.0):
    return "".join(pattern.format(d * depth, s * speed) + "\n" for d, s in zip(DEPTH_M, SPEED_M_S, strict=True))


def commas(text):
    return text.replace(".", ",")


PLAIN = "depth_m,speed_m_s\n" + rows("{},{}")
SEA_BIRD = """* Sea-Bird SBE 19plus Data File:
# name 0 = prdM: Pressure, Strain Gauge [db]
# name 1 = avgsvCM: Average Sound Velocity [Chen-Millero, m/s]
# name 2 = depSM: Depth [salt water, m], lat = 39.00
# name 3 = svCM: Sound Velocity [Chen-Millero, m/s]
# name 4 = sigma-é00: Density [sigma-theta, kg/m^3]
# start_time = Aug 09 2016 17:12:31 [System UpLoad Time]
# bad_flag = -9.990e-29
*END*
      7.000   1499.000 -9.990e-29   1499.000     25.000
""" + rows("      7.000   1499.000{:11.3f}{:11.6f}     25.000")
CARIS = (
    "[SVP_VERSION_2]\nline 1.svp\nSection 2012-126 14:33:12 43:51:34.46 -70:45:16.14 first\n"
    + rows("{} {}")
    + "Section 2020-001 00:00 01:00:00 -162:00:00\n0 1450\n10 1451\n"
    + "Section 2024-200 12:00:00 1:00:00 2:00:00\n0 1460\n9 1461\n"
)
SAME = {
    "plain": PLAIN,
    "no titles": rows("{},{}"),
    "speed first, no titles": rows("{1}\t{0}"),
    "speed first": "SV (m/s),Station,Z\n" + rows("{1},A,{0}"),
    "semicolons and decimal commas": "Tiefe;Schallgeschwindigkeit\n" + commas(rows("{};{}")),
    "spaces and decimal commas": commas(rows("{}   {}")),
    "quoted decimal commas": "depth,speed\n" + rows('"{}"|"{}"').replace(".", ",").replace("|", ","),
    "thousands": "depth,speed\n" + rows('"{:,}","{:,}"'),
    "thousands the other way": rows("{:,};{:,}").translate(str.maketrans(",.", ".,")),
    "thousands by spaces": commas(rows("{:,};{:,}").replace(",", "\N{NO-BREAK SPACE}")),
    "title rows and a footer": "Cast 12, Baie d'Été\nLatitude,43.5\n\nDEPTH , SPEED\nm,m/s\n"
    + rows("{} , {},")
    + ",\nMean,1499\n",
    "worded titles and spaces": "Temp (°C) Depth (m) Sound Speed (m/s)\n" + rows("10 {} {}"),
    "titles in a comment": "# speed depth temp\n" + rows("{1} {0} 4"),
    "feet": "Depth (Feet),Sound velocity (Feet per Second)\n" + rows("{},{}", 1 / 0.3048, 1 / 0.3048),
    "feet in a row of units": "Depth,Speed\nft,m/s\n" + rows("{},{}", 1 / 0.3048),
    "feet in a title row": "Units: depth in feet\ndepth,speed\n" + rows("{},{}", 1 / 0.3048),
    "the bottom's depth too": "Water depth (m),Sensor depth (m),Speed\n---,---,---\n" + rows("1300,{},{}"),
    "heights": "z,c\n" + rows("{},{}", -1),
    "deepest first": "".join(reversed(rows("{},{}").splitlines(keepends=True))),
    "shuffled": "".join(rows("{},{}").splitlines(keepends=True)[n] for n in (1, 3, 0, 2)),
    "missing values": PLAIN + "1300,NaN\n1400,\n1500,-9999\n",
    "CastAway": "% Cast time (UTC),2012-08-21 12:28:17\n% Start latitude,43.03\n% \nPressure (Decibar),Depth (Meter),"
    "Specific conductance (MicroSiemens per Centimeter),Sound velocity (Meters per Second)\n" + rows("1,{},48221.9,{}"),
    "asvp": "( SoundVelocity  1.0 0 201203212242 22.5 -156.5 -1 0 0 OMS01_00000 P 0004 )\n" + rows("{} {} 0.0 0.0 999"),
    "vel": "FTP NEW 3 38.01 -122.39 18:53 08/19/2019\n" + rows("{} {}"),
    "vel in feet": "FTP NEW\n" + rows("{} {}", 1 / 0.3048, 1 / 0.3048),
    "svp": CARIS,
    "cnv": SEA_BIRD,
    "cnv with the ship's depth": SEA_BIRD.replace(
        "prdM: Pressure, Strain Gauge [db]", "dNMEA: Depth, NMEA [salt water, m]"
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments):
        (tmp_path / "cast").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_cast(tmp_path / "cast", *arguments)

    return read


@pytest.mark.parametrize("name", SAME)
def test_every_layout_encoding_and_line_end_gives_the_same_profile(read, name):
    for encoding, end in zip(
        ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"), ["\n", "\r\n", "\r\n", "\n", "\r"], strict=True
    ):
        cast = read(SAME[name].replace("\n", end).encode(encoding))
        assert (cast.depth_m, cast.speed_m_s) == (pytest.approx(DEPTH_M, abs=1e-9), pytest.approx(SPEED_M_S, abs=1e-9))


@pytest.mark.parametrize(
    ("name", "taken"),
    [
        ("CastAway", "2012-08-21 12:28:17"),
        ("asvp", "2012-03-21 22:42"),
        ("vel", "2019-08-19 18:53"),
        ("svp", "2012-05-05 14:33:12"),
        ("cnv", "2016-08-09 17:12:31"),
    ],
)
def test_a_cast_says_when_it_was_taken(read, name, taken):
    assert f"taken {taken}" in " ".join(read(SAME[name]).notes)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "no rows of two or more plain numbers"),
        (b"PK\3\4\0\0sheet", "save the sheet as CSV"),
        ("depth,speed\n0,5,1500,2\n1,5,1501,2\n", "line 2 has 4 values, but line 1 names 2"),
        ("depth,speed\n0,1500\n1,1500,5\n2,1501\n3,1502\n", "line 3 has 3 values"),
        ("depth temp speed\n0 9 1500\n1 1500\n2 9 1501\n3 9 1502\n", "line 3 has 2 values"),
        ("depth;speed\n1;1,500\n2;1,501\n", "line 2: speed 1,500 could have a decimal mark or a thousands mark"),
        (PLAIN.replace("1509.25", "15O9.25"), "line 3: speed is '15O9.25'"),
        (PLAIN.replace("0.0,1510", "O.0,1510"), "line 2: depth is 'O.0'"),
        ("Draught 3 ft\n" + rows("{},{}"), "line 1 speaks of ft"),
        ("1,10,1500\n2,11,1501\n", "3 columns need titles"),
        ("depth,temperature\n1,10\n2,11\n", "no column of sound speed, salinity or conductivity"),
        ("depth,temperature,salinity\n1,283,35\n2,284,35\n", "temperature comes to about 283.5"),
        ("depth,speed\n1,340\n2,341\n", "sound speed is about 340.5"),
        ("depth,speed\n1,1500\n1,1501\n", "fewer than two depths"),
        (SEA_BIRD.replace("*END*", "# file_type = binary\n*END*"), "binary Sea-Bird file"),
        (SEA_BIRD.partition("*END*")[0] + "*END*\n1 1500\n2 1501\n", "has 2 values, but the header names 5"),
        ("1,1500\n" * 2_400_000, "over the limit of 16 MiB"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_cannot_be_read_is_refused_by_name(read, content, complaint):
    with pytest.raises(InputError, match=r"cast: .*" + complaint):
        read(content)


def test_of_several_casts_the_nearest_in_time_or_the_one_asked_for(read):
    assert [read(CARIS, *given).speed_m_s[0] for given in ((None, 1.58e9), (None, 1.8e9), (2, 1.8e9))] == [
        1450,
        1460,
        1450,
    ]
    with pytest.raises(InputError, match="has no cast 4; it holds 3"):
        read(CARIS, 4)


@pytest.mark.parametrize(
    "content",
    [
        "pressure_dbar,temperature_c,salinity_psu\n0,10,35\n1000,10,35\n",
        "Absolute pressure (bar),Temp,Sal\n1.01325,10,35\n101.01325,10,35\n",
        "Depth [m];Temp (°F);Sal\n0;50;35\n989,5;50;35\n",
        "Pressure (psi),T,Conductivity (S/m)\n0,10,{}\n1450.38,10,{}\n".format(*gsw.C_from_SP(35, 10, [0, 1000]) / 10),
    ],
)
def test_speed_is_worked_out_where_it_is_not_given(read, content):
    """Del Grosso's equation, which is independent of TEOS-10, gives these."""
    cast = read(content)
    assert (cast.depth_m, cast.speed_m_s) == (
        pytest.approx([0, 989.5], abs=0.1),
        pytest.approx([1489.8, 1506.1], abs=0.2),
    )


def water_m_s(depth_m):
    return 1480 + 10 * np.tanh((20 - depth_m) / 8)


def test_a_real_lowering_is_cleaned():
    """On deck, a soak at 10 m while the sensor settles, up to the surface, down in a swell, and up in its wake."""
    rng, swell_m = np.random.default_rng(0), 0.8 * np.sin(np.arange(400) / 3)
    before_m = np.r_[np.zeros(80), np.linspace(0, 10, 40), rng.normal(10, 0.2, 400), np.linspace(10, 0.3, 40)]
    down_m, up_m = np.linspace(0.05, 60, 400) + swell_m * (np.arange(400) > 30), np.linspace(59, -0.2, 300)
    depth_m = np.r_[before_m, down_m, up_m]
    speed_m_s = water_m_s(depth_m) + np.r_[np.linspace(-30, -1, 480), np.zeros(480), np.full(300, 1.5)]
    speed_m_s[[560, 561]] = 1445  # a bubble at the surface
    speed_m_s[575] += 25
    depth_m[800] = 400
    found_m, found_m_s = clean_profile(depth_m, speed_m_s, notes := [])
    assert (found_m[0] < 1, 59 < found_m[-1] < 61, np.diff(found_m).min() > 0) == (True, True, True)
    assert np.abs(found_m_s - water_m_s(found_m)).max() < 0.02
    for cause in (
        "upcast",
        "soaking",
        "passed that depth again",
        "air in the sensor",
        "spike in speed",
        "spike in depth",
    ):
        assert cause in " ".join(notes)


@pytest.mark.parametrize(("where", "glitch_m"), [([56], 0), ([30, 31, 32], 0), ([20], 28), ([0], 50)])
def test_a_glitch_in_depth_costs_only_itself(where, glitch_m):
    depth_m = np.arange(75) * 0.3
    logged_m = depth_m.copy()
    logged_m[where] = glitch_m
    assert clean_profile(logged_m, water_m_s(depth_m), [])[0] == pytest.approx(np.delete(depth_m, where))


def test_a_pause_on_the_way_down_is_no_soak():
    depth_m = np.r_[np.linspace(0, 12, 50), np.random.default_rng(0).normal(12.5, 0.1, 300), np.linspace(13, 40, 100)]
    assert clean_profile(depth_m, water_m_s(depth_m), [])[0][0] == 0


def test_a_soak_that_is_never_passed_again_goes_too():
    depth_m = np.r_[np.linspace(0, 3, 12), np.random.default_rng(0).normal(3, 0.1, 300), np.linspace(3, 40, 150)]
    found_m, found_m_s = clean_profile(depth_m, water_m_s(depth_m) - 5 * (np.arange(len(depth_m)) < 100), [])
    assert (found_m[0] < 3.3, np.abs(found_m_s - water_m_s(found_m)).max() < 0.01) == (True, True)


@given(st.lists(st.tuples(st.floats(-5, 300), st.floats(1250, 1600)), max_size=40), st.integers(1, 200))
def test_any_log_gives_a_rising_profile_or_a_refusal(points, repeats):
    samples = np.repeat(np.reshape(points, (-1, 2)), repeats, axis=0)
    try:
        depth_m, speed_m_s = clean_profile(samples[:, 0] + np.arange(len(samples)) * 1e-3, samples[:, 1], [])
    except InputError:
        return
    assert (np.diff(depth_m.round(3)).min() > 0, len(depth_m) <= MAX_POINTS, speed_m_s.min() >= 1299.99) == (True,) * 3


def test_the_command_prints_the_profile_and_says_apart_what_it_did(tmp_path):
    (tmp_path / "a.vel").write_text("FTP NEW\n0 1500\n1 1501\n1 1502\n5 1503\n3 1400\n")
    done = rtsas("sound-speed", tmp_path / "a.vel")
    assert (done.returncode, done.stdout) == (0, "depth_m,speed_m_s\n0.000,1500.000\n1.000,1501.500\n5.000,1503.000\n")
    assert ("the upcast" in done.stderr, "a depth was repeated" in done.stderr) == (True, True)
